//! A Mac's connection that must stay open and answered, though it gets no seat.
//!
//! A Mac's connections share one session key, and each wipes it when its socket ends. So one that the relay closed, or
//! left without `room_registered`, would freeze the terminal of another. The store decides who is parked, and lists
//! them in the room. As with seats, the rest is derived from the room's state.

use super::member::Member;
use super::{Env, Room};
use crate::{Note, Outside};
use tofu_relay_protocol::{Close, Role};
use tofu_relay_store::Parked;
use tofu_relay_store::rooms::{Request, attempt_id};

impl Room {
    pub(super) fn park(&mut self, at: usize, entry: Parked, out: &mut impl Outside) {
        (self.members[at].parked, self.members[at].role) = (Some(Box::new(entry)), Some(Role::Mac));
        self.note(at, Note::Parked, out);
    }

    /// Closes each parked socket that could have the seat now, or whose node is no longer told of changes.
    pub(super) fn close_unparked(&mut self, out: &mut impl Outside) {
        let right_attempt = self.right_attempt();
        for at in 0..self.members.len() {
            // A close that overtook a delayed refusal would bring the socket back at once.
            let own = self.members[at].parked.as_deref().filter(|_| self.members[at].delayed_refusal.is_none());
            let Some(own) = own.filter(|own| own.since <= self.known.version()) else { continue };
            let could_sit = match own.standby {
                true => self.known.holder(Role::Mac).is_none(),
                false => right_attempt.as_ref() == Some(&own.attempt),
            };
            if self.known.erased >= own.since {
                self.dismiss(at, Close::RoomErased, out);
            } else if could_sit || !self.known.parked().iter().any(|entry| is_same_entry(entry, own)) {
                self.dismiss(at, Close::Unparked, out);
            }
        }
    }

    /// Whether this member holds the seat that a standby waits for.
    pub(super) fn is_watched(&self, member: &Member) -> bool {
        member.is_seated_mac() && member.departure.is_none() && self.successor().is_some()
    }

    /// Takes off the list an entry whose sockets have gone, or a standby that must take over from a silent holder.
    pub(super) fn unpark_request<O: Outside>(&self, env: &Env<O>) -> Option<Request> {
        let present = self.members.iter().filter(|member| member.departure.is_none());
        let has_gone = |entry: &&Parked| match entry.node == env.node {
            true => !present.clone().filter_map(|member| member.parked.as_deref()).any(|own| is_same_entry(entry, own)),
            false => self.has_lost(entry.node, entry.since, env),
        };
        let successor = present.clone().find(|member| member.is_silent()).and_then(|_| self.successor());
        let entry = successor.or_else(|| self.known.parked().iter().find(has_gone))?;
        Some(Request::Unpark { node: entry.node, since: entry.since, holder_is_silent: successor.is_some() })
    }

    /// A standby that could take the seat. One whose secret has been rotated would only wipe the session key.
    fn successor(&self) -> Option<&Parked> {
        let right_attempt = self.right_attempt()?;
        self.known.parked().iter().find(|entry| entry.standby && entry.attempt == right_attempt)
    }

    /// The id of the room's own secret and key, if anyone is parked.
    fn right_attempt(&self) -> Option<String> {
        let room = self.known.room.as_ref().filter(|_| !self.known.parked().is_empty())?;
        Some(attempt_id(&room.secret.digest, &room.pin))
    }
}

/// A later socket renews the entry that an earlier one made.
fn is_same_entry(a: &Parked, b: &Parked) -> bool {
    (a.node, a.standby, &a.attempt) == (b.node, b.standby, &b.attempt)
}
