//! A room's calls to the store. One is in flight at a time, and the next is derived from what is still undone.

use super::barrier::Check;
use super::member::{Member, Waiting};
use super::refusals::Refusal;
use super::{Env, Room};
use crate::{Answer, DEADLINE_MARGIN, Decision, Note, Outside, StoreCall, Urgency};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, LeaveReason, Role};
use tofu_relay_store::rooms::{Applicant, Leave, Outcome, Request};
use tofu_relay_store::{AccountId, Parked, RoomState, SocketId, Timestamp};

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long after it has failed a call without a deadline is expected to run, if it runs at all.
const LATE_CALL_ALLOWANCE: Duration = Duration::from_secs(1);
/// How old a room's state may be when it answers a heartbeat from a socket without a seat.
const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Calls {
    in_flight: Option<Box<InFlight>>,
    retry_at: Option<Instant>,
    wanted_reread: Option<Urgency>,
    /// A failed call may yet run, and seat a socket that has gone. This reread finds what it did.
    reread_at: Option<Instant>,
    /// Until that reread: the version before the failed call. Telling the roster of a later one does not move it on,
    /// since the roster may lack a node that has just started.
    announced: Option<Timestamp>,
    answered_at: Option<Instant>,
}

struct InFlight {
    request: Request,
    deadline: Option<Instant>,
    known_version: Timestamp,
    may_write: bool,
    /// The reread that it serves as.
    reread: Option<Urgency>,
    /// No earlier call can still run after this one.
    is_after_failed_calls: bool,
}

impl Calls {
    pub fn needs_tick(&self) -> bool {
        self.retry_at.is_some() || self.reread_at.is_some()
    }

    /// A reread in the background is only for the sake of the room's sockets, and keeps no room.
    pub fn is_idle(&self) -> bool {
        self.in_flight.is_none() && self.wanted_reread <= Some(Urgency::Background) && !self.needs_tick()
    }

    pub fn has_fresh_state(&self, now: Instant) -> bool {
        self.answered_at.is_some_and(|at| now < at + FRESH_FOR)
    }

    pub fn tick(&mut self, now: Instant) {
        self.retry_at.take_if(|at| *at <= now);
        self.want_reread(self.reread_at.filter(|at| *at <= now).map(|_| Urgency::Paced));
        self.reread_at.take_if(|at| *at <= now);
    }

    fn want_reread(&mut self, urgency: Option<Urgency>) {
        self.wanted_reread = self.wanted_reread.max(urgency);
    }
}

impl Room {
    pub fn reread(&mut self, urgency: Urgency) {
        self.calls.want_reread(Some(urgency));
    }

    /// Whether a call is in flight, which may have changed the room.
    pub fn awaits_answer(&self) -> bool {
        self.calls.in_flight.is_some()
    }

    /// Takes a state from another node's notice.
    pub fn hear(&mut self, state: RoomState) {
        if state.version() <= self.known.version() {
            return;
        }
        if self.restores_state() && !state.covers(&self.known) {
            // The store has lost something. The reread puts it back, and brings the merged state.
            self.reread(Urgency::Paced);
        } else {
            self.known = Arc::new(state);
        }
    }

    /// The call that should go next, if one may.
    pub fn next_call<O: Outside>(&self, env: &Env<O>) -> Option<StoreCall> {
        if self.calls.in_flight.is_some() || self.calls.retry_at.is_some() {
            return None;
        }
        let call = |request: Request, waiting: Option<&Waiting>, urgency| StoreCall {
            room: self.id.clone(),
            known: self.restores_state().then(|| self.known.clone()),
            deadline: waiting.map(|waiting| waiting.deadline),
            may_be_unsure: waiting.is_some_and(|waiting| waiting.check != Check::Done),
            mac_is_silent: waiting.is_some_and(|waiting| waiting.check == Check::Unanswered),
            seated_mac: self
                .members
                .iter()
                .find(|member| member.is_seated_mac() && member.is_latest_mac(&self.known, env.node))
                .map(|member| member.socket),
            urgency,
            asker: self.asker(&request),
            request,
        };
        if let Some(rotation) = self.members.iter().find_map(|member| member.rotation.pending()) {
            return Some(call(rotation.clone(), None, Urgency::Now));
        }
        // Like a leave, a second join travels behind the payloads sent before it.
        let ready = self.members.iter().filter(|member| !self.has_undelivered(member.socket));
        let requests = ready.filter_map(|member| Some((member.account, member.waiting.as_deref()?)));
        let first = requests
            .filter(|(_, waiting)| !waiting.check.is_under_way())
            .min_by_key(|(account, waiting)| (*account != self.known.owner(), waiting.deadline))
            .map(|(_, waiting)| waiting);
        let urgency = if first.is_some() { Urgency::Now } else { Urgency::Paced };

        // A leave goes first, so that the peer is told of it before it is told of a successor.
        let leaves = Vec::from_iter(Role::BOTH.into_iter().filter_map(|role| self.leave_for(role, env)));
        match first {
            _ if !leaves.is_empty() => Some(call(Request::Leave(leaves), None, urgency)),
            Some(waiting) => Some(call(waiting.request.clone(), Some(waiting), urgency)),
            None if let Some(unpark) = self.unpark_request(env) => Some(call(unpark, None, urgency)),
            None if self.is_deserted() => None,
            None => self.calls.wanted_reread.map(|urgency| call(Request::Sync, None, urgency)),
        }
    }

