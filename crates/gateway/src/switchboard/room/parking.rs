//! A Mac's connection that must stay open and answered, though it gets no seat.
//!
//! A Mac's connections share one session key, and each wipes it when its socket ends. So one that the relay closed, or
//! left without `room_registered`, would freeze the terminal of another. The store decides who is parked, and lists
//! them in the room. As with seats, the rest is derived from the room's state.

use super::member::Member;
use super::{Env, Room};
use crate::switchboard::{Note, Outside};
use tofu_relay_protocol::{Close, Role};
use tofu_relay_store::Parked;
use tofu_relay_store::rooms::{Request, attempt_id};

impl Room {
    pub(super) fn park(&mut self, at: usize, entry: Parked, out: &mut impl Outside) {
        (self.members[at].parked, self.members[at].role) = (Some(Box::new(entry)), Some(Role::Mac));
        self.note(at, Note::Parked, out);
    }

    /// Closes a parked socket that could have the seat now, or whose node is no longer told of changes.
    pub(super) fn close_if_unparked(&mut self, at: usize, out: &mut impl Outside) {
        let Some(own) = self.members[at].parked.as_deref().filter(|own| own.since <= self.known.version()) else {
            return;
        };
        let could_sit = match &self.known.room {
            _ if own.standby => self.known.holder(Role::Mac).is_none(),
            room => room.as_ref().is_none_or(|room| attempt_id(&room.secret.digest, &room.pin) == own.attempt),
        };
        if self.known.erased >= own.since {
            self.dismiss(at, Close::RoomErased, out);
        } else if could_sit || !self.known.parked().iter().any(|entry| is_same_entry(entry, own)) {
            self.dismiss(at, Close::Unparked, out);
        }
    }

    /// Whether this member holds the seat that a standby waits for.
    pub(super) fn is_watched(&self, member: &Member) -> bool {
        member.is_seated_mac() && member.departure.is_none() && self.known.parked().iter().any(|entry| entry.standby)
    }

    /// Takes off the list an entry whose sockets have gone, or a standby that must take over from a silent holder.
    pub(super) fn unpark_request<O: Outside>(&self, env: &Env<O>) -> Option<Request> {
        let present = self.members.iter().filter(|member| member.departure.is_none());
        let is_due = |entry: &&Parked| {
            let has_sockets = if entry.node == env.node {
                present.clone().filter_map(|member| member.parked.as_deref()).any(|own| is_same_entry(entry, own))
            } else {
                !self.has_lost(entry.node, entry.since, env)
            };
            !has_sockets || (entry.standby && present.clone().any(Member::is_silent))
        };
        let entry = self.known.parked().iter().find(is_due)?;
        Some(Request::Unpark { node: entry.node, since: entry.since })
    }
}

/// A later socket renews the entry that an earlier one made.
fn is_same_entry(a: &Parked, b: &Parked) -> bool {
    (a.node, a.standby, &a.attempt) == (b.node, b.standby, &b.attempt)
}
