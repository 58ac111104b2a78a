//! Starts and stops one gateway.

use crate::access::Access;
use crate::accounts::{self, Admission, Authenticator, Endings, Failures, Meters, NewAccount};
use crate::capacity::Capacity;
use crate::cluster::{Canaries, Cluster, incompatible_nodes};
use crate::config::Config;
use crate::http::{self, KeylessPhones, Node, Side};
use crate::public_url::PublicUrl;
use crate::shard::{self, Handles, Notifier, Shards};
use crate::store_health::{self, StoreHealth};
use crate::telemetry::metrics;
use crate::upkeep::Upkeep;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tofu_relay_protocol::{Close, RoomId};
use tofu_relay_store::accounts::KeyPair;
use tofu_relay_store::engine::Subscription;
use tofu_relay_store::{NodeId, Store, StoreError, sweep};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(10);
const READINESS_POLL: Duration = Duration::from_millis(2);
/// The part of a drain over which sockets are closed. The rest is for the last ones to finish.
const SPREAD_SHARE: f64 = 0.8;
/// Even the shortest drain leaves this long for closing handshakes and last payloads.
const SHORTEST_FINISH: Duration = Duration::from_secs(1);
/// How long storing the last usage and ending the lease may take.
const LAST_CALLS_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a gateway did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A listener could not be bound.
    #[error("cannot listen on {address}: {cause}; {}, or choose another with {flag}", listen_advice(.cause))]
    Listen {
        /// What was asked for.
        address: SocketAddr,
        /// The command-line flag that sets it.
        flag: &'static str,
        /// What the system said.
        cause: io::Error,
    },
    /// The node's subscription is down: its own messages did not come back.
    #[error("the store does not pass messages on: allow this user to publish and subscribe on the channels tr:*")]
    SubscriptionDown,
    /// Live nodes on this store speak other messages between nodes.
    #[error("this node stays out, because it cannot talk to {}: stop those nodes, then start it again", .0.join(", "))]
    Incompatible(Vec<String>),
    /// The first lease could not be stored.
    #[error(transparent)]
    Store(#[from] StoreError),
}

