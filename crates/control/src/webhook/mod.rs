//! Posts alerts to the operator's webhook, one at a time. Whoever causes one only adds it to a queue.

mod queue;
mod receiver;

pub use receiver::{WebhookSecret, WebhookUrl};

use bytes::Bytes;
use parking_lot::Mutex;
use queue::{Queue, Sender};
use receiver::{Failure, Receiver};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tofu_relay_relay::telemetry::metrics;
use tofu_relay_store::history::{AuditEvent, Recorded};
use tofu_relay_tls::server::TlsError;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

/// How the ids of `tofu-relay probe`'s rooms begin. Their phones raise no alert. Only a room's Mac chooses its id.
pub const PROBE_ROOM_PREFIX: &str = "probe-";

/// Slack takes one message a second. It is also the first pause after a failure, and each further one is twice as long.
const INTERVAL: Duration = Duration::from_secs(1);
const TRIES: u32 = 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
const STOP_POLL: Duration = Duration::from_millis(20);

pub struct Webhook {
    receiver: Receiver,
    queue: Mutex<Queue<Recorded>>,
    has_events: Notify,
    is_delivering: AtomicBool,
    /// Why the last request failed, if it did.
    trouble: Mutex<Option<String>>,
}

impl Webhook {
    pub fn new(url: WebhookUrl, secret: Option<WebhookSecret>) -> Result<Self, TlsError> {
        let (has_events, is_delivering, trouble) = Default::default();
        Ok(Self {
            receiver: Receiver::new(url, secret)?,
            queue: Queue::new().into(),
            has_events,
            is_delivering,
            trouble,
        })
    }

    /// For a node that is stopping: waits briefly for the queue, and logs what is left of it.
    pub async fn finish(&self) {
        let undelivered = || self.queue.lock().len() + usize::from(self.is_delivering.load(Relaxed));
        let deadline = Instant::now() + STOP_TIMEOUT;
        while let events @ 1.. = undelivered() {
            if self.trouble().is_some() || Instant::now() > deadline {
                return tracing::warn!(events, "the webhook did not get the last events, but the audit log has them");
            }
            sleep(STOP_POLL).await;
        }
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    pub(crate) fn offer(&self, event: &AuditEvent) {
        let is_probe = event.event == "new_phone"
            && event.room_id.as_ref().is_some_and(|id| id.as_str().starts_with(PROBE_ROOM_PREFIX));
        let Some(sender) = Sender::of(event).filter(|_| !is_probe) else { return };
        if self.queue.lock().push(sender, Recorded::now(event.clone())) {
            self.has_events.notify_one();
        } else {
            metrics().webhook_delivery("dropped");
        }
    }

    /// The event whose turn it is, for [`deliver`](Self::deliver).
    pub(crate) async fn next(&self) -> Recorded {
        loop {
            if let Some(recorded) = self.queue.lock().pop().inspect(|_| self.is_delivering.store(true, Relaxed)) {
                return recorded;
            }
            self.has_events.notified().await;
        }
    }

    /// Returns when the next event may go.
    pub(crate) async fn deliver(&self, body: Bytes) {
        metrics().webhook_delivery(self.post_until_taken(body).await);
        self.is_delivering.store(false, Relaxed);
        sleep(INTERVAL).await;
    }

    /// Returns the outcome for the metric.
    async fn post_until_taken(&self, body: Bytes) -> &'static str {
        let id = format!("msg_{:032x}", rand::random::<u128>());
        for tried in 1..=TRIES {
            let Err(Failure { cause, retry_after }) = self.receiver.post(&id, body.clone()).await else {
                if self.trouble.lock().take().is_some() {
                    tracing::info!("the webhook works again");
                }
                return "delivered";
            };
            if self.trouble.lock().replace(cause.clone()).is_none() {
                tracing::warn!(cause, "the webhook failed");
            }
            let Some(least) = retry_after.filter(|_| tried < TRIES) else { break };
            metrics().webhook_delivery("retried");
            sleep((INTERVAL * (1 << (tried - 1))).max(least).min(LONGEST_PAUSE)).await;
        }
        "dropped"
    }
}