    fn asker(&self, request: &Request) -> Option<(SocketId, Option<AccountId>)> {
        let is_asker = |member: &&Member| match request {
            Request::Leave(leaves) => leaves.iter().any(|leave| leave.socket == member.socket),
            _ => member.waiting.as_ref().is_some_and(|waiting| waiting.request == *request),
        };
        let member = || self.members.iter().find(is_asker).map(|member| (member.socket, member.account));
        request.applicant().map(|by| (by.socket, by.account)).or_else(member)
    }

    /// Empties a seat whose socket has gone, whether from this node or with a dead one.
    fn leave_for<O: Outside>(&self, role: Role, env: &Env<O>) -> Option<Leave> {
        let seat = self.known.seat(role)?;
        let leaver = self.members.iter().find(|member| member.owes_leave(seat, env.node));
        if seat.keys.is_none() && leaver.is_none() {
            return None;
        }
        let reason = if seat.node != env.node {
            self.absence(seat, env)?
        } else if let Some(at) = self.position(seat.socket) {
            self.members[at].departure.filter(|_| !self.has_undelivered(seat.socket))?.reason
        } else {
            LeaveReason::ClientLeft
        };
        let hang_up = leaver.and_then(|member| member.meeting.as_ref()?.hang_up());
        let is_read_to_end = leaver.is_some_and(|member| member.is_read_to_end);
        Some(Leave { role, node: seat.node, socket: seat.socket, reason, hang_up, is_read_to_end })
    }

    pub fn start_call<O: Outside>(&mut self, call: StoreCall, env: &mut Env<O>) {
        // Every script reads the room, so any call serves as the reread.
        let reread = self.calls.wanted_reread.take();
        let (request, deadline, known_version) = (call.request.clone(), call.deadline, self.known.version());
        let (may_write, is_after_failed_calls) =
            (request != Request::Sync || call.known.is_some(), self.calls.reread_at.is_none());
        self.calls.in_flight =
            Some(Box::new(InFlight { request, deadline, known_version, may_write, reread, is_after_failed_calls }));
        env.out.call(call);
    }