fn listen_advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "a port below 1024 needs root or CAP_NET_BIND_SERVICE: get that",
        _ => "free that address",
    }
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
        let listen = |address: &mut SocketAddr, flag, both_families| {
            http::bind(address, both_families).map_err(|cause| StartError::Listen { address: *address, flag, cause })
        };
        // An authority validates a name over IPv6 if it can, while a phone may have only IPv4.
        let has_domain = config.tls.as_ref().is_some_and(|tls| tls.domain().is_some());
        let public = listen(&mut config.listen, "--listen", has_domain)?;
        let admin = listen(&mut config.admin_listen, "--admin-listen", false)?;
        metrics().set_limits(config.max_sockets as u64, config.max_buffered_bytes as u64);

        let incompatible = if store.engine().is_embedded() { Vec::new() } else { incompatible_nodes(&store).await? };
        if !incompatible.is_empty() {
            return Err(StartError::Incompatible(incompatible));
        }

        let (node, handles) = assemble(config, store);
        let listening = Arc::downgrade(&handles);
        let listener = move |heard| {
            if let Some(handles) = listening.upgrade() {
                handles.hear(heard);
            }
        };
        let subscription = node.store.engine().subscribe(&node.cluster.id.inbox(), Arc::new(listener));

        let mut tasks = JoinSet::new();
        shard::spawn_all(&handles, &mut tasks);
        let (meters, endings) = (node.meters.clone(), handles.endings.clone());
        let upkeep = Upkeep::start(node.cluster.clone(), node.shards.clone(), meters, endings).await?;
        tasks.spawn(upkeep.keep_renewing());
        tasks.spawn(Canaries::start(node.cluster.clone()).await.keep_renewing());
        let repeats = node.repeats.clone();
        tasks.spawn(node.meters.clone().keep_syncing(move |account| handles.review_sockets(account)));
        tasks.spawn(node.notifier.clone().keep_requesting_rereads());
        tasks.spawn(async move { repeats.keep_logging().await });
        let ready = async {
            while node.cluster.unreadiness().is_some() {
                sleep(READINESS_POLL).await;
            }
        };
        timeout(SUBSCRIBE_TIMEOUT, ready).await.map_err(|_| StartError::SubscriptionDown)?;
        node.access.sync_journal().await?;
        sweep::first(&node.store).await?;
        node.cluster.publish_health();

        tasks.spawn(node.access.clone().keep_mending());
        tasks.spawn(node.access.clone().keep_saving_snapshots());
        tasks.spawn(sweep::keep_sweeping(node.store.clone()));
        tasks.spawn(store_health::keep_checking_space(node.store.clone()));
        tasks.spawn(store_health::keep_checking_settings(node.store.clone()));
        tasks.spawn(http::serve(node.clone(), public, Side::Public));
        tasks.spawn(http::serve(node.clone(), admin, Side::Admin));
        if let Some(tls) = node.config.tls.clone() {
            tasks.spawn(tls.watch());
        }
        Ok(Self { node, _subscription: subscription, _tasks: tasks })
    }

    /// A new one for each start.
    pub fn id(&self) -> NodeId {
        self.node.cluster.id
    }

    /// The public listener, with the port that it really has.
    pub fn address(&self) -> SocketAddr {
        self.node.config.listen
    }

    /// The admin listener, likewise.
    pub fn admin_address(&self) -> SocketAddr {
        self.node.config.admin_listen
    }

    /// The address to give a Mac, as far as the settings tell.
    #[doc(hidden)]
    pub fn relay_url(&self) -> Option<PublicUrl> {
        self.node.config.relay_url()
    }

    /// Makes an account, and returns its first key.
    pub async fn create_account(&self, account: &NewAccount) -> Result<KeyPair, StoreError> {
        accounts::create(&self.node.store, account).await
    }

    /// Turns not ready, closes every socket with 1001 spread over `limit`, and delivers what it has accepted.
    pub async fn drain(&self, limit: Duration) {
        let node = &self.node;
        node.cluster.begin_draining();
        let spread = limit.mul_f64(SPREAD_SHARE);
        let emptied = timeout(limit.max(spread + SHORTEST_FINISH), node.shards.drain(Close::Draining, spread));
        if emptied.await.is_err() {
            tracing::warn!(sockets = node.capacity.sockets.count(), "the drain's time ran out");
        }
        let last_calls = async { tokio::join!(node.meters.flush(), node.cluster.retire()) };
        let _ = timeout(LAST_CALLS_TIMEOUT, last_calls).await;
    }

    /// The rooms whose Mac has changed its secret, while the store still has the old one. A stop now loses that change.
    pub async fn unstored_rotations(&self) -> Vec<RoomId> {
        self.node.shards.unstored_rotations().await
    }
}

/// Makes the parts of a node, each from those below it.
fn assemble(config: Config, store: Store) -> (Arc<Node>, Arc<Handles>) {
    let store_health = Arc::<StoreHealth>::default();
    let health = store_health.clone();
    let store = store.observed_by(Arc::new(move |script, took, error| health.observe(script, took, error)));
    let capacity = Capacity::new(config.max_sockets, config.max_buffered_bytes);
    let cluster = Arc::new(Cluster::new(store.clone(), capacity.clone(), config.listen, config.tls.clone()));
    let endings = Arc::<Endings>::default();
    let meters = Arc::new(Meters::new(store.clone(), cluster.clone(), endings.clone(), config.tiers.clone()));
    let shards = Arc::new(Shards::new(config.shards));
    let notifier = Arc::new(Notifier::new(store.clone(), shards.clone()));
    let admission = Admission::new(endings.clone(), config.tiers.clone(), config.sign_in.clone());
    let authenticator = Authenticator::new(store.clone(), cluster.clone(), capacity.clone(), admission);
    let handles = Handles {
        failures: authenticator.failures.clone(),
        config: Arc::new(config),
        store,
        cluster,
        meters,
        endings,
        shards,
        notifier,
        capacity,
        repeats: Arc::default(),
    };
    let Handles { config, store, cluster, meters, endings, shards, notifier, capacity, repeats, .. } = handles.clone();
    let access = Arc::new(Access::new(store.clone(), cluster.clone(), notifier.clone(), endings));
    let (provider_returns, keyless_phones) = (Failures::new(), KeylessPhones::new());
    let node = Node {
        config,
        store,
        cluster,
        authenticator,
        access,
        meters,
        shards,
        notifier,
        capacity,
        repeats,
        store_health,
        provider_returns,
        keyless_phones,
    };
    (Arc::new(node), Arc::new(handles))
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.node.repeats.flush();
    }
}
