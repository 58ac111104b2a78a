//! One Redis server, with this node's connections to it for scripts and for publishing. Both open when first needed.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::ConnectionLike;
use redis::{Cmd, PushInfo, PushKind, RedisResult, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::dial::{Connection, describe};
use super::publisher::Publisher;
use super::shared::Shared;
use super::url::Address;
use crate::StoreError;
use crate::engine::{CALL_TIMEOUT, SLOW_CALL_TIMEOUT, timed_out};

/// The least time between two fresh starts with a server that stays read-only.
const DEMOTION_PAUSE: Duration = Duration::from_secs(5);

pub struct Server {
    pub address: Address,
    /// Tells subscribers to connect anew.
    pub demoted: Notify,
    shared: Arc<Shared>,
    scripts: Mutex<Option<Arc<ScriptConnection>>>,
    /// Held while connecting, so that callers share one new connection.
    connecting: tokio::sync::Mutex<()>,
    publisher: Mutex<Option<Publisher>>,
    last_demotion: Mutex<Option<Instant>>,
}

struct ScriptConnection {
    connection: Connection,
    health: Arc<Health>,
}

struct Health {
    broken: AtomicBool,
    answered_at: Mutex<Instant>,
    shared: Arc<Shared>,
}

impl Health {
    /// Counts a connection's break once, however many notice it.
    fn mark_broken(&self) {
        if !self.broken.swap(true, Ordering::SeqCst) {
            self.shared.count_break();
            self.shared.request_refresh();
        }
    }
}

impl Server {
    pub fn new(shared: &Arc<Shared>, address: Address) -> Arc<Self> {
        Arc::new(Self {
            address,
            demoted: Notify::new(),
            shared: shared.clone(),
            scripts: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
            publisher: Mutex::default(),
            last_demotion: Mutex::default(),
        })
    }

    /// Sends a command once, after `ASKING` if a redirection wants that. The server's own errors come back as values.
    pub async fn call(&self, command: &Cmd, asking: bool, deadline: Instant) -> Result<Value, StoreError> {
        let scripts = match self.live_connection() {
            Some(connection) => connection,
            None => {
                // Boxed, to keep the future of every other call small.
                let connected = timeout_at(deadline, Box::pin(self.connect())).await;
                let connected = connected.map_or_else(|_| Err(timed_out(CALL_TIMEOUT)), |it| self.unless_failed(it));
                connected.inspect_err(|_| self.shared.request_refresh())?
            }
        };
        let mut redis = scripts.connection.redis.clone();
        let mut reply = pin!(async {
            if !asking {
                return redis.req_packed_command(command).await;
            }
            let mut pipeline = redis::pipe();
            pipeline.cmd("ASKING").add_command(command.clone());
            Ok(redis.req_packed_commands(&pipeline, 0, 2).await?.pop().unwrap_or(Value::Nil))
        });
        let (health, last_moment) = (&scripts.health, deadline + (SLOW_CALL_TIMEOUT - CALL_TIMEOUT));
        let mut until = deadline;
        loop {
            if let Ok(reply) = timeout_at(until, &mut reply).await {
                *health.answered_at.lock() = Instant::now();
                return self.unless_failed(reply).inspect_err(|_| health.mark_broken());
            }
            let silent_at = *health.answered_at.lock() + CALL_TIMEOUT;
            if silent_at <= until {
                // The connection may be half-open. One that answers other calls is only slow, and is kept.
                health.mark_broken();
                return Err(timed_out(CALL_TIMEOUT));
            } else if until == last_moment {
                return Err(timed_out(SLOW_CALL_TIMEOUT));
            }
            until = silent_at.min(last_moment);
        }
    }

    fn unless_failed<T>(&self, result: RedisResult<T>) -> Result<T, StoreError> {
        result.map_err(|error| StoreError::Unavailable(format!("{}: {}", self.address, describe(&error))))
    }

    fn live_connection(&self) -> Option<Arc<ScriptConnection>> {
        let mut connection = self.scripts.lock();
        connection.take_if(|connection| connection.health.broken.load(Ordering::SeqCst));
        connection.clone()
    }

    pub async fn open(&self) -> RedisResult<()> {
        self.connect().await.map(drop)
    }

    async fn connect(&self) -> RedisResult<Arc<ScriptConnection>> {
        let _guard = self.connecting.lock().await;
        if let Some(connection) = self.live_connection() {
            return Ok(connection);
        }
        let health =
            Arc::new(Health { broken: false.into(), answered_at: Instant::now().into(), shared: self.shared.clone() });
        let watcher = health.clone();
        let on_push = move |push: PushInfo| {
            if push.kind == PushKind::Disconnection {
                watcher.mark_broken();
            }
        };
        let connection = self.shared.dialer.connect(&self.address, on_push).await?;
        Ok(self.scripts.lock().insert(Arc::new(ScriptConnection { connection, health })).clone())
    }

    /// The server has become a replica. Its name may lead to the new primary by now, so every connection is made anew.
    pub fn note_demotion(&self) {
        let mut last = self.last_demotion.lock();
        if last.is_none_or(|at| at.elapsed() >= DEMOTION_PAUSE) {
            *last = Some(Instant::now());
            self.scripts.lock().take().inspect(|connection| connection.health.mark_broken());
            self.close_publisher();
            self.demoted.notify_waiters();
        }
    }

    pub fn publish(&self, channel: &str, message: &[u8]) {
        let mut publisher = self.publisher.lock();
        if !publisher.as_ref().is_some_and(|publisher| publisher.publish(channel, message)) {
            publisher.insert(Publisher::open(&self.shared, &self.address)).publish(channel, message);
        }
    }

    pub fn close_publisher(&self) {
        *self.publisher.lock() = None;
    }

    /// Lets the next message connect without a pause, because the server is known to be back.
    pub fn clear_failed_publisher(&self) {
        self.publisher.lock().take_if(|publisher| publisher.has_ended());
    }
}
