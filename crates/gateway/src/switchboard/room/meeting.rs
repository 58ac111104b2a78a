//! A Mac's latest meeting with a phone: whom it met, and whether it hung up on that phone.

use super::Room;
use super::member::Member;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, KeyText, PeerKeys};
use tofu_relay_store::rooms::HangUp;
use tofu_relay_store::{Seat, SocketId};

/// A Mac challenges a phone or hangs up on it at once. This allows for a slow round trip.
const STRAIGHT_AFTER: Duration = Duration::from_secs(2);

/// One `peer_joined` that a Mac was sent.
pub(super) struct Meeting {
    /// A digest, because every paired room holds one.
    socket_and_keys: Digest,
    public_key: KeyText,
    at: Instant,
    /// The Mac's socket had sent a payload before this meeting.
    follows_payload: bool,
    was_hung_up_on: bool,
}

impl Member {
    /// Returns whether the Mac last met another socket, or other keys.
    pub fn meet(&mut self, phone: &Seat, keys: &PeerKeys, now: Instant) -> bool {
        let packed = rmp_serde::to_vec_named(&(phone.node, phone.socket, keys)).expect("plain data packs into a Vec");
        let (last, socket_and_keys) = (self.meeting.take(), Digest::of(&packed));
        let has_sent = std::mem::take(&mut self.has_sent_since_meeting);
        self.meeting = Some(Box::new(Meeting {
            socket_and_keys,
            public_key: keys.public_key.clone(),
            at: now,
            follows_payload: has_sent || last.as_ref().is_some_and(|last| last.follows_payload),
            was_hung_up_on: false,
        }));
        last.is_some_and(|last| last.socket_and_keys != socket_and_keys)
    }

    pub fn hang_up(&self) -> Option<HangUp> {
        let meeting = self.meeting.as_ref().filter(|meeting| meeting.was_hung_up_on)?;
        Some(HangUp::new(meeting.public_key.clone(), meeting.follows_payload))
    }
}

impl Room {
    pub fn hear_hang_up(&mut self, socket: SocketId, now: Instant) {
        if let Some(at) = self.position(socket)
            && let Member { departure: None, has_sent_since_meeting: false, meeting: Some(meeting), .. } =
                &mut self.members[at]
        {
            meeting.was_hung_up_on = now <= meeting.at + STRAIGHT_AFTER;
        }
    }
}
