//! Starts and stops one gateway.

use crate::cluster::{Canaries, incompatible_nodes};
use crate::config::Config;
use crate::handle::Handle;
use crate::http::{self, Routes, Side, Site};
use crate::node::Node;
use crate::shard;
use crate::store_health;
use crate::telemetry::metrics;
use crate::upkeep::Upkeep;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tofu_relay_protocol::{Close, RoomId};
use tofu_relay_store::engine::Subscription;
use tofu_relay_store::{NodeId, Store, StoreError, Timestamp, sweep};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(10);
/// A store that is too large to index by then is indexed while the node serves, or a supervisor would restart it for ever.
const INDEXING_WAIT: Duration = Duration::from_secs(20);
const READINESS_POLL: Duration = Duration::from_millis(2);
/// The part of a drain over which sockets are closed. The rest is for the last ones to finish.
const SPREAD_SHARE: f64 = 0.8;
/// Even the shortest drain leaves this long for closing handshakes and last payloads.
const SHORTEST_FINISH: Duration = Duration::from_secs(1);
/// How long storing the last usage may take beyond the drain's limit, and then ending the lease.
const LAST_CALLS_TIMEOUT: Duration = Duration::from_millis(500);

/// Why a gateway did not start.
#[derive(Debug, thiserror::Error)]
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

/// A node's two ports. Clients that connect wait until a gateway starts on them.
pub struct Listeners {
    public: TcpListener,
    admin: TcpListener,
}

impl Listeners {
    /// Fills in a port that is 0 in `config`.
    pub fn bind(config: &mut Config) -> Result<Self, StartError> {
        let listen = |address: &mut SocketAddr, flag, both_families| {
            http::bind(address, both_families).map_err(|cause| StartError::Listen { address: *address, flag, cause })
        };
        // An authority validates a name over IPv6 if it can, while a phone may have only IPv4.
        let has_domain = config.tls.as_ref().is_some_and(|tls| tls.domain().is_some());
        let public = listen(&mut config.listen, "--listen", has_domain)?;
        Ok(Self { public, admin: listen(&mut config.admin_listen, "--admin-listen", false)? })
    }
}

/// A running gateway. Dropping it stops it at once; [`drain`](Self::drain) does so gently.
pub struct Gateway {
    node: Arc<Node>,
    renewing: AbortHandle,
    _subscription: Subscription,
    tasks: JoinSet<()>,
}

impl Gateway {
    /// Returns once the node is ready. `routes` makes what answers every request but `/ws`.
    pub async fn start(
        config: Config,
        Listeners { public, admin }: Listeners,
        store: Store,
        routes: impl FnOnce(Handle) -> Routes,
    ) -> Result<Self, StartError> {
        metrics().sockets_limit.set(config.limits.max_sockets as u64);
        metrics().buffered_bytes_limit.set(config.limits.max_buffered_bytes as u64);

        let incompatible = if store.engine().is_embedded() { Vec::new() } else { incompatible_nodes(&store).await? };
        if !incompatible.is_empty() {
            return Err(StartError::Incompatible(incompatible));
        }

        let node = Arc::new(Node::new(config, store));
        let listening = Arc::downgrade(&node);
        let listener = move |event| {
            if let Some(node) = listening.upgrade() {
                node.hear(event);
            }
        };
        let subscription = node.store.engine().subscribe(&node.cluster.id.inbox(), Arc::new(listener));

        let mut tasks = JoinSet::new();
        shard::spawn_all(&node, &mut tasks);
        let renewing = tasks.spawn(Upkeep::start(node.clone()).await?.keep_renewing());
        tasks.spawn(Canaries::start(node.cluster.clone()).await.keep_renewing());
        let ready = async {
            while node.cluster.unreadiness().is_some() {
                sleep(READINESS_POLL).await;
            }
        };
        timeout(SUBSCRIBE_TIMEOUT, ready).await.map_err(|_| StartError::SubscriptionDown)?;
        let changes_begin = node.cluster.now();
        node.access.sync_journal(Timestamp::default()).await?;
        let (indexing, indexed) = oneshot::channel::<()>();
        tasks.spawn(keep_sweeping(node.clone(), indexing));
        let _ = timeout(INDEXING_WAIT, indexed).await;
        node.cluster.publish_health();

        tasks.spawn(keep_house(node.clone(), changes_begin));
        let routes = routes(Handle(node.clone()));
        tasks.spawn(http::serve(Site::new(node.clone(), Side::Public, &routes), public));
        tasks.spawn(http::serve(Site::new(node.clone(), Side::Admin, &routes), admin));
        if let Some(tls) = node.config.tls.clone() {
            tasks.spawn(tls.watch());
        }
        Ok(Self { node, renewing, _subscription: subscription, tasks })
    }

    /// Runs a task for as long as the gateway.
    pub fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }

    /// A new one for each start.
    pub fn id(&self) -> NodeId {
        self.node.cluster.id
    }

    /// Whether no other live node has tiers of the same names, so that some account's may have just been dropped.
    pub fn has_new_tiers(&self) -> bool {
        let own = self.node.config.tiers.digest();
        self.node.cluster.nodes().iter().all(|node| node.id == self.id() || node.tiers != own)
    }

    /// With the ports that the listeners really have.
    pub fn config(&self) -> &Config {
        &self.node.config
    }

    /// Turns not ready, closes every socket with 1001 spread over `limit`, and delivers what it has accepted.
    pub async fn drain(&self, limit: Duration) {
        let node = &self.node;
        node.cluster.begin_draining();
        let spread = limit.mul_f64(SPREAD_SHARE);
        let deadline = Instant::now() + limit.max(spread + SHORTEST_FINISH);
        let emptied = timeout_at(deadline, node.shards.drain(Close::Draining, spread));
        if emptied.await.is_err() {
            tracing::warn!(sockets = node.capacity.sockets.count(), "the drain's time ran out");
        }
        node.meters.flush(deadline + LAST_CALLS_TIMEOUT).await;
        // A later renewal would find the node gone, and call that its death.
        self.renewing.abort();
        // Last, because on the embedded store it takes the usage to disk with it.
        let _ =
            timeout(LAST_CALLS_TIMEOUT, async { tokio::join!(node.notifier.log_the_rest(), node.cluster.retire()) })
                .await;
    }

    /// The rooms whose Mac has changed its secret, while the store still has the old one. A stop now loses that change.
    pub async fn unstored_rotations(&self) -> Vec<RoomId> {
        self.node.shards.unstored_rotations().await
    }
}

async fn keep_sweeping(node: Arc<Node>, indexing: oneshot::Sender<()>) {
    sweep::keep_sweeping(node.background.clone(), node.config.history_retention, indexing, &node.sweep_is_due).await;
}

/// The background work that spends its time waiting.
async fn keep_house(node: Arc<Node>, changes_begin: Timestamp) {
    tokio::join!(
        node.meters.keep_syncing(|account| node.review_sockets(account)),
        node.notifier.keep_logging(),
        node.follow_changes(changes_begin),
        node.audit.keep_logging_repeats(),
        node.access.keep_mending(),
        node.access.keep_saving_snapshots(),
        store_health::keep_checking_space(&node.store),
        store_health::keep_checking_settings(&node.store),
    );
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.node.audit.flush_repeats();
    }
}
