//! Keeps one channel subscribed for ever, and proves it by publishing to itself through the publishing connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::{PushInfo, PushKind, RedisResult, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::dial::describe;
use super::directory::Directory;
use super::server::Server;
use super::shared::{SILENCE_LIMIT, Shared};
use crate::engine::{Listener, PROBE_INTERVAL, SubscriptionEvent};

/// The least time from one attempt to connect to the next.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// How often a new connection is probed until a probe comes back, in case the first ones are lost.
const EAGER_PROBE_INTERVAL: Duration = Duration::from_millis(100);

pub async fn supervise(directory: Arc<Directory>, channel: String, listener: Listener) {
    for number in 0_u64.. {
        let (started, server) = (Instant::now(), directory.primary_for(&channel));
        let (is_up, echoed, slot_moved) = Default::default();
        let subscriber = Arc::new(Subscriber { listener: listener.clone(), is_up, echoed, slot_moved });
        let error = tokio::select! {
            ended = subscriber.run(&directory.shared, &server, &channel) => ended.unwrap_or_else(|error| describe(&error)),
            () = subscriber.slot_moved.notified() => "the channel's slot moved".into(),
            () = directory.moved(&channel, &server) => "the channel has a new primary".into(),
            () = server.demoted.notified() => "the server has become a replica".into(),
        };
        // Once for each outage.
        if number == 0 || subscriber.is_up.load(Ordering::Relaxed) {
            tracing::warn!(address = %server.address, %error, "the subscription to Redis broke; reconnecting");
            listener(SubscriptionEvent::Down);
        }
        directory.shared.request_refresh();
        sleep_until(started + RETRY_PAUSE).await;
    }
}

/// One connection's life.
struct Subscriber {
    listener: Listener,
    /// Whether a probe has come back.
    is_up: AtomicBool,
    echoed: Notify,
    slot_moved: Notify,
}

impl Subscriber {
    /// Says why the connection ended. Its I/O runs in this future, so that no message can follow the news of its end.
    async fn run(self: &Arc<Self>, shared: &Shared, server: &Server, channel: &str) -> RedisResult<String> {
        let this = self.clone();
        let (mut redis, driver) =
            shared.dialer.connect_with_driver(&server.address, move |push| this.receive(push)).await?;
        let subscribe_and_probe = async {
            let command = if shared.is_cluster { "SSUBSCRIBE" } else { "SUBSCRIBE" };
            redis::cmd(command).arg(channel).exec_async(&mut redis).await?;
            server.clear_failed_publisher();
            while !self.is_up.load(Ordering::Relaxed) {
                server.publish(channel, &[]);
                sleep(EAGER_PROBE_INTERVAL).await;
            }
            loop {
                sleep(PROBE_INTERVAL).await;
                server.publish(channel, &[]);
            }
        };
        let silence = async { while timeout(SILENCE_LIMIT, self.echoed.notified()).await.is_ok() {} };
        tokio::select! {
            // In this order, a flood of messages cannot use up the task's budget before the probes get their turn.
            biased;
            failed = subscribe_and_probe => failed,
            () = silence => {
                // Either connection may be the half-open one.
                server.close_publisher();
                Ok(format!("its own messages have not come back for {} s", SILENCE_LIMIT.as_secs()))
            }
            () = driver => Ok("the connection was closed".into()),
        }
    }

    /// Called as each push is read, so nothing queues between the socket and the listener.
    fn receive(&self, mut push: PushInfo) {
        match (push.kind, push.data.pop()) {
            (PushKind::Message | PushKind::SMessage, Some(Value::BulkString(message))) => {
                if !message.is_empty() {
                    return (self.listener)(SubscriptionEvent::Message(message));
                }
                self.echoed.notify_one();
                let was_up = self.is_up.swap(true, Ordering::Relaxed);
                (self.listener)(if was_up { SubscriptionEvent::Alive } else { SubscriptionEvent::Up });
            }
            (PushKind::SUnsubscribe, _) => self.slot_moved.notify_one(),
            _ => {}
        }
    }
}
