//! A Mac's latest meeting with a phone: whom it met, and whether it hung up on that phone.

use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, KeyText, PeerKeys, Role};
use tofu_relay_store::Seat;
use tofu_relay_store::rooms::HangUp;

/// A Mac challenges a phone or hangs up on it at once. This allows for a slow round trip.
const STRAIGHT_AFTER: Duration = Duration::from_secs(2);

/// How far the two ends have come since the Mac last met a phone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Exchange {
    #[default]
    Nothing,
    Challenged,
    Answered,
    Talking,
}

impl Exchange {
    #[inline]
    pub fn count_payload(&mut self, from: Role) {
        *self = match (*self, from) {
            (Self::Nothing, Role::Mac) => Self::Challenged,
            (_, Role::Mac) => Self::Talking,
            (Self::Challenged, Role::Ios) => Self::Answered,
            (unchanged, Role::Ios) => unchanged,
        };
    }
}

/// One `peer_joined` that a Mac was sent.
pub(super) struct Meeting {
    /// A digest, because every paired room holds one.
    socket_and_keys: Digest,
    public_key: KeyText,
    at: Instant,
    /// The Mac's socket had sent this public key a payload before this meeting.
    follows_payload: bool,
    was_hung_up_on: bool,
}

impl Meeting {
    /// `last` is the same socket's meeting before this one, and `exchange` what came of it.
    pub fn new(phone: &Seat, keys: &PeerKeys, last: Option<&Self>, exchange: Exchange, now: Instant) -> Self {
        let packed = rmp_serde::to_vec_named(&(phone.node, phone.socket, keys)).expect("plain data packs into a Vec");
        let last = last.filter(|last| last.public_key == keys.public_key);
        Self {
            socket_and_keys: Digest::of(&packed),
            public_key: keys.public_key.clone(),
            at: now,
            follows_payload: last.is_some_and(|last| exchange != Exchange::Nothing || last.follows_payload),
            was_hung_up_on: false,
        }
    }

    /// Whether both are with the same socket and the same keys.
    pub fn repeats(&self, last: &Self) -> bool {
        self.socket_and_keys == last.socket_and_keys
    }

    /// The Mac has ended its socket. It does so on a phone that it does not know, or that fails its challenge.
    pub fn end(&mut self, exchange: Exchange, now: Instant) {
        self.was_hung_up_on =
            matches!(exchange, Exchange::Nothing | Exchange::Answered) && now <= self.at + STRAIGHT_AFTER;
    }

    pub fn hang_up(&self) -> Option<HangUp> {
        self.was_hung_up_on.then(|| HangUp::new(self.public_key.clone(), self.follows_payload))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Role::{Ios, Mac};
    use tofu_relay_store::{NodeId, SocketId, Timestamp};

    fn meet(phone: &str, last: Option<&Meeting>, exchange: Exchange, now: Instant) -> Meeting {
        let keys = PeerKeys { public_key: phone.parse().unwrap(), session_nonce: None, ephemeral_key: None };
        let (at, node, socket, earlier) = (Timestamp(1), NodeId(1), SocketId(1), Vec::new());
        let seat = Seat {
            at,
            node,
            socket,
            since: at,
            sequence: 1,
            keys: None,
            left: None,
            key_id: None,
            address: None,
            fingerprint: None,
            earlier,
            unread: false,
            grace_until: None,
            vouched: None,
        };
        Meeting::new(&seat, &keys, last, exchange, now)
    }

    #[test]
    fn a_mac_hangs_up_within_two_seconds_and_before_its_challenge_or_just_after_the_answer() {
        let now = Instant::now();
        for (millis, senders, is_hang_up) in [
            (2000, &[][..], true),
            (2001, &[], false),
            (0, &[Ios], true),
            (0, &[Mac], false),
            (0, &[Ios, Mac], false),
            (0, &[Mac, Ios], true),
            (0, &[Mac, Ios, Ios], true),
            (2001, &[Mac, Ios], false),
            (0, &[Mac, Mac, Ios], false),
            (0, &[Mac, Ios, Mac], false),
        ] {
            let (mut meeting, mut exchange) = (meet("phone", None, Exchange::Nothing, now), Exchange::Nothing);
            senders.iter().for_each(|from| exchange.count_payload(*from));
            meeting.end(exchange, now + Duration::from_millis(millis));
            assert_eq!(meeting.hang_up().is_some(), is_hang_up, "{millis} ms, {senders:?}");
        }
    }

    #[test]
    fn only_a_payload_to_the_same_phone_starts_the_count_again() {
        let now = Instant::now();
        for (challenged, follows_payload) in [("phone", true), ("another phone", false)] {
            let first = meet(challenged, None, Exchange::Nothing, now);
            let mut second = meet("phone", Some(&first), Exchange::Challenged, now);
            second.end(Exchange::Nothing, now);
            assert_eq!(second.hang_up(), Some(HangUp::new("phone".parse().unwrap(), follows_payload)));
        }
    }
}
