//! Drives the link of a room whose other seat is on another node.

use super::Room;
use crate::envelope::{Pair, Segment};
use crate::link::{Health, Link};
use crate::send_budget::{Charge, SMALL_BYTES, SendBudgets};
use crate::{Note, Outside, Urgency};
use std::time::Instant;
use tofu_relay_protocol::{Close, Role};
use tofu_relay_store::{NodeId, Seat, SocketId};

pub(super) struct Remote {
    /// This node's end.
    pub socket: SocketId,
    pub node: NodeId,
    far_socket: SocketId,
    pair: Pair,
    pub link: Link,
}

impl Remote {
    pub fn new(socket: SocketId, far: &Seat, pair: Pair, missed_segments: bool, now: Instant) -> Self {
        let mut link = Link::new(now);
        if missed_segments {
            link.report_gap(0);
        }
        Self { socket, node: far.node, far_socket: far.socket, pair, link }
    }
}

impl Room {
    /// Returns whether the room must be reconciled: someone may have been waiting for this.
    pub fn receive_segment(&mut self, segment: Segment<&[u8]>, out: &mut impl Outside) -> bool {
        let Segment { to, pair, control, data } = segment;
        let Some(remote) = self.remote.as_mut().filter(|remote| remote.socket == to && remote.pair == pair) else {
            // The sender may know a state that this node has not heard yet. Catch up first; it will resend.
            let is_ahead = pair.mac.max(pair.ios) > self.known.version();
            self.missed_segments |= is_ahead || self.members.iter().any(super::Member::is_stopping_output);
            if is_ahead {
                self.reread(Urgency::Paced);
            }
            return is_ahead;
        };
        let goes_back = remote.link.receive(control, data, out.now(), |frames| {
            // If this end is the phone, nobody here asks.
            self.exchange.count_payload(Role::Ios);
            out.deliver(to, frames);
        });
        let Some(at) = self.position(to) else { return false };
        if goes_back {
            self.note(at, Note::Resent, out);
        }
        self.members[at].paused || self.members[at].departure.is_some()
    }

    /// Publishes what the link has ready and the send budget allows. Returns the node to wait for, if that was not all.
    pub fn transmit(&mut self, budgets: &SendBudgets, has_waited: bool, out: &mut impl Outside) -> Option<NodeId> {
        let Remote { socket, node, far_socket, pair, link } = self.remote.as_deref_mut()?;
        let is_small = link.in_flight() + link.sendable() <= SMALL_BYTES;
        let (mut allowance, is_crowded) = budgets.allowance(*node, is_small, has_waited);
        let is_held_up = |member: &super::Member| member.paused || member.departure.is_some();
        let hurry = is_crowded || link.sendable() >= allowance / 2 || self.members.iter().any(is_held_up);
        let backlog = out.backlog(*socket);
        while let Some((control, data)) = link.next_segment(allowance, backlog, hurry) {
            allowance -= data.len();
            out.publish(*node, Segment { to: *far_socket, pair: *pair, control, data });
        }
        (link.sendable() > 0).then_some(*node)
    }

    pub fn has_link(&self) -> bool {
        self.remote.is_some()
    }

    pub fn charge(&self) -> Charge {
        self.remote.as_ref().map(|remote| (remote.node, remote.link.in_flight()))
    }

    /// The socket at this end of the link, and the bytes that the link holds.
    pub fn link_memory(&self) -> Option<(SocketId, usize)> {
        self.remote.as_ref().map(|remote| (remote.socket, remote.link.held_bytes()))
    }

    pub fn probe_link(&mut self) {
        if let Some(remote) = &mut self.remote {
            remote.link.probe();
        }
    }

    /// Gives up on the link, with what it holds. Closing the socket is how its client is told.
    pub fn break_link(&mut self, close: Close, out: &mut impl Outside) {
        if let Some(at) = self.remote.as_ref().and_then(|remote| self.position(remote.socket)) {
            self.dismiss(at, close, out);
            self.end_pair(at);
        }
    }

    pub(super) fn tick_link(&mut self, out: &mut impl Outside) {
        match self.remote.as_mut().map(|remote| remote.link.tick(out.now())) {
            Some(Health::Broken) => self.break_link(Close::PathDown, out),
            Some(Health::Suspect) => self.reread(Urgency::Paced),
            Some(Health::Fine) | None => {}
        }
    }

    pub(super) fn has_undelivered(&self, from: SocketId) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.socket == from && !remote.link.is_drained())
    }
}
