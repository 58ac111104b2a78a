//! The narrow interface of both engines: run a script, publish, subscribe.

mod embedded;
mod redis;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::embedded::{DataFile, Embedded};
pub use self::embedded::{Sandbox, Snapshot};
use self::redis::Redis;
use crate::{StoreError, Timestamp};

/// The longest that a script call waits for a silent store, connecting included.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest that it waits for a Redis that is answering the calls before it.
pub const SLOW_CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The most published bytes that may wait for one server. Messages beyond it are dropped.
pub const MAX_PUBLISH_BACKLOG: usize = 16 << 20;
/// How often a subscription proves that it is alive.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// About how many keys one page of a scan looks at.
const SCAN_PAGE: usize = 1000;

/// A whole Lua script. The embedded engine offers it only the commands that this crate's own scripts have used.
#[derive(Debug)]
pub struct Script {
    /// Names it in errors and metrics.
    pub name: &'static str,
    /// Its `#!lua` line, its libraries and its body.
    pub source: &'static str,
    /// What it writes is cheap to lose, so the embedded engine may reply up to a minute before that is on disk.
    pub may_sync_later: bool,
}

impl Script {
    /// One whose changes are on disk before the embedded engine replies.
    pub const fn new(name: &'static str, source: &'static str) -> Self {
        Self { name, source, may_sync_later: false }
    }
}

/// A message, or a change in the subscription's health.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SubscriptionEvent {
    /// What an engine or a script published. Never empty.
    Message(Vec<u8>),
    /// The subscription has just been proved alive, for the first time or after a break. Messages may have been lost.
    Up,
    /// A message that this node published to itself came back. Sent about once a second.
    Alive,
    /// The subscription is down: it broke, or went silent. The engine reconnects by itself.
    Down,
}

/// Called on the engine's own task or thread, so it must not block.
pub type Listener = Arc<dyn Fn(SubscriptionEvent) + Send + Sync>;

/// Keeps a listener subscribed until it is dropped.
#[must_use = "dropping a subscription ends it"]
pub struct Subscription {
    _guard: Box<dyn Send + Sync>,
}

/// Runs the scripts and carries messages between nodes. Clones share everything.
#[derive(Clone)]
pub struct Engine(Kind);

#[derive(Clone)]
enum Kind {
    Embedded(Arc<Embedded>),
    Redis(Arc<Redis>),
}

impl Engine {
    /// Opens the store in `data_dir`, or makes it. The folder is locked until the last clone is dropped.
    pub fn embedded(data_dir: &Path) -> Result<Self, StoreError> {
        Ok(Self(Kind::Embedded(Arc::new(Embedded::start(DataFile::open(data_dir)?, data_dir)?))))
    }

    /// A copy in memory of the store in `data_dir`, which is empty if there is none. Nothing on disk changes.
    pub fn embedded_copy(data_dir: &Path) -> Result<Self, StoreError> {
        Ok(Self(Kind::Embedded(Arc::new(Embedded::start(DataFile::copy(data_dir)?, data_dir)?))))
    }

    /// Whether [`embedded`](Self::embedded) would find a store there, rather than make one.
    pub fn is_stored_in(data_dir: &Path) -> Result<bool, StoreError> {
        DataFile::exists_in(data_dir)
    }

    /// Connects to Redis 7 or later, or to Valkey:
    ///
    /// ```text
    /// redis://[user:password@]host[:port][/db]
    /// redis+sentinel://[user:password@]host[:port],host[:port]/SERVICE[/db]
    /// redis+cluster://[user:password@]host[:port],host[:port]
    /// ```
    ///
    /// `rediss` in place of `redis` turns TLS on, and allows the query keys `ca_file`, `cert_file` and `key_file`.
    /// Sentinels that want a login get `sentinel_username` and `sentinel_password`.
    pub async fn redis(url: &str) -> Result<Self, StoreError> {
        Ok(Self(Kind::Redis(Arc::new(Redis::connect(url).await?))))
    }

    /// Whether the store is a local file, which no other node can share.
    pub fn is_embedded(&self) -> bool {
        matches!(self.0, Kind::Embedded(_))
    }

    /// When the embedded store's file was made, at the latest. What it holds from before then may come from a backup.
    pub fn file_created(&self) -> Option<Timestamp> {
        match &self.0 {
            Kind::Embedded(engine) => engine.file_created,
            Kind::Redis(_) => None,
        }
    }

