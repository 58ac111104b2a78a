//! Which nodes are alive, as far as this node can tell.

use std::time::Duration;
use tofu_relay_store::{NodeId, Seat, Timestamp};

/// On Cluster, a seat and the list of nodes get their times from different servers' clocks, which a node knows only
/// to within a call's time.
const CLOCK_SKEW: Duration = Duration::from_secs(2);

/// The list of live nodes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster {
    /// This node is among them.
    pub live: Vec<NodeId>,
    /// When the list was last known to be complete, by the store's clock. A node that started later may be missing.
    pub complete_at: Timestamp,
}

impl Roster {
    /// A node is listed before it seats anyone. So if a seat is older than the list and its node is missing, it died.
    pub fn has_lost(&self, seat: &Seat) -> bool {
        self.has_lost_by(seat.node, || seat.since)
    }

    /// `seen_at` gives a time at which the node was alive, by the list's clock.
    pub(crate) fn has_lost_by(&self, node: NodeId, seen_at: impl FnOnce() -> Timestamp) -> bool {
        !self.live.contains(&node) && seen_at() + CLOCK_SKEW < self.complete_at
    }
}
