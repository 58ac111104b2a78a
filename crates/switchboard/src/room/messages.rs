//! What a client's message does.

use super::barrier::Check;
use super::member::{Peer, Seating, Waiting};
use super::refusals::Refusal;
use super::rotation::offer;
use super::{Env, Room};
use crate::link::WINDOW_BYTES;
use crate::{Handled, Outside, Path};
use std::time::Duration;
use tofu_relay_protocol::{
    AccountMatch, ErrorCode, Inbound, Invalid, Join, MAX_DELIVERED_BATCH_BYTES, Register, Role, RoomId, ServerMessage,
    split_batch,
};
use tofu_relay_store::SocketId;
use tofu_relay_store::rooms::{Joiner, Request};

/// How long the store has to decide a register or a join. The Mac gives up after 10 s.
const DECISION_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a heartbeat from a socket without a seat waits for a fresh look at the room.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(200);

impl Room {
    /// Forwards a payload, if this socket has a peer. Otherwise [`receive`](Self::receive) must refuse it.
    #[inline]
    pub fn forward(&mut self, from: SocketId, is_batch: bool, text: &[u8], out: &mut impl Outside) -> Option<Handled> {
        let at = self.position(from)?;
        let &Seating { role, peer: Some(peer), .. } = self.members[at].seating.as_ref()? else { return None };
        if is_batch && text.len() > MAX_DELIVERED_BATCH_BYTES {
            for part in split_batch(text, MAX_DELIVERED_BATCH_BYTES).ok()? {
                self.pass_on(peer, &part, out);
            }
        } else {
            self.pass_on(peer, text, out);
        }
        let pause = self.is_congested(peer, out);
        self.members[at].paused = pause;
        self.exchange.count_payload(role);
        let path = if matches!(peer, Peer::Local(_)) { Path::Local } else { Path::Remote };
        Some(Handled { forwarded: Some(path), pause })
    }

    #[inline]
    fn pass_on(&mut self, peer: Peer, text: &[u8], out: &mut impl Outside) {
        match (peer, &mut self.remote) {
            (Peer::Local(socket), _) => out.forward(socket, text),
            (Peer::Remote, Some(remote)) => remote.link.push(text, out.now()),
            (Peer::Remote, None) => debug_assert!(false, "a remote peer has a link"),
        }
    }

    #[inline]
    pub(super) fn is_congested(&self, peer: Peer, out: &impl Outside) -> bool {
        match peer {
            Peer::Local(socket) => out.backlog(socket) >= WINDOW_BYTES,
            Peer::Remote => self.remote.as_ref().is_some_and(|remote| remote.link.is_full()),
        }
    }

    /// Any message but a payload that has somewhere to go.
    pub fn receive<O: Outside>(&mut self, from: SocketId, message: Result<Inbound, Invalid>, env: &mut Env<O>) -> bool {
        let Some(at) = self.position(from) else { return false };
        let out = &mut *env.out;
        match message {
            Ok(Inbound::Heartbeat) if self.is_kept_current() || self.calls.has_fresh_state(out.now()) => {
                self.answer_heartbeat(at, env);
            }
            Ok(Inbound::Heartbeat) => self.wait_for(at, Request::Sync, HEARTBEAT_TIMEOUT, out),
            _ if self.members[at].parked.is_some() => {}
            Ok(Inbound::Relay | Inbound::RelayBatch) if self.members[at].seating.is_some() => {
                if self.members[at].is_seated_mac() {
                    self.exchange.count_payload(Role::Mac);
                }
                self.tell(at, &ServerMessage::error(ErrorCode::NoPeer, "The other seat is empty"), out);
            }
            Ok(Inbound::Relay | Inbound::RelayBatch) => {
                let text = "Register or join the room first";
                self.refuse(at, Refusal::new("not_in_room", ErrorCode::NotInRoom, text, None), out);
            }
            Ok(Inbound::Register(register)) => self.register(at, *register, out),
            Ok(Inbound::Join(join)) => self.join(at, *join, out),
            Err(invalid) => self.refuse_as_invalid(at, invalid.to_string(), out),
        }
        self.members[at].paused
    }