    /// Runs a script at most once, and returns its string, or its list of strings joined.
    pub async fn run(&self, script: &'static Script, keys: &[String], args: &[&[u8]]) -> Result<Vec<u8>, StoreError> {
        match &self.0 {
            Kind::Embedded(engine) => engine.run(script, keys, args).await,
            Kind::Redis(engine) => engine.run(script, keys, args).await,
        }
    }

    /// Sends a message at most once, without blocking. Between breaks, a channel's messages keep their order.
    ///
    /// The message is dropped if Redis is unreachable, or if it would pass [`MAX_PUBLISH_BACKLOG`].
    /// Empty messages are the engine's own, and reach no listener as a message.
    pub fn publish(&self, channel: &str, message: Vec<u8>) {
        match &self.0 {
            Kind::Embedded(engine) => engine.publish(channel, message),
            Kind::Redis(engine) => engine.publish(channel, &message),
        }
    }

    /// Passes on what is published to `channel`, and mends the subscription whenever it breaks.
    pub fn subscribe(&self, channel: &str, listener: Listener) -> Subscription {
        Subscription {
            _guard: match &self.0 {
                Kind::Embedded(engine) => Box::new(engine.subscribe(channel, listener)),
                Kind::Redis(engine) => Box::new(engine.subscribe(channel, listener)),
            },
        }
    }

    /// One page of the keys that start with `prefix`, and the next page's cursor unless this is the last.
    ///
    /// As with Redis's `SCAN`, any page may be empty, and a key may come twice.
    pub async fn scan(&self, prefix: &str, cursor: Option<&str>) -> Result<(Vec<String>, Option<String>), StoreError> {
        match &self.0 {
            Kind::Embedded(engine) => engine.scan(prefix, cursor).await,
            Kind::Redis(engine) => engine.scan(prefix, cursor).await,
        }
    }

    /// Counts disconnects: a script connection was lost or a primary replaced, so the store may have lost writes.
    pub fn breaks(&self) -> u64 {
        match &self.0 {
            Kind::Embedded(_) => 0,
            Kind::Redis(engine) => engine.breaks(),
        }
    }

    /// On a cluster, a hash tag that each primary holds. Otherwise none. A tag stays the same while no slot moves.
    pub fn primary_tags(&self) -> Vec<String> {
        match &self.0 {
            Kind::Embedded(_) => Vec::new(),
            Kind::Redis(engine) => engine.primary_tags(),
        }
    }

    /// On Redis, the address of the primary that holds a hash tag.
    pub fn primary_of(&self, tag: &str) -> Option<String> {
        match &self.0 {
            Kind::Embedded(_) => None,
            Kind::Redis(engine) => Some(engine.primary_of(tag)),
        }
    }

    /// Has each primary that has a snapshot and no append-only file write a new one, unless it forbids that.
    pub async fn renew_snapshots(&self) -> Result<(), StoreError> {
        match &self.0 {
            Kind::Embedded(_) => Ok(()),
            Kind::Redis(engine) => engine.renew_snapshots().await,
        }
    }

    /// Settings of the store that could lose pins, a line each.
    pub async fn warnings(&self) -> Vec<String> {
        match &self.0 {
            Kind::Embedded(_) => Vec::new(),
            Kind::Redis(engine) => engine.warnings().await,
        }
    }

    /// Refuses a Redis that may evict pins. If it `may_write` a short-lived key, also one that ignores the database number.
    pub async fn check_settings(&self, may_write: bool) -> Result<(), StoreError> {
        match &self.0 {
            Kind::Embedded(_) => Ok(()),
            Kind::Redis(engine) => engine.check_settings(may_write).await.map_err(StoreError::Setup),
        }
    }

    /// If the store is out of memory or disk space: where, and what to do.
    pub async fn lack_of_space(&self) -> Option<String> {
        match &self.0 {
            Kind::Embedded(engine) => engine.lack_of_space().await,
            Kind::Redis(engine) => engine.lack_of_space().await,
        }
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.is_embedded() { "Engine(embedded)" } else { "Engine(redis)" })
    }
}

/// The part of a key that decides its Cluster slot: what its first braces hold, or else all of it.
fn hash_tag(key: &str) -> &str {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    tag.map(|(tag, _)| tag).filter(|tag| !tag.is_empty()).unwrap_or(key)
}

fn timed_out(after: Duration) -> StoreError {
    StoreError::Unavailable(format!("no answer within {} s", after.as_secs()))
}

fn bad_cursor() -> StoreError {
    StoreError::Setup("this cursor does not continue a scan of the store as it is now; start again without one".into())
}
