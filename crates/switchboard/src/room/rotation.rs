//! A Mac's change of its room's secret, from when it is read until the store has it. A Mac sends it only once.

use super::{Env, Room};
use crate::Outside;
use tofu_relay_protocol::{KeyText, Register};
use tofu_relay_store::rooms::{Applicant, Request, TokenOffer};
use tofu_relay_store::{SocketId, Timestamp};

/// Rotations go before a leave, so a closed Mac could otherwise keep its seat by sending them.
const MOST_WHILE_CLOSING: u8 = 16;

/// One socket's rotations. The socket is read on while one is pending.
#[derive(Default)]
pub(super) struct Rotation {
    pending: Option<Box<Request>>,
    count_while_closing: u8,
}

impl Rotation {
    /// The latest one, until the store confirms it.
    pub fn pending(&self) -> Option<&Request> {
        self.pending.as_deref()
    }
}

impl Room {
    pub(super) fn rotate(&mut self, at: usize, register: Register) {
        let member = &mut self.members[at];
        // It stands in for a rotation that is not stored yet, so it carries that one's token on.
        let earlier_token = match member.rotation.pending() {
            Some(Request::Rotate { token, .. }) => *token,
            _ => None,
        };
        let (by, secret, token) =
            (member.next_request(), register.secret_hash.digest(), offer(&register).or(earlier_token));
        member.rotation.pending =
            Some(Box::new(Request::Rotate { by, public_key: register.keys.public_key, secret, token }));
    }

    /// Takes a rotation that crossed the relay's close. Anything else is dropped, since no refusal could reach it.
    pub fn rotate_while_closing<O: Outside>(&mut self, from: SocketId, register: Register, env: &mut Env<O>) {
        if let Some(at) = self.position(from)
            && self.members[at].is_latest_mac(&self.known, env.node)
            && register.room_id == self.id
            && self.is_pinned_key(&register.keys.public_key)
            && self.members[at].rotation.count_while_closing < MOST_WHILE_CLOSING
        {
            self.members[at].rotation.count_while_closing += 1;
            self.rotate(at, register);
        }
    }

    /// The store has decided the request `decided`. A later rotation stays pending.
    pub(super) fn finish_rotation(&mut self, at: usize, decided: Applicant) {
        let is_decided = |request: &mut Box<Request>| matches!(**request, Request::Rotate { by, .. } if by == decided);
        self.members[at].rotation.pending.take_if(is_decided);
    }

    pub fn has_unstored_rotation(&self) -> bool {
        self.members.iter().any(|member| member.rotation.pending().is_some())
    }

    pub(super) fn is_pinned_key(&self, key: &KeyText) -> bool {
        self.known.room.as_ref().is_none_or(|room| room.pin == *key)
    }
}

/// The pairing token that a `register_room` brings.
pub(super) fn offer(register: &Register) -> Option<TokenOffer> {
    let expires = register.pairing_token_expires_at.map(Timestamp::from_unix_seconds);
    register.pairing_token_hash.map(|hash| TokenOffer { digest: hash.digest(), expires })
}
