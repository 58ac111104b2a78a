//! One room, as far as this node has sockets in it.
//!
//! Each file in this folder adds the methods for one job: `messages` takes what clients send, `calls` talks to the
//! store, and `seats` derives what clients are told from the room's state.

mod barrier;
mod calls;
mod meeting;
mod member;
mod messages;
mod parking;
mod pings;
mod refusals;
mod remote;
mod rotation;
mod seats;
#[cfg(test)]
mod tests;

use super::pacer::Pace;
use super::send_budget::Charge;
use super::{Note, Outside, Roster, Urgency, Visitor};
use calls::Calls;
use meeting::Exchange;
use member::{Departure, Member};
use remote::Remote;
use std::sync::Arc;
use tofu_relay_protocol::{Close, LeaveReason, Role, RoomId, ServerMessage};
use tofu_relay_store::{NodeId, RoomState, SocketId, Timestamp};

/// What a room sees of its node.
pub(super) struct Env<'a, O> {
    pub node: NodeId,
    pub roster: &'a Roster,
    pub out: &'a mut O,
}

pub(super) struct Room {
    pub id: RoomId,
    /// The latest state heard. It is kept current only while a member is seated or parked.
    known: Arc<RoomState>,
    members: Vec<Member>,
    remote: Option<Box<Remote>>,
    exchange: Exchange,
    /// Segments came for a pair that this node had not made yet, and were dropped.
    missed_segments: bool,
    calls: Calls,
    pub queued: Queued,
}

/// Which of the switchboard's queues the room is in, so that it joins each once.
#[derive(Default)]
pub(super) struct Queued {
    pub for_tick: bool,
    pub for_transmit: bool,
    pub for_budget: bool,
    pub pace: Pace,
    pub charge: Charge,
}

impl Room {
    pub fn new(id: RoomId) -> Self {
        Self {
            id,
            known: Arc::default(),
            members: Vec::with_capacity(2),
            remote: None,
            exchange: Exchange::default(),
            missed_segments: false,
            calls: Calls::default(),
            queued: Queued::default(),
        }
    }

    pub fn admit(&mut self, visitor: Visitor) {
        self.members.push(Member::new(visitor));
    }

    /// The socket has closed. Its member stays until its rotation is stored, its payloads are delivered and its
    /// seat is empty.
    pub fn depart(&mut self, socket: SocketId, reason: LeaveReason, out: &impl Outside) {
        let Some(member) = self.members.iter_mut().find(|member| member.socket == socket) else { return };
        member.departure.get_or_insert(Departure { at: out.now(), reason });
        (member.waiting, member.delayed_refusal) = (None, None);
        self.probe_link();
    }

    pub fn hear_hang_up(&mut self, socket: SocketId, out: &impl Outside) {
        if let Some(at) = self.position(socket).filter(|at| self.members[*at].departure.is_none())
            && let Some(meeting) = &mut self.members[at].meeting
        {
            meeting.end(self.exchange, out.now());
        }
    }

    pub fn hear_close_frame(&mut self, socket: SocketId) {
        if let Some(at) = self.position(socket) {
            self.members[at].is_read_to_end = true;
        }
    }

    pub fn dismiss_all(&mut self, close: Close, out: &mut impl Outside) {
        for at in 0..self.members.len() {
            self.dismiss(at, close, out);
        }
    }

    /// Whether a timer is running.
    pub fn needs_tick(&self, roster: &Roster) -> bool {
        let has_timer = |member: &Member| {
            member.awaits_answer()
                || member.departure.is_some()
                || member.is_stopping_output()
                || self.is_watched(member)
        };
        self.calls.needs_tick()
            || self.members.iter().any(has_timer)
            || self
                .remote
                .as_ref()
                .is_some_and(|remote| remote.link.needs_tick() || !roster.live.contains(&remote.node))
    }

    pub fn version(&self) -> Timestamp {
        self.known.version()
    }

    pub fn is_unrotated(&self) -> bool {
        self.known.room.as_ref().is_some_and(|room| !room.is_rotated())
    }

    /// Whether one of these nodes has a socket here, seated or parked.
    pub fn has_socket_on(&self, nodes: &[NodeId]) -> bool {
        let seated = Role::BOTH.into_iter().filter_map(|role| self.known.holder(role)).map(|seat| seat.node);
        seated.chain(self.known.parked().iter().map(|entry| entry.node)).any(|node| nodes.contains(&node))
    }

    pub fn is_deserted(&self) -> bool {
        self.members.is_empty() && self.calls.is_idle()
    }

    /// At most a closed Mac is still listened to.
    pub fn is_vacant(&self) -> bool {
        self.members.iter().all(Member::has_left)
            && self.calls.is_idle()
            && !self.queued.pace.is_waiting(Urgency::Paced)
    }

    #[inline]
    fn position(&self, socket: SocketId) -> Option<usize> {
        self.members.iter().position(|member| member.socket == socket)
    }

    /// Whether other nodes tell this one of every change.
    fn is_kept_current(&self) -> bool {
        self.members.iter().any(|member| member.seating.is_some() || member.parked.is_some())
    }

    /// Whether this node puts back what the store loses. A Mac that has left may still need the room for a rotation.
    fn restores_state(&self) -> bool {
        self.is_kept_current() || self.members.iter().any(|member| member.departure.is_some())
    }

    fn dismiss(&mut self, at: usize, close: Close, out: &mut impl Outside) {
        let Member { socket, departure: None, .. } = self.members[at] else { return };
        out.close(socket, close);
        let reason = match close {
            Close::PathDown | Close::SeatLost => LeaveReason::NodeLost,
            _ => LeaveReason::ClientLeft,
        };
        self.depart(socket, reason, out);
    }

    fn tell(&self, at: usize, message: &ServerMessage, out: &mut impl Outside) {
        out.tell(self.members[at].socket, message.to_json().as_bytes());
    }

    fn note(&self, at: usize, note: Note, out: &mut impl Outside) {
        out.note(&self.id, self.members[at].socket, self.members[at].account, note);
    }
}
