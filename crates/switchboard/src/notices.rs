//! Sends each notice again until its node acknowledges it, or is dead.

use super::message::{Body, Change, Message, NoticeId};
use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::{Duration, Instant};
use tofu_relay_store::NodeId;

const RESEND_AFTER: Duration = Duration::from_millis(300);
/// Only the oldest are resent, so that copies do not pile up in Redis behind a slow node.
const RESEND_WINDOW: usize = 64;
/// For each node. Beyond this, one [`Change::Anything`] takes the place of them all.
const MOST_UNACKNOWLEDGED: usize = 4096;

/// One shard's unacknowledged notices.
pub(super) struct Notices {
    node: NodeId,
    latest: NoticeId,
    peers: BTreeMap<NodeId, Peer>,
}

#[derive(Default)]
struct Peer {
    /// In the order of their sequence numbers, and never empty.
    queue: VecDeque<Sent>,
    /// A roster has lacked the node since its latest notice.
    is_missing: bool,
}

struct Sent {
    sequence: u64,
    message: Message,
    at: Instant,
}

impl Notices {
    pub fn new(node: NodeId, shard: usize) -> Self {
        Self { node, latest: NoticeId { shard, sequence: 0 }, peers: BTreeMap::new() }
    }

    /// Returns the notice's sequence number.
    pub fn send(
        &mut self,
        nodes: &[NodeId],
        change: &Change,
        now: Instant,
        mut send: impl FnMut(NodeId, &Message),
    ) -> u64 {
        self.latest.sequence += 1;
        for &to in nodes {
            let peer = self.peers.entry(to).or_default();
            let change = if peer.queue.len() < MOST_UNACKNOWLEDGED {
                change.clone()
            } else {
                peer.queue.clear();
                Change::Anything
            };
            let message = Message { from: self.node, body: Body::Notice(self.latest, change) };
            send(to, &message);
            peer.queue.push_back(Sent { sequence: self.latest.sequence, message, at: now });
            peer.is_missing = false;
        }
        self.latest.sequence
    }

    pub fn acknowledge(&mut self, by: NodeId, sequence: u64) {
        if let Some(peer) = self.peers.get_mut(&by)
            && let Some(at) = peer.position(sequence)
        {
            peer.queue.remove(at);
            if peer.queue.is_empty() {
                self.peers.remove(&by);
            }
        }
    }

    pub fn is_acknowledged(&self, sequence: u64) -> bool {
        self.peers.values().all(|peer| peer.position(sequence).is_none())
    }

    pub fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    pub fn resend_overdue(&mut self, now: Instant, mut send: impl FnMut(NodeId, &Message)) {
        for (&to, peer) in &mut self.peers {
            for sent in peer.queue.iter_mut().take(RESEND_WINDOW).filter(|sent| now >= sent.at + RESEND_AFTER) {
                sent.at = now;
                send(to, &sent.message);
            }
        }
    }

    /// Gives up on a node that two rosters lack. The first may have been read before that node started.
    pub fn forget_dead_nodes(&mut self, live: &[NodeId]) {
        self.peers.retain(|node, peer| live.contains(node) || !mem::replace(&mut peer.is_missing, true));
    }
}

impl Peer {
    fn position(&self, sequence: u64) -> Option<usize> {
        self.queue.binary_search_by_key(&sequence, |sent| sent.sequence).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tofu_relay_store::AccountId;

    const HERE: NodeId = NodeId(1);
    const B: NodeId = NodeId(2);
    const C: NodeId = NodeId(3);

    fn send(notices: &mut Notices, nodes: &[NodeId], now: Instant) -> u64 {
        notices.send(nodes, &Change::Account { id: AccountId::random(), endings: Vec::new() }, now, |_, _| {})
    }

    fn resent(notices: &mut Notices, now: Instant) -> Vec<(NodeId, Body)> {
        let mut resent = Vec::new();
        notices.resend_overdue(now, |to, message| resent.push((to, message.body.clone())));
        resent
    }

    #[test]
    fn a_notice_is_resent_to_each_node_until_that_node_acknowledges_it() {
        let (mut notices, now) = (Notices::new(HERE, 0), Instant::now());
        let sequence = send(&mut notices, &[B, C], now);
        assert_eq!(resent(&mut notices, now + RESEND_AFTER / 2), []);
        assert!(matches!(resent(&mut notices, now + RESEND_AFTER)[..], [(B, _), (C, _)]));

        notices.acknowledge(B, sequence);
        notices.acknowledge(C, sequence + 1);
        assert!(matches!(resent(&mut notices, now + 2 * RESEND_AFTER)[..], [(C, _)]));
        assert!(!notices.is_acknowledged(sequence));
        notices.acknowledge(C, sequence);
        assert!(notices.is_acknowledged(sequence) && notices.is_empty());
    }

    #[test]
    fn a_node_that_has_just_started_is_not_taken_for_dead() {
        let (mut notices, now) = (Notices::new(HERE, 0), Instant::now());
        send(&mut notices, &[B, C], now);
        notices.forget_dead_nodes(&[HERE]);
        notices.forget_dead_nodes(&[HERE, C]);
        assert!(matches!(resent(&mut notices, now + RESEND_AFTER)[..], [(C, _)]));
    }

    #[test]
    fn a_silent_node_costs_a_bounded_queue_and_bounded_resends() {
        let (mut notices, now) = (Notices::new(HERE, 0), Instant::now());
        (0..MOST_UNACKNOWLEDGED).for_each(|_| _ = send(&mut notices, &[B], now));
        assert_eq!(resent(&mut notices, now + RESEND_AFTER).len(), RESEND_WINDOW);
        send(&mut notices, &[B], now);
        assert!(matches!(resent(&mut notices, now + RESEND_AFTER)[..], [(B, Body::Notice(_, Change::Anything))]));
    }
}
