//! This node's standing with the store and the other nodes: whether it is ready, and how far the store can be believed.

mod doubt;
mod lease;
mod marks;
mod rounds;

pub use lease::{first_lease, keep_lease, publish_health, retire};
pub use marks::{first_marks, keep_marks};

use crate::switchboard::Roster;
use parking_lot::Mutex;
use rounds::Rounds;
use std::collections::HashSet;
use std::time::{Duration, Instant};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::fleet::NodeReport;
use tofu_relay_store::{NodeId, Seat, SocketId, Timestamp};

/// The lease lasts 8 s (`renew_lease.lua`).
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// For this long after a node regains the store, another may still be storing a rotation or putting a room back.
const WARY_FOR: Duration = Duration::from_secs(10);

pub struct Fleet {
    pub id: NodeId,
    /// Sockets that backpressure has lately kept from being read.
    pub held_up: Mutex<HashSet<SocketId>>,
    /// Sockets with a rotation that the store has not confirmed.
    pub rotating: Mutex<HashSet<SocketId>>,
    /// No other node can share the store, and it cannot lose data under a running node.
    alone: bool,
    started: Timestamp,
    state: Mutex<State>,
    renewing: Rounds,
    /// Only on a cluster.
    marking: Option<Rounds>,
}

struct State {
    reachable: bool,
    hearing: bool,
    heard_at: Instant,
    draining: bool,
    /// Taken for dead by the others, and not yet back.
    dead: bool,
    /// The store's clock at the last renewal, and ours.
    clock: (Timestamp, Instant),
    wary_until: Instant,
    doubt_until: Timestamp,
    nodes: Vec<NodeReport>,
    roster: Roster,
}

impl Fleet {
    pub fn new(engine: &Engine) -> Self {
        let (started, now) = (Timestamp::now(), Instant::now());
        let state = State {
            reachable: false,
            hearing: false,
            heard_at: now,
            draining: false,
            dead: false,
            clock: (started, now),
            wary_until: now,
            doubt_until: Timestamp::default(),
            nodes: Vec::new(),
            roster: Roster::default(),
        };
        Self {
            id: NodeId::random(),
            alone: engine.is_embedded(),
            started,
            state: Mutex::new(state),
            renewing: Rounds::new(),
            marking: (!engine.primary_tags().is_empty()).then(Rounds::new),
            held_up: Mutex::default(),
            rotating: Mutex::default(),
        }
    }

    /// Why the node is not ready, if it is not.
    pub fn unreadiness(&self) -> Option<&'static str> {
        match *self.state.lock() {
            State { draining: true, .. } => Some("The node is draining"),
            State { reachable: false, .. } => Some("The node cannot reach its store"),
            State { hearing: false, .. } => Some("The node does not hear its own subscription"),
            State { dead: true, .. } => Some("The node was taken for dead, and is giving up its seats"),
            _ => None,
        }
    }

    pub fn is_reachable(&self) -> bool {
        self.state.lock().reachable
    }

    pub fn begin_draining(&self) {
        self.state.lock().draining = true;
    }

    pub fn set_hearing(&self, hearing: bool) {
        let mut state = self.state.lock();
        state.hearing = hearing;
        if hearing {
            state.heard_at = Instant::now();
            if !state.reachable {
                self.renew_now();
            }
        }
    }

    /// What the store's clock shows at `instant`.
    pub fn store_time(&self, instant: Instant) -> Timestamp {
        let (time, at) = self.state.lock().clock;
        // The embedded store reads this machine's clock, which can jump between two of its rare renewals.
        let (time, at) = if self.alone { (Timestamp::now(), Instant::now()) } else { (time, at) };
        time + instant.saturating_duration_since(at)
    }

    pub fn now(&self) -> Timestamp {
        self.store_time(Instant::now())
    }

    fn is_wary(&self) -> bool {
        let state = self.state.lock();
        !state.reachable || Instant::now() < state.wary_until
    }

    fn doubt_until(&self) -> Timestamp {
        self.state.lock().doubt_until
    }

    pub fn renew_now(&self) {
        self.renewing.ask();
    }

    /// Whether the seat's node has died, though the store still shows the seat.
    pub fn has_lost(&self, seat: &Seat) -> bool {
        self.state.lock().roster.has_lost(seat)
    }
}
