//! This node's relation to the store and the other nodes: whether it is ready, and how far the store can be believed.

use super::clocks::Clocks;
use super::compatibility::describe;
use super::lease::{Duties, Lease};
use super::rounds::Rounds;
use crate::capacity::Capacity;
use crate::telemetry::metrics;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::RoomId;
use tofu_relay_store::Store;
use tofu_relay_store::membership::{self, NodeReport, Renewal};
use tofu_relay_store::{NodeId, Seat, StoreError, Timestamp};
use tofu_relay_switchboard::{PROTOCOL, Roster};
use tofu_relay_tls::server::Tls;

/// The hash tag of the leases.
const LEASES_TAG: &str = "fleet";

pub struct Cluster {
    pub id: NodeId,
    /// The store is the embedded one, which no other node can share.
    pub alone: bool,
    pub renewals: Rounds,
    /// Only on Redis Cluster.
    pub(super) canary_rounds: Option<Rounds>,
    pub(super) store: Store,
    capacity: Arc<Capacity>,
    address: SocketAddr,
    tls: Option<Tls>,
    /// As in [`NodeReport::tiers`].
    tiers: u32,
    started: Timestamp,
    state: Mutex<State>,
    clocks: Mutex<Clocks>,
}

struct State {
    lease: Lease,
    is_subscribed: bool,
    heard_at: Instant,
    is_draining: bool,
    /// The shards that have rooms left to reread.
    rereading: BTreeSet<usize>,
}

impl Cluster {
    pub fn new(store: Store, capacity: Arc<Capacity>, address: SocketAddr, tls: Option<Tls>, tiers: u32) -> Self {
        let (id, alone, now) = (NodeId::random(), store.engine().is_embedded(), Instant::now());
        let state = State {
            lease: Lease::new(id, alone, now),
            is_subscribed: false,
            heard_at: now,
            is_draining: false,
            rereading: BTreeSet::new(),
        };
        Self {
            id,
            alone,
            renewals: Rounds::new(),
            canary_rounds: (!store.engine().primary_tags().is_empty()).then(Rounds::new),
            store,
            capacity,
            address,
            tls,
            tiers,
            started: Timestamp::now(),
            state: Mutex::new(state),
            clocks: Mutex::default(),
        }
    }

    /// Renews the lease.
    pub async fn renew(&self, revive: bool) -> Result<(Roster, Duties), StoreError> {
        let renewal = self.state.lock().lease.next_renewal(revive, Instant::now());
        let call = membership::renew_lease(&self.report(), renewal);
        let (asked, reply) = (Instant::now(), self.store.run(&call).await);
        if let Ok(reply) = &reply {
            self.record_clock(LEASES_TAG, reply.now, asked);
        }
        let lease = &mut self.state.lock().lease;
        let reply = reply.inspect_err(|error| {
            if mem::take(&mut lease.is_reachable) {
                tracing::warn!(%error, "lost the store");
            }
        })?;
        let is_new = |node: &&NodeReport| !lease.roster.live.contains(&node.id) && lease.confirmed.is_some();
        for node in reply.nodes.iter().filter(|node| node.protocol != PROTOCOL).filter(is_new) {
            tracing::error!(
                "{} cannot talk to this node, so rooms that span the two may fail: stop it",
                describe(node)
            );
        }
        let duties = lease.handle_reply(reply, self.store.engine().breaks(), Instant::now());
        Ok((lease.roster.clone(), duties))
    }

    /// Tells the others at once that this node has stopped. If that fails, its lease runs out.
    pub async fn retire(&self) {
        let renewal = Renewal { retire: true, alone: self.alone, ..Renewal::default() };
        let _ = self.store.run(&membership::renew_lease(&self.report(), renewal)).await;
    }

    /// Whether a key that the store does not know is really unknown, and was not lost.
    pub async fn is_sure_of_keys(&self) -> bool {
        self.has_steady_store().await && !self.may_have_lost_keys()
    }

    /// Whether the grace period after data loss was running at the last renewal.
    pub fn may_have_lost_keys(&self) -> bool {
        self.now() < self.state.lock().lease.key_grace_until
    }

    /// Whether the store has lost nothing lately. It waits for a renewal of the canary keys and then of the lease.
    pub async fn has_steady_store(&self) -> bool {
        let is_steady = || {
            let lease = &self.state.lock().lease;
            lease.is_reachable && Instant::now() >= lease.secret_grace_until
        };
        for rounds in self.canary_rounds.iter().chain((!self.alone).then_some(&self.renewals)) {
            if !is_steady() || !rounds.succeeds_afresh().await {
                return false;
            }
        }
        is_steady()
    }

