//! What a refused client is told, and how soon.

use super::Room;
use crate::{Decision, Note, Outside};
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, ErrorCode, ServerMessage};
use tofu_relay_store::rooms::Outcome;

/// A Mac resets its backoff at every upgrade, so only a late answer slows it. After this many refusals in a minute,
/// each further one takes a second longer.
const PROMPT_REFUSALS: u32 = 4;
/// The Mac gives up after 10 s.
const LONGEST_DELAY: Duration = Duration::from_secs(5);

const STILL_REFUSED: &str = "This room secret and key are still refused. Run `termonmac service restart`. \
    If that does not end it, ask the relay's operator to run `tofu-relay room forget` for this room.";

pub(super) struct Refusal {
    /// For the audit log and the metric.
    note: Note,
    error: Option<ServerMessage>,
    close: Option<Close>,
    /// How often the store has refused the same register in the last minute, on any node.
    times: u32,
}

pub(super) struct DelayedRefusal {
    refusal: Refusal,
    due: Instant,
}

impl Refusal {
    pub const GUEST: Self =
        Self { note: Note::Refused("guest"), error: None, close: Some(Close::GuestMayNotRegister), times: 0 };
    pub const UNWANTED_PHONE: Self = Self::of_phone("unwanted_phone", Close::UnwantedPhone);

    const fn of_phone(reason: &'static str, close: Close) -> Self {
        Self { note: Note::RefusedByRoom(reason), error: None, close: Some(close), times: 0 }
    }

    pub fn new(reason: &'static str, code: ErrorCode, text: impl Into<String>, close: Option<Close>) -> Self {
        Self { note: Note::Refused(reason), error: Some(ServerMessage::error(code, text)), close, times: 0 }
    }

    pub fn room_limit() -> Self {
        Self::new("room_limit", ErrorCode::RoomLimit, "This account is at its room limit", Some(Close::RoomLimit))
    }

    pub fn counted(self, times: u32) -> Self {
        Self { times, ..self }
    }

    /// `None` if the store did not refuse.
    pub fn by_store(Decision { verdict, mac_email, ios_email, .. }: Decision, is_join: bool) -> Option<Self> {
        let join_refused = Some(Close::JoinRefused);
        let (reason, code, text, close) = match verdict.outcome {
            Outcome::Seated
            | Outcome::Standby
            | Outcome::Replaced
            | Outcome::Late
            | Outcome::Unlogged
            | Outcome::Unsure
            | Outcome::Done
            | Outcome::TooManyBlocks
            | Outcome::InUse => {
                return None;
            }
            Outcome::UnwantedPhone => return Some(Self::UNWANTED_PHONE),
            Outcome::BlockedPhone => return Some(Self::of_phone("blocked_phone", Close::BlockedPhone)),
            Outcome::UnknownPhone => return Some(Self::of_phone("unknown_phone", Close::UnknownPhone)),
            Outcome::RoomNotFound => {
                return Some(Self::new("room_not_found", ErrorCode::RoomNotFound, "Room not found", None));
            }
            Outcome::SecretMismatch | Outcome::KeyMismatch if verdict.repeated => {
                ("still_refused", ErrorCode::StillRefused, STILL_REFUSED, None)
            }
            Outcome::SecretMismatch => ("secret_mismatch", ErrorCode::AuthFailed, "Room secret mismatch", None),
            Outcome::KeyMismatch => ("key_mismatch", ErrorCode::AuthFailed, "Mac identity key mismatch", None),
            Outcome::AccountMismatch => {
                let close = if is_join { Close::JoinAccountMismatch } else { Close::RegisterAccountMismatch };
                let text = "This room is owned by a different account.";
                ("account_mismatch", ErrorCode::AccountMismatch, text, Some(close))
            }
            Outcome::TokenUsed => ("token_used", ErrorCode::AuthFailed, "Pairing token already used", join_refused),
            Outcome::TokenExpired => ("token_expired", ErrorCode::AuthFailed, "Pairing token expired", join_refused),
            Outcome::BadCredential => {
                ("bad_credential", ErrorCode::AuthFailed, "Invalid room secret or pairing token", join_refused)
            }
        };
        let error = ServerMessage::Error { code, message: text.into(), mac_email, ios_email };
        Some(Self { note: Note::RefusedByRoom(reason), error: Some(error), close, times: verdict.times_refused })
    }
}

impl Room {
    /// Only this socket waits, unread. A seated one never does, because a rotation may be behind this message.
    pub(super) fn refuse(&mut self, at: usize, refusal: Refusal, out: &mut impl Outside) {
        self.note(at, refusal.note, out);
        let (member, delay) = (&mut self.members[at], delay_of_refusal(refusal.times));
        if delay.is_zero() || member.seating.is_some() {
            return self.send_refusal(at, refusal, out);
        }
        member.delayed_refusal = Some(Box::new(DelayedRefusal { refusal, due: out.now() + delay }));
        member.paused = true;
    }

    pub(super) fn send_refusal_if_due(&mut self, at: usize, out: &mut impl Outside) {
        if let Some(delayed) = self.members[at].delayed_refusal.take_if(|delayed| delayed.due <= out.now()) {
            self.send_refusal(at, delayed.refusal, out);
        }
    }

    fn send_refusal(&mut self, at: usize, Refusal { error, close, .. }: Refusal, out: &mut impl Outside) {
        if let Some(error) = error {
            self.tell(at, &error, out);
        }
        if self.members[at].parked.is_some() {
            return self.confirm_registration(at, out);
        }
        let is_one_too_many = self.members[at].count_refusal(out.now());
        if let Some(close) = close.or(is_one_too_many.then_some(Close::TooManyRefusals)) {
            self.dismiss(at, close, out);
        }
    }
}

fn delay_of_refusal(times: u32) -> Duration {
    Duration::from_secs(times.saturating_sub(PROMPT_REFUSALS).into()).min(LONGEST_DELAY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_grows_from_the_fifth_refusal_to_five_seconds() {
        assert_eq!([1, 4, 5, 6, 9, 10, u32::MAX].map(|times| delay_of_refusal(times).as_secs()), [0, 0, 1, 2, 5, 5, 5]);
    }
}
