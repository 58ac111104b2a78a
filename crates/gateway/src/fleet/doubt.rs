//! Before a credential is called wrong: could the fault be ours?

use crate::node::Node;
use std::collections::BTreeSet;
use std::time::Duration;
use tofu_relay_store::fleet::NodeReport;
use tofu_relay_store::notice::Notice;
use tofu_relay_store::{NodeId, SocketId};
use tokio::time::{sleep, timeout};

/// A lease names at most this many sockets that are held up. A full list stands for all of the node's sockets.
pub const MOST_HELD_UP: usize = 512;
/// How long the Mac's node has to vouch for its socket. It renews every second unasked.
const HOLDER_PATIENCE: Duration = Duration::from_millis(2500);
const HOLDER_POLL: Duration = Duration::from_millis(30);
/// How long a renewal waits for the shards. A busy one must not make its node look dead.
const ROLL_CALL_PATIENCE: Duration = Duration::from_millis(100);

impl Node {
    /// Whether a key that the store does not know is really unknown, and was not lost.
    pub async fn is_sure_of_keys(&self) -> bool {
        self.has_steady_store().await && self.fleet.now() >= self.fleet.doubt_until()
    }

    /// Whether the store has the room's latest secret: it lost nothing lately, and no rotation can be stuck on the
    /// node that has, or last had, the Mac's socket.
    pub async fn is_sure_of_secret(&self, mac: Option<(NodeId, SocketId)>) -> bool {
        let Some((holder, socket)) = mac.filter(|(holder, _)| *holder != self.fleet.id) else {
            let is_held_up = mac.is_some_and(|(_, socket)| self.fleet.held_up.lock().contains(&socket));
            return !is_held_up && self.has_steady_store().await;
        };
        let verdict = async {
            let mut renewals = BTreeSet::new();
            while self.has_steady_store().await {
                // Dead, and whatever it held with it.
                let Some(report) = self.nodes().into_iter().find(|node| node.id == holder) else { return true };
                if renewals.insert(report.renewed) {
                    // The first report may be older than the question, and the second already on its way.
                    if renewals.len() > 2 && vouches_for(&report, socket) {
                        return true;
                    }
                    self.store.engine().publish(&holder.inbox(), Notice::RENEW_NOW.to_vec());
                }
                sleep(HOLDER_POLL).await;
            }
            false
        };
        timeout(HOLDER_PATIENCE, verdict).await.unwrap_or(false)
    }

    /// This node's report, once its shards have read what has arrived. If one is behind, any socket may have a rotation.
    pub(super) async fn report_after_roll_call(&self) -> NodeReport {
        let is_behind = !self.fleet.alone && timeout(ROLL_CALL_PATIENCE, self.shards.roll_call()).await.is_err();
        let mut report = self.report();
        if is_behind {
            report.held_up.resize(MOST_HELD_UP, SocketId(0));
        }
        report
    }

    /// Waits for a renewal of the marks and then of the lease, which shows whether the store has lost data.
    async fn has_steady_store(&self) -> bool {
        let fleet = &self.fleet;
        for rounds in fleet.marking.iter().chain((!fleet.alone).then_some(&fleet.renewing)) {
            if fleet.is_wary() || !rounds.succeeds_afresh().await {
                return false;
            }
        }
        !fleet.is_wary()
    }
}

fn vouches_for(report: &NodeReport, socket: SocketId) -> bool {
    report.held_up.len() < MOST_HELD_UP && !report.held_up.contains(&socket)
}
