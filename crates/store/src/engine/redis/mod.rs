//! The Redis engine: one server, a primary that sentinels name, or a cluster.
//!
//! Scripts, publishing and each subscription have a connection of their own, so that none waits behind another.
//! The redis crate speaks the protocol. docs/architecture.md says why its Cluster and Sentinel clients are not used.

mod cluster;
mod dial;
mod directory;
mod inspect;
mod publisher;
mod scripts;
mod sentinel;
mod server;
mod shared;
mod snapshots;
mod subscriber;
mod tls;
mod url;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use tokio::task::JoinSet;

use self::dial::{Dialer, explain, one_line};
use self::directory::{Directory, one_primary};
use self::scripts::Digests;
use self::sentinel::Sentinels;
use self::server::Server;
use self::shared::Shared;
use self::url::{Address, RedisUrl, Topology};
use super::{Listener, Script};
use crate::{StoreError, keys};

/// The first with script flags and sharded pub/sub.
const OLDEST_MAJOR_VERSION: u32 = 7;
/// Uses what every script does. It takes no binary argument, which an error could quote and the redis crate not read.
static TRIAL: Script = Script::new("trial", "#!lua flags=no-writes\nreturn cmsgpack.pack(redis.call('TIME'))");

pub struct Redis {
    directory: Arc<Directory>,
    seeds: Vec<Address>,
    digests: Digests,
    /// Keeps the directory current, on Sentinel and Cluster.
    _topology_watcher: Option<JoinSet<()>>,
}

impl Redis {
    pub async fn connect(url: &str) -> Result<Self, StoreError> {
        let url = RedisUrl::parse(url).map_err(|advice| format!("the Redis URL is not valid: {advice}"));
        Self::open(url.map_err(StoreError::Setup)?).await.map_err(StoreError::Setup)
    }

    async fn open(RedisUrl { topology, seeds, login, tls }: RedisUrl) -> Result<Self, String> {
        let tls = tls.map(|files| tls::connector(&files, &seeds)).transpose()?;
        let shared = Arc::new(Shared::new(Dialer { login, tls: tls.clone() }, matches!(topology, Topology::Cluster)));
        let (directory, watcher) = match topology {
            Topology::Standalone => (Directory::new(shared.clone(), one_primary(seeds[0].clone())), None),
            Topology::Sentinel { service, login } => {
                let sentinels = Sentinels::new(Dialer { login, tls }, seeds.clone(), service);
                let directory = Directory::new(shared.clone(), one_primary(sentinels.discover().await?));
                (directory.clone(), Some(shared.spawn(sentinels.watch(directory))))
            }
            Topology::Cluster => {
                let directory = Directory::new(shared.clone(), cluster::discover(&shared.dialer, &seeds).await?);
                (directory.clone(), Some(shared.spawn(cluster::watch(directory, seeds.clone()))))
            }
        };
        // One usable primary is enough: a node must be able to start while part of a cluster fails over.
        let primaries = directory.primaries();
        let checks = join_all(primaries.iter().map(|server| check(&shared, server))).await;
        checks.into_iter().reduce(Result::or).expect("a layout has a primary")?;
        let redis = Self { directory, seeds, digests: Digests::default(), _topology_watcher: watcher };
        // With a key, like the real scripts. A server that is only unavailable is left to the first of those.
        let cause = match redis.run(&TRIAL, &[keys::format()], &[]).await {
            Err(StoreError::Script { cause, .. }) => cause,
            Err(StoreError::Unavailable(cause)) if cause.starts_with("NOPERM") => cause,
            _ => return Ok(redis),
        };
        Err(format!(
            "this Redis cannot run the relay's Lua scripts ({}); check the user's ACL, and use Redis 7.0 or later, or \
             Valkey, but not Dragonfly",
            one_line(&cause)
        ))
    }

    pub fn publish(&self, channel: &str, message: &[u8]) {
        // An empty message would pass for the subscriber's own probe.
        if !message.is_empty() {
            self.directory.primary_for(channel).publish(channel, message);
        }
    }

    pub fn subscribe(&self, channel: &str, listener: Listener) -> impl Send + Sync + use<> {
        self.directory.shared.spawn(subscriber::supervise(self.directory.clone(), channel.into(), listener))
    }

    pub fn primary_tags(&self) -> Vec<String> {
        if self.directory.shared.is_cluster { self.directory.primary_tags() } else { Vec::new() }
    }

    pub fn primary_of(&self, tag: &str) -> String {
        self.directory.primary_for(tag).address.to_string()
    }

    pub fn breaks(&self) -> u64 {
        self.directory.shared.breaks.load(Ordering::SeqCst)
    }
}

/// Checks that a server is what the URL says it is, and opens its script connection.
async fn check(shared: &Shared, server: &Server) -> Result<(), String> {
    let address = &server.address;
    let hello = shared.dialer.hello(address).await.map_err(|error| explain(address, &error))?;
    let major = hello.version.split('.').next().and_then(|major| major.parse::<u32>().ok());
    if major.is_some_and(|major| major < OLDEST_MAJOR_VERSION) {
        return Err(format!("Redis at {address} is too old ({:?}); use Redis 7.0 or later, or Valkey", hello.version));
    }
    match hello.mode.as_str() {
        "sentinel" => Err(format!("{address} is a sentinel; write the URL as redis+sentinel://{address}/SERVICE")),
        "cluster" if !shared.is_cluster => {
            Err(format!("{address} is in a cluster; start the URL with redis+cluster://"))
        }
        _ => server.open().await.map_err(|error| explain(address, &error)),
    }
}