    /// Returns a state that every node must be told of: a call whose reply was lost may have made it, and only that
    /// reply named the nodes concerned.
    pub fn finish_call<O: Outside>(&mut self, answer: Answer, env: &mut Env<O>) -> Option<RoomState> {
        let call = self.calls.in_flight.take()?;
        let (now, mut unannounced) = (env.out.now(), None);
        let by = call.request.applicant();
        self.calls.want_reread(call.reread.filter(|_| !matches!(answer, Answer::Decided(_))));
        match answer {
            Answer::Failed => {
                self.calls.retry_at = Some(now + RETRY_PAUSE);
                if call.may_write {
                    let deadline = call.deadline.unwrap_or(now + LATE_CALL_ALLOWANCE);
                    self.calls.reread_at = self.calls.reread_at.max(Some(deadline + DEADLINE_MARGIN));
                    self.calls.announced.get_or_insert(call.known_version);
                }
            }
            Answer::Shed => self.calls.retry_at = Some(now + RETRY_PAUSE),
            Answer::Guest(times) => self.turn_away(by, Refusal::GUEST.counted(times), env.out),
            Answer::RoomLimit(times) => self.turn_away(by, Refusal::room_limit().counted(times), env.out),
            Answer::Decided(mut decision) => {
                self.calls.answered_at = Some(now);
                let state = std::mem::take(&mut decision.state);
                if let Some(announced) = self.calls.announced {
                    self.calls.announced = (!call.is_after_failed_calls).then_some(announced);
                    unannounced = (state.version() != announced).then(|| state.clone());
                }
                let role = if matches!(call.request, Request::Join { .. }) { Role::Ios } else { Role::Mac };
                let sat_down = seated_since(&state, role);
                let is_callers =
                    |entry: &&Parked| entry.node == env.node && by.is_some_and(|by| by.socket == entry.socket);
                let parked = state.parked().iter().find(is_callers).filter(|_| decision.verdict.parked).cloned();
                if self.known.version() == call.known_version {
                    self.known = Arc::new(state);
                } else {
                    self.hear(state);
                }
                if let Some(by) = by {
                    self.audit(by, &call.request, &decision, env.out);
                    let is_forgotten = sat_down > seated_since(&self.known, role);
                    self.conclude(by, *decision, parked, is_forgotten, env);
                }
            }
        }
        for at in 0..self.members.len() {
            if self.members[at].waiting.take_if(|waiting| waiting.request == Request::Sync).is_some() {
                self.answer_heartbeat(at, env);
            }
        }
        unannounced
    }

    fn audit(&self, by: Applicant, request: &Request, decision: &Decision, out: &mut impl Outside) {
        let mut note = |note| out.note(&self.id, by.socket, by.account, note);
        if decision.verdict.recovered {
            note(Note::Rotated);
        }
        match request {
            Request::Register { .. } if decision.verdict.pinned => note(Note::Pinned),
            Request::Register { .. } if decision.verdict.displaced => note(Note::Displaced(Role::Mac)),
            Request::Join { .. } if decision.verdict.displaced => note(Note::Displaced(Role::Ios)),
            Request::Rotate { .. } if decision.verdict.outcome == Outcome::Done => note(Note::Rotated),
            _ => {}
        }
    }

    /// Acts on the verdict on a register, a rotation or a join.
    fn conclude<O: Outside>(
        &mut self,
        by: Applicant,
        decision: Decision,
        parked: Option<Parked>,
        is_forgotten: bool,
        env: &mut Env<O>,
    ) {
        let Some(at) = self.position(by.socket) else { return };
        let outcome = decision.verdict.outcome;
        self.finish_rotation(at, by);
        self.seat_if_named(at, env);
        if outcome == Outcome::Seated && is_forgotten {
            // The store lost something meanwhile, perhaps this seat. The same request, sent again, puts it back.
            return;
        }
        let waiting = self.members[at].waiting.as_deref_mut();
        let Some(waiting) = waiting.filter(|waiting| waiting.request.applicant() == Some(by)) else { return };
        if outcome == Outcome::Unsure && waiting.check != Check::Unanswered {
            waiting.needs_pong = decision.verdict.awaits_first_rotation;
            return self.begin_check(at, env);
        }
        let is_join = matches!(waiting.request, Request::Join { .. });
        self.members[at].waiting = None;

        let out = &mut *env.out;
        if let Some(entry) = parked {
            self.park(at, entry, out);
        }
        match Refusal::by_store(decision, is_join) {
            Some(refusal) => self.refuse(at, refusal, out),
            None if outcome == Outcome::Standby => self.confirm_registration(at, out),
            None if matches!(outcome, Outcome::Seated | Outcome::Replaced) => {
                if !is_join && self.members[at].seating.is_none() {
                    // It had the seat, though this node heard of its successor first.
                    self.confirm_registration(at, out);
                }
                self.close_unseated(at, if is_join { Role::Ios } else { Role::Mac }, env);
            }
            None => self.dismiss(at, Close::Undecided, out),
        }
    }

    /// Refuses a register that never reached the room's script, if its socket still waits.
    fn turn_away(&mut self, by: Option<Applicant>, refusal: Refusal, out: &mut impl Outside) {
        if let Some(at) = by.and_then(|by| self.position(by.socket))
            && self.members[at].waiting.take_if(|waiting| waiting.request.applicant() == by).is_some()
        {
            self.refuse(at, refusal, out);
        }
    }
}

/// When the seat was last taken, or its room erased.
fn seated_since(state: &RoomState, role: Role) -> Timestamp {
    state.seat(role).map_or(state.erased, |seat| seat.since)
}