    fn register(&mut self, at: usize, register: Register, out: &mut impl Outside) {
        if !self.accepts(at, Role::Mac, &register.room_id, out) {
            return;
        }
        let is_seated = self.members[at].seating.is_some();
        if is_seated && self.is_pinned_key(&register.keys.public_key) {
            return self.rotate(at, register);
        }
        let (by, secret, token) = (self.members[at].next_request(), register.secret_hash.digest(), offer(&register));
        let request = if is_seated {
            // It will be refused, but the store keeps the count of refusals.
            Request::Rotate { by, public_key: register.keys.public_key, secret, token }
        } else {
            Request::Register { by, keys: register.keys, secret, token }
        };
        self.wait_for(at, request, DECISION_TIMEOUT, out);
    }

    fn join(&mut self, at: usize, join: Join, out: &mut impl Outside) {
        if !self.accepts(at, Role::Ios, &join.room_id, out) {
            return;
        }
        let member = &mut self.members[at];
        let [secret, token] = [join.secret_hash, join.pairing_token_hash].map(|hash| Some(hash?.digest()));
        let joiner = match member.seating.as_ref().map(|seating| seating.credentials) {
            None => Joiner::Newcomer,
            Some([first, _]) if secret.is_some() && first == secret => Joiner::Proven,
            Some([_, first]) if token.is_some() && first == token => Joiner::Proven,
            Some(_) => Joiner::Seated,
        };
        let request = Request::Join { by: member.next_request(), keys: join.keys, secret, token, joiner };
        self.wait_for(at, request, DECISION_TIMEOUT, out);
        self.probe_link();
    }

    fn accepts(&mut self, at: usize, role: Role, room_id: &RoomId, out: &mut impl Outside) -> bool {
        let fault = match self.members[at].role {
            Some(Role::Ios) if role == Role::Mac => "A socket with the role ios cannot send register_room",
            Some(Role::Mac) if role == Role::Ios => "A socket with the role mac cannot send join_room",
            _ if *room_id != self.id => "The field `room_id` differs from the room_id in the URL",
            _ => return true,
        };
        self.refuse_as_invalid(at, fault.to_owned(), out);
        false
    }

    fn wait_for(&mut self, at: usize, request: Request, timeout: Duration, out: &impl Outside) {
        self.members[at].waiting = Some(Box::new(Waiting {
            request,
            deadline: out.now() + timeout,
            check: Check::NotBegun,
            needs_pong: false,
        }));
        self.members[at].paused = true;
    }

    pub(super) fn answer_heartbeat<O: Outside>(&self, at: usize, env: &mut Env<O>) {
        let member = &self.members[at];
        let (mac_connected, is_stranger) = match &member.seating {
            // A phone must not hear that its Mac has left before it has all that the Mac sent.
            Some(seating) => {
                (seating.role == Role::Mac || seating.peer.is_some() || env.out.holds_back(member.socket), false)
            }
            None => {
                let is_stranger = member.account.zip(self.known.owner()).is_some_and(|(ours, owner)| ours != owner);
                let has_mac = self.known.holder(Role::Mac).is_some_and(|seat| self.absence(seat, env).is_none());
                (has_mac && !is_stranger, is_stranger)
            }
        };
        let account_match = is_stranger.then_some(AccountMatch::Mismatch);
        let answer = ServerMessage::HeartbeatAck { mac_connected, account_match };
        env.out.tell_ahead(member.socket, answer.to_json().as_bytes());
    }

    fn refuse_as_invalid(&mut self, at: usize, cause: String, out: &mut impl Outside) {
        self.refuse(at, Refusal::new("invalid_message", ErrorCode::InvalidMessage, cause, None), out);
    }
}
