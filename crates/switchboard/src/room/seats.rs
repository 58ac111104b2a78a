//! Derives `room_registered`, `peer_joined`, `peer_disconnected` and the closing of a lost seat from the room's state.
//! Nothing here depends on how that state was learnt, so a lost notice only delays.

use super::meeting::{Exchange, Meeting};
use super::member::{Member, Peer, Seating};
use super::refusals::Refusal;
use super::remote::Remote;
use super::{Env, Room};
use crate::envelope::Pair;
use crate::{Note, Outside, Path};
use std::time::Duration;
use tofu_relay_protocol::{Close, LeaveReason, Role, ServerMessage};
use tofu_relay_store::rooms::Request;
use tofu_relay_store::{NodeId, Seat, SocketId, Timestamp};

/// A peer on this node is told of a departure once the store has it, or after this long if the store is slow.
const LEAVE_TIMEOUT: Duration = Duration::from_millis(300);

impl Room {
    /// Brings every member in line with the known state. `release` gets each socket that the room is done with.
    pub fn reconcile<O: Outside>(&mut self, env: &mut Env<O>, mut release: impl FnMut(SocketId)) {
        for at in 0..self.members.len() {
            self.seat_if_named(at, env);
            self.close_if_unseated(at, env);
        }
        self.close_unparked(env.out);
        for at in 0..self.members.len() {
            self.update_peer(at, env);
        }
        for at in 0..self.members.len() {
            let member = &self.members[at];
            if member.paused && !member.awaits_answer() && self.has_room_to_send(member, env.out) {
                env.out.resume(member.socket);
                self.members[at].paused = false;
            }
        }
        self.members.retain_mut(|member| {
            let seat = member.role.and_then(|role| self.known.seat(role));
            let owes_leave = seat.is_some_and(|seat| member.owes_leave(seat, env.node));
            if member.departure.is_none() || member.rotation.pending().is_some() || owes_leave {
                return true;
            }
            member.seating = None;
            let stays = member.is_latest_mac(&self.known, env.node) && env.out.is_listening(member.socket);
            if !stays {
                release(member.socket);
            }
            stays
        });
    }

    /// A phone's payloads also wait until its Mac has been introduced to it.
    fn has_room_to_send(&self, member: &Member, out: &impl Outside) -> bool {
        let Some(peer) = member.peer() else { return true };
        let is_early = matches!(peer, Peer::Local(socket) if self.position(socket).is_some_and(|at| self.members[at].is_stopping_output()));
        !is_early && !self.is_congested(peer, out)
    }

    pub fn tick<O: Outside>(&mut self, env: &mut Env<O>) {
        let now = env.out.now();
        self.calls.tick(now);
        self.tick_link(env.out);
        for at in 0..self.members.len() {
            self.send_refusal_if_due(at, env.out);
            self.send_barrier(at, env);
            self.tick_output_stop(at, env.out);
            if self.is_watched(&self.members[at]) {
                self.watch_holder(at, env.out);
            } else {
                self.stop_watching(at);
            }
            match self.members[at].waiting.take_if(|waiting| waiting.deadline <= now) {
                Some(waiting) if waiting.request == Request::Sync => self.answer_heartbeat(at, env),
                Some(_) => self.dismiss(at, Close::Undecided, env.out),
                None => {}
            }
        }
    }

    /// A notice can show a waiting socket in its seat before the reply to its call does.
    pub(super) fn seat_if_named<O: Outside>(&mut self, at: usize, env: &mut Env<O>) {
        let member = &mut self.members[at];
        let (role, sequence, credentials) = match member.waiting.as_deref().map(|waiting| &waiting.request) {
            Some(Request::Register { by, .. }) => (Role::Mac, by.sequence, [None; 2]),
            Some(Request::Join { by, secret, token, .. }) => (Role::Ios, by.sequence, [*secret, *token]),
            _ => return,
        };
        let named =
            self.known.holder(role).filter(|seat| member.is_named_in(seat, env.node) && seat.sequence >= sequence);
        let Some(seat) = named else { return };
        member.waiting = None;
        if member.seating.is_some() {
            return;
        }
        member.role = Some(role);
        member.seating = Some(Seating { role, since: seat.since, credentials, peer: None, pair: Pair::default() });
        self.note(at, Note::Seated { role, owner: self.known.owner() }, env.out);
        if role == Role::Mac {
            self.confirm_registration(at, env.out);
        }
    }

    pub(super) fn confirm_registration(&self, at: usize, out: &mut impl Outside) {
        let max_sessions = self.members[at].max_sessions;
        self.tell(at, &ServerMessage::RoomRegistered { room_id: self.id.clone(), max_sessions }, out);
    }

    fn close_if_unseated<O: Outside>(&mut self, at: usize, env: &mut Env<O>) {
        let member = &self.members[at];
        let holds = |role| self.known.holder(role).is_some_and(|seat| member.is_named_in(seat, env.node));
        match &member.seating {
            Some(seating) if !holds(seating.role) => self.close_unseated(at, seating.role, env),
            // A call that timed out has seated it, after its resend was refused.
            None if !member.awaits_answer() && Role::BOTH.into_iter().any(holds) => {
                self.dismiss(at, Close::Undecided, env.out);
            }
            _ => {}
        }
    }

