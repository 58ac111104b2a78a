//! Before a credential is called wrong: could the fault be ours?

use crate::node::Node;
use std::time::Duration;
use tofu_relay_store::notice::Notice;
use tofu_relay_store::{NodeId, SocketId};
use tokio::time::{sleep, timeout};

/// A lease names at most this many sockets that are held up. A full list stands for all of the node's sockets.
pub const MOST_HELD_UP: usize = 512;
/// How long the Mac's node has to show that it reaches the store. It renews every second unasked.
const HOLDER_PATIENCE: Duration = Duration::from_millis(2500);
const HOLDER_POLL: Duration = Duration::from_millis(30);

impl Node {
    /// Whether a key that the store does not know is really unknown, and was not lost.
    pub async fn is_sure_of_keys(&self) -> bool {
        self.has_steady_store().await && self.fleet.now() >= self.fleet.doubt_until()
    }

    /// Whether the store has the room's latest secret: it lost nothing lately, and no rotation can be stuck on the
    /// node that has, or last had, the Mac's socket.
    pub async fn is_sure_of_secret(&self, mac: Option<(NodeId, SocketId)>) -> bool {
        let asked_at = self.fleet.now();
        let Some((holder, socket)) = mac.filter(|(holder, _)| *holder != self.fleet.id) else {
            let is_held_up = mac.is_some_and(|(_, socket)| self.fleet.held_up.lock().contains(&socket));
            return !is_held_up && self.has_steady_store().await;
        };
        self.store.engine().publish(&holder.inbox(), Notice::RENEW_NOW.to_vec());
        let verdict = async {
            while self.has_steady_store().await {
                match self.nodes().into_iter().find(|node| node.id == holder) {
                    // Dead, and whatever it held with it.
                    None => return true,
                    Some(node) if node.renewed > asked_at => {
                        return node.held_up.len() < MOST_HELD_UP && !node.held_up.contains(&socket);
                    }
                    Some(_) => sleep(HOLDER_POLL).await,
                }
            }
            false
        };
        timeout(HOLDER_PATIENCE, verdict).await.unwrap_or(false)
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
