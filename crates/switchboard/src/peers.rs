//! The switchboard's side of the messages between nodes: it sends notices, and acknowledges notices and barriers.

use super::Switchboard;
use super::message::{Body, Change, Message};
use super::outside::Outside;
use tofu_relay_store::NodeId;

impl Switchboard {
    /// Tells `nodes` of a change that this node made to a room, until each has acknowledged it or is dead.
    pub fn announce(&mut self, nodes: &[NodeId], change: &Change, out: &mut impl Outside) {
        self.notices.send(nodes, change, out.now(), |to, message| out.send(to, message));
    }

    /// Tells `nodes` and all nodes of the roster. Returns a number for [`is_acknowledged`](Self::is_acknowledged).
    pub fn broadcast(&mut self, mut nodes: Vec<NodeId>, change: &Change, out: &mut impl Outside) -> u64 {
        nodes.extend(&self.roster.live);
        nodes.sort_unstable();
        nodes.dedup();
        self.notices.send(&nodes, change, out.now(), |to, message| out.send(to, message))
    }

    /// Whether every node that was sent this broadcast has acknowledged it, or is dead.
    pub fn is_acknowledged(&self, sequence: u64) -> bool {
        self.notices.is_acknowledged(sequence)
    }

    /// Takes what a node gave to [`Outside::send`]. A change to more than a room is the caller's to act on first.
    pub fn receive_message(&mut self, Message { from, body }: Message, out: &mut impl Outside) {
        let reply = match body {
            Body::Notice(id, change) => {
                if let Change::Room { id, state, .. } = change {
                    self.notice(id, *state, out);
                }
                Body::Ack(id)
            }
            Body::Barrier { mac, id, pong_within } => {
                if self.by_socket.get(&mac).is_some_and(|key| self.rooms[*key].holds_up_barrier(mac, pong_within, out))
                {
                    return;
                }
                Body::BarrierAck(id)
            }
            Body::Ack(id) => return self.notices.acknowledge(from, id.sequence),
            Body::BarrierAck(id) => {
                if let Some(&key) = self.by_socket.get(&id.socket) {
                    self.rooms[key].pass_barrier(id, out);
                }
                return;
            }
        };
        out.send(from, &Message { from: self.node, body: reply });
    }
}