    /// Closes a socket that had the seat, with the reason why it has it no longer.
    pub(super) fn close_unseated<O: Outside>(&mut self, at: usize, role: Role, env: &mut Env<O>) {
        let member = &self.members[at];
        let is_erased = member.seating.as_ref().is_some_and(|seating| self.known.erased >= seating.since);
        let is_blocked = |phone| self.known.room.as_ref().is_some_and(|room| room.blocks(phone));
        match self.known.seat(role).filter(|seat| member.is_named_in(seat, env.node)) {
            _ if member.departure.is_some() => {}
            Some(seat) if seat.fingerprint.is_some_and(is_blocked) => self.dismiss(at, Close::BlockedPhone, env.out),
            Some(Seat { keys: None, left: None, .. }) => self.refuse(at, Refusal::UNWANTED_PHONE, env.out),
            Some(_) => self.dismiss(at, Close::SeatLost, env.out),
            None if is_erased => self.dismiss(at, Close::RoomErased, env.out),
            None => self.dismiss(at, Close::Replaced, env.out),
        }
        self.end_pair(at);
    }

    fn update_peer<O: Outside>(&mut self, at: usize, env: &mut Env<O>) {
        let known = self.known.clone();
        let member = &self.members[at];
        let Some(&Seating { role, pair: last_pair, .. }) = member.seating.as_ref() else { return };
        let Some(own) = known.holder(role).filter(|seat| member.is_named_in(seat, env.node)) else { return };

        let reason = match known.holder(role.other()) {
            None => known.seat(role.other()).and_then(|seat| seat.left).unwrap_or(LeaveReason::ClientLeft),
            Some(other) => {
                let (mac, ios) = if role == Role::Mac { (own, other) } else { (other, own) };
                let pair = Pair { mac: mac.since, ios: ios.since };
                match self.absence(other, env) {
                    None if pair == last_pair => return,
                    None if member.departure.is_none() => return self.introduce(at, pair, other, env),
                    Some(_) if pair == last_pair && self.is_just_leaving(other, env) => return,
                    absence => absence.unwrap_or(LeaveReason::ClientLeft),
                }
            }
        };
        self.unpair(at, reason, env.out);
    }

    /// Ends a member's pair, if it has one, and tells it so.
    fn unpair(&mut self, at: usize, reason: LeaveReason, out: &mut impl Outside) {
        if self.members[at].peer().is_some() {
            self.end_pair(at);
            self.note(at, Note::Unpaired, out);
            self.tell(at, &ServerMessage::PeerDisconnected { reason }, out);
            if self.members[at].is_seated_mac() {
                self.await_output_stop(at, out);
            }
        }
    }

    /// The only source of `peer_joined`. A Mac ends a phone's session only when it hears that the phone left, so it
    /// must hear that, and have time to stop its output, before it meets another.
    fn introduce<O: Outside>(&mut self, at: usize, pair: Pair, other: &Seat, env: &mut Env<O>) {
        let Some(keys) = &other.keys else { return };
        if self.members[at].is_seated_mac() {
            let last = self.members[at].meeting.as_deref();
            let meeting = Meeting::new(other, keys, last, self.exchange, env.out.now());
            if !last.is_some_and(|last| meeting.repeats(last)) {
                self.unpair(at, LeaveReason::ClientLeft, env.out);
            }
            if self.members[at].is_stopping_output() {
                return;
            }
            (self.members[at].meeting, self.exchange) = (Some(Box::new(meeting)), Exchange::Nothing);
        }
        self.end_pair(at);
        let member = &mut self.members[at];
        let Some(seating) = &mut member.seating else { return };
        let (peer, path) = if other.node == env.node {
            (Peer::Local(other.socket), Path::Local)
        } else {
            let missed_segments = std::mem::take(&mut self.missed_segments);
            self.remote = Some(Box::new(Remote::new(member.socket, other, pair, missed_segments, env.out.now())));
            (Peer::Remote, Path::Remote)
        };
        (seating.peer, seating.pair) = (Some(peer), pair);
        let role = seating.role;
        self.note(at, Note::Paired(role, path), env.out);
        self.tell(at, &ServerMessage::PeerJoined(keys.clone()), env.out);
    }

    /// Ends a member's pair. What its link still held is dropped; the caller tells the client.
    pub(super) fn end_pair(&mut self, at: usize) {
        let member = &mut self.members[at];
        self.remote.take_if(|remote| remote.socket == member.socket);
        if let Some(seating) = &mut member.seating {
            seating.peer = None;
        }
    }

    /// Why a seat's holder is not really there, though the store still shows it.
    pub(super) fn absence<O: Outside>(&self, seat: &Seat, env: &Env<O>) -> Option<LeaveReason> {
        if seat.node != env.node {
            return self.has_lost(seat.node, seat.since, env).then_some(LeaveReason::NodeLost);
        }
        match self.position(seat.socket).map(|at| &self.members[at]).filter(|member| member.seating.is_some()) {
            Some(member) => member.departure.map(|departure| departure.reason),
            None => Some(LeaveReason::ClientLeft),
        }
    }

    /// Whether a node that was in the room at the version `since` has died.
    pub(super) fn has_lost<O: Outside>(&self, node: NodeId, since: Timestamp, env: &Env<O>) -> bool {
        env.roster.has_lost_by(node, || env.out.to_roster_time(&self.id, since))
    }

    fn is_just_leaving<O: Outside>(&self, seat: &Seat, env: &Env<O>) -> bool {
        let member = self.members.iter().find(|member| member.is_named_in(seat, env.node));
        member.and_then(|member| member.departure).is_some_and(|departure| env.out.now() < departure.at + LEAVE_TIMEOUT)
    }
}
