//! Which nodes are alive, as far as this node can tell.

use std::time::Duration;
use tofu_relay_store::{NodeId, Seat, Timestamp};

/// On Cluster, a seat and the list of nodes get their times from different servers' clocks.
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
        !self.live.contains(&seat.node) && seat.since + CLOCK_SKEW < self.complete_at
    }
}
