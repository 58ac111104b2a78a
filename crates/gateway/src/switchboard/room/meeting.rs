//! A Mac's latest meeting with a phone: whom it met, and whether it hung up on that phone.

use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, KeyText, PeerKeys};
use tofu_relay_store::Seat;
use tofu_relay_store::rooms::HangUp;

/// A Mac challenges a phone or hangs up on it at once. This allows for a slow round trip.
const STRAIGHT_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Meetings {
    /// Only a Mac has one.
    latest: Option<Box<Meeting>>,
    pub has_sent_since: bool,
}

/// One `peer_joined` that a Mac was sent.
struct Meeting {
    /// A digest, because every paired room holds one.
    socket_and_keys: Digest,
    public_key: KeyText,
    at: Instant,
    /// The Mac's socket had sent this public key a payload before this meeting.
    follows_payload: bool,
    was_hung_up_on: bool,
}

impl Meetings {
    /// Returns whether the Mac last met another socket, or other keys.
    pub fn meet(&mut self, phone: &Seat, keys: &PeerKeys, now: Instant) -> bool {
        let packed = rmp_serde::to_vec_named(&(phone.node, phone.socket, keys)).expect("plain data packs into a Vec");
        let (last, socket_and_keys) = (self.latest.take(), Digest::of(&packed));
        let has_sent = std::mem::take(&mut self.has_sent_since);
        self.latest = Some(Box::new(Meeting {
            socket_and_keys,
            public_key: keys.public_key.clone(),
            at: now,
            follows_payload: last
                .as_ref()
                .is_some_and(|last| last.public_key == keys.public_key && (has_sent || last.follows_payload)),
            was_hung_up_on: false,
        }));
        last.is_some_and(|last| last.socket_and_keys != socket_and_keys)
    }

    pub fn hear_close_frame(&mut self, now: Instant) {
        if let Self { latest: Some(meeting), has_sent_since: false } = self {
            meeting.was_hung_up_on = now <= meeting.at + STRAIGHT_AFTER;
        }
    }

    pub fn hang_up(&self) -> Option<HangUp> {
        let meeting = self.latest.as_ref().filter(|meeting| meeting.was_hung_up_on)?;
        Some(HangUp::new(meeting.public_key.clone(), meeting.follows_payload))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tofu_relay_store::{NodeId, SocketId, Timestamp};

    fn meet(mac: &mut Meetings, phone: &str, now: Instant) {
        let keys = PeerKeys { public_key: phone.parse().unwrap(), session_nonce: None, ephemeral_key: None };
        let (at, node, socket) = (Timestamp(1), NodeId(1), SocketId(1));
        let seat = Seat { at, node, socket, since: at, turn: 1, keys: None, left: None, earlier: Vec::new() };
        mac.meet(&seat, &keys, now);
    }

    #[test]
    fn a_late_close_is_no_hang_up() {
        let now = Instant::now();
        for (millis, is_hang_up) in [(2000, true), (2001, false)] {
            let mut mac = Meetings::default();
            meet(&mut mac, "phone", now);
            mac.hear_close_frame(now + Duration::from_millis(millis));
            assert_eq!(mac.hang_up().is_some(), is_hang_up);
        }
    }

    #[test]
    fn only_a_payload_to_the_same_phone_starts_the_count_again() {
        let now = Instant::now();
        for (challenged, follows_payload) in [("phone", true), ("another phone", false)] {
            let mut mac = Meetings::default();
            meet(&mut mac, challenged, now);
            mac.has_sent_since = true;
            meet(&mut mac, "phone", now);
            mac.hear_close_frame(now);
            assert_eq!(mac.hang_up(), Some(HangUp::new("phone".parse().unwrap(), follows_payload)));
        }
    }
}