    /// Why the node is not ready, if it is not.
    pub fn unreadiness(&self) -> Option<&'static str> {
        match *self.state.lock() {
            State { is_draining: true, .. } => Some("The node is draining"),
            State { lease: Lease { is_reachable: false, .. }, .. } => Some("The node cannot reach its store"),
            State { is_subscribed: false, .. } => Some("The node does not hear its own subscription"),
            State { lease: Lease { is_dead: true, .. }, .. } => {
                Some("The node was taken for dead, and is giving up its seats")
            }
            _ => None,
        }
    }

    /// Why new clients should stay away. A client that has put up with an expired certificate is still served.
    pub fn ill_health(&self) -> Option<&'static str> {
        let lacks_certificate = self.tls.as_ref().is_some_and(|tls| !tls.is_valid());
        self.unreadiness().or(lacks_certificate.then_some("The node has no valid TLS certificate"))
    }

    pub fn publish_health(&self) {
        metrics().set_certificate(self.tls.as_ref().and_then(Tls::validity));
        let (is_ready, state) = (self.ill_health().is_none(), self.state.lock());
        metrics().ready.set(is_ready);
        metrics().store_reachable.set(state.lease.is_reachable);
        metrics().subscription_up.set(state.is_subscribed);
        metrics().nodes.set(state.lease.nodes.len() as u64);
    }

    pub fn is_reachable(&self) -> bool {
        self.state.lock().lease.is_reachable
    }

    pub fn is_draining(&self) -> bool {
        self.state.lock().is_draining
    }

    pub fn set_rereading(&self, shard: usize, is_rereading: bool) {
        let shards = &mut self.state.lock().rereading;
        _ = if is_rereading { shards.insert(shard) } else { shards.remove(&shard) };
    }

    pub fn begin_draining(&self) {
        self.state.lock().is_draining = true;
        self.publish_health();
    }

    pub fn set_subscribed(&self, is_subscribed: bool) {
        let mut state = self.state.lock();
        state.is_subscribed = is_subscribed;
        if is_subscribed {
            state.heard_at = Instant::now();
            if !state.lease.is_reachable {
                self.renewals.ask();
            }
        }
    }

    /// How long ago the subscription was last proved alive.
    pub fn silence(&self) -> Duration {
        self.state.lock().heard_at.elapsed()
    }

    pub(super) fn record_clock(&self, tag: &str, time: Timestamp, asked: Instant) {
        if let Some(primary) = self.store.engine().primary_of(tag) {
            self.clocks.lock().record(primary, time, asked);
        }
    }

    /// What the clock that the room's scripts read shows at `instant`. On Cluster, each primary has its own.
    pub fn room_time(&self, room: &RoomId, instant: Instant) -> Timestamp {
        let primary = self.canary_rounds.as_ref().and_then(|_| self.store.engine().primary_of(room.as_str()));
        let time = primary.and_then(|primary| self.clocks.lock().time(&primary, instant));
        time.unwrap_or_else(|| self.store_time(instant))
    }

    /// A time that the room's scripts wrote, by the clock of the leases.
    pub fn to_lease_time(&self, room: &RoomId, time: Timestamp) -> Timestamp {
        let now = Instant::now();
        Timestamp((time.0 + self.store_time(now).0).saturating_sub(self.room_time(room, now).0))
    }

    pub fn note_rotation(&self) {
        self.state.lock().lease.rotated_at = Some(Instant::now());
    }

    /// When the store was last found to have gone back in time, by the clock that the room's scripts read.
    pub fn lost_at(&self, room: &RoomId) -> Timestamp {
        let (noticed, now) = (self.state.lock().lease.lost_at, Instant::now());
        if noticed == Timestamp::default() {
            return self.store.engine().file_created().unwrap_or_default();
        }
        Timestamp((noticed.0 + self.room_time(room, now).0).saturating_sub(self.store_time(now).0))
    }

    /// What the clock of the leases shows at `instant`.
    fn store_time(&self, instant: Instant) -> Timestamp {
        // The embedded store reads this machine's clock, which can jump between two of its rare renewals.
        let confirmed = self.state.lock().lease.confirmed.filter(|_| !self.alone);
        let (time, at) = confirmed.unwrap_or_else(|| (Timestamp::now(), Instant::now()));
        time + instant.saturating_duration_since(at)
    }

    pub fn now(&self) -> Timestamp {
        self.store_time(Instant::now())
    }

    /// Whether the seat's node has died, though the store still shows the seat.
    pub fn has_lost(&self, seat: &Seat) -> bool {
        self.state.lock().lease.roster.has_lost(seat)
    }

    /// The live nodes, as of their last renewals.
    pub fn nodes(&self) -> Vec<NodeReport> {
        let mut nodes = self.state.lock().lease.nodes.clone();
        nodes.retain(|node| node.id != self.id);
        nodes.push(self.report());
        nodes
    }

    fn report(&self) -> NodeReport {
        let draining = self.is_draining();
        let rereading = !self.state.lock().rereading.is_empty();
        NodeReport {
            id: self.id,
            address: self.address.to_string(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            protocol: PROTOCOL,
            tiers: self.tiers,
            started: self.started,
            sockets: self.capacity.sockets.count() as u64,
            draining,
            rereading,
            renewed: self.now(),
        }
    }
}
