//! A send budget for each peer. It bounds what all links together have in flight to one node, since Redis cuts a
//! subscriber that falls behind.

use super::RoomKey;
use std::collections::{BTreeMap, VecDeque};
use tofu_relay_store::NodeId;

/// What all nodes together may have in flight to one. Small messages may double it; Redis cuts at 32 MB.
const INBOX_BYTES: usize = 8 << 20;
/// More than this adds no throughput, and a keystroke would have to queue behind it.
const LARGEST_SHARE_BYTES: usize = 1 << 20;
/// A link with no more than this in flight and to send goes ahead of those that wait.
pub(super) const SMALL_BYTES: usize = 2 << 10;

#[derive(Debug)]
pub(super) struct SendBudgets {
    budgets: BTreeMap<NodeId, Budget>,
    share: usize,
}

#[derive(Debug, Default)]
struct Budget {
    in_flight: usize,
    waiting: VecDeque<RoomKey>,
}

/// What one room has in flight, as its budget last counted it.
pub(super) type Charge = Option<(NodeId, usize)>;

impl SendBudgets {
    pub fn new() -> Self {
        Self { budgets: BTreeMap::new(), share: LARGEST_SHARE_BYTES }
    }

    /// `senders` counts the shards, on all other nodes, that may send to one node.
    pub fn share_among(&mut self, senders: usize) {
        self.share = (INBOX_BYTES / senders.max(1)).clamp(SMALL_BYTES, LARGEST_SHARE_BYTES);
        self.budgets.retain(|_, budget| budget.in_flight > 0 || !budget.waiting.is_empty());
    }

    /// How much a link may send now, and whether the budget is so spent that it should ask for an acknowledgement.
    pub fn allowance(&self, to: NodeId, small: bool, has_waited: bool) -> (usize, bool) {
        let (in_flight, others_wait) =
            self.budgets.get(&to).map_or((0, false), |budget| (budget.in_flight, !budget.waiting.is_empty()));
        let ceiling = match (small, others_wait && !has_waited) {
            (true, _) => 2 * self.share,
            (false, false) => self.share,
            (false, true) => 0,
        };
        (ceiling.saturating_sub(in_flight), in_flight >= self.share / 2)
    }

    pub fn recharge(&mut self, before: Charge, after: Charge) {
        if let Some((node, bytes)) = before {
            self.budgets.entry(node).or_default().in_flight -= bytes;
        }
        if let Some((node, bytes)) = after {
            self.budgets.entry(node).or_default().in_flight += bytes;
        }
    }

    pub fn wait(&mut self, to: NodeId, room: RoomKey) {
        self.budgets.entry(to).or_default().waiting.push_back(room);
    }

    /// The room that has waited longest for a budget that has space.
    pub fn next_waiting(&mut self) -> Option<RoomKey> {
        self.budgets
            .values_mut()
            .filter(|budget| budget.in_flight < self.share)
            .find_map(|budget| budget.waiting.pop_front())
    }
}
