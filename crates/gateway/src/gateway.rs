//! Starts and stops one gateway.

use crate::accounts::{self, Ledger, NewAccount};
use crate::audit::Repeats;
use crate::capacity::Capacity;
use crate::fleet::{self, Fleet};
use crate::http::{self, Side};
use crate::keyless::KeylessPhones;
use crate::node::Node;
use crate::shard::{self, Shards};
use crate::telemetry::metrics;
use crate::{Config, inbox};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tofu_relay_protocol::Close;
use tofu_relay_store::accounts::KeyPair;
use tofu_relay_store::engine::Subscription;
use tofu_relay_store::{NodeId, Store, StoreError};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(10);
const READINESS_POLL: Duration = Duration::from_millis(2);
/// The part of a drain over which sockets are closed. The rest is for the last ones to finish.
const SPREAD_SHARE: f64 = 0.8;
/// Even the shortest drain leaves this long for closing handshakes and last payloads.
const SHORTEST_FINISH: Duration = Duration::from_secs(1);
/// How long storing the last usage and ending the lease may take.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("cannot listen on {address}: {cause}; free that address, or choose another with {flag}")]
    Listen { address: SocketAddr, flag: &'static str, cause: io::Error },
    #[error("the store does not pass messages on: allow this user to publish and subscribe on the channels tr:*")]
    Deaf,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A running gateway. Dropping it stops it at once; [`drain`](Self::drain) does so gently.
pub struct Gateway {
    node: Arc<Node>,
    _subscription: Subscription,
    _tasks: JoinSet<()>,
}

impl Gateway {
    /// Returns once the node is ready.
    pub async fn start(mut config: Config, store: Store) -> Result<Self, StartError> {
        let listen = |address: &mut SocketAddr, flag| {
            http::bind(address).map_err(|cause| StartError::Listen { address: *address, flag, cause })
        };
        let public = listen(&mut config.listen, "--listen")?;
        let admin = listen(&mut config.admin_listen, "--admin-listen")?;
        metrics().set_limits(config.max_sockets as u64, config.max_buffered_bytes as u64);

        let node = Arc::new(Node {
            fleet: Fleet::new(store.engine()),
            ledger: Ledger::new(config.tiers.clone()),
            shards: Shards::new(config.shards),
            capacity: Capacity::new(config.max_sockets, config.max_buffered_bytes),
            repeats: Repeats::default(),
            keyless_phones: KeylessPhones::new(),
            config,
            store,
        });
        let listening = Arc::downgrade(&node);
        let listener = move |heard| {
            if let Some(node) = listening.upgrade() {
                inbox::hear(&node, heard);
            }
        };
        let subscription = node.store.engine().subscribe(&node.fleet.id.inbox(), Arc::new(listener));

        let mut tasks = JoinSet::new();
        shard::spawn_all(&node, &mut tasks);
        tasks.spawn(fleet::keep_lease(node.clone(), fleet::first_lease(&node).await?));
        tasks.spawn(fleet::keep_marks(node.clone(), fleet::first_marks(&node).await));
        tasks.spawn(accounts::keep_ledger(node.clone()));
        let logging = node.clone();
        tasks.spawn(async move { logging.repeats.keep_logging().await });
        let ready = async {
            while node.fleet.unreadiness().is_some() {
                sleep(READINESS_POLL).await;
            }
        };
        timeout(SUBSCRIBE_TIMEOUT, ready).await.map_err(|_| StartError::Deaf)?;
        fleet::publish_health(&node);

        tasks.spawn(http::serve(node.clone(), public, Side::Public));
        tasks.spawn(http::serve(node.clone(), admin, Side::Admin));
        if let Some(tls) = node.config.tls.clone() {
            tasks.spawn(tls.watch());
        }
        Ok(Self { node, _subscription: subscription, _tasks: tasks })
    }

    pub fn id(&self) -> NodeId {
        self.node.fleet.id
    }

    pub fn address(&self) -> SocketAddr {
        self.node.config.listen
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.node.config.admin_listen
    }

    pub async fn create_account(&self, account: &NewAccount) -> Result<KeyPair, StoreError> {
        accounts::create(&self.node, account).await
    }

    /// Turns not ready, closes every socket with 1001 spread over `patience`, and delivers what it has accepted.
    pub async fn drain(self, patience: Duration) {
        let node = &self.node;
        node.fleet.begin_draining();
        fleet::publish_health(node);
        let spread = patience.mul_f64(SPREAD_SHARE);
        let emptied = timeout(patience.max(spread + SHORTEST_FINISH), node.shards.vacate(Close::Draining, spread));
        if emptied.await.is_err() {
            tracing::warn!(sockets = node.capacity.sockets(), "the drain's time ran out");
        }
        let farewell = async { tokio::join!(accounts::settle_all(node), fleet::retire(node)) };
        let _ = timeout(FAREWELL_TIMEOUT, farewell).await;
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.node.repeats.flush();
    }
}
