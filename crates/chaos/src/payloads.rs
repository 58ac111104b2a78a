//! Numbered payloads, by which a receiver can tell whether any was lost, repeated, reordered or damaged.

use crate::tally::Counts;
use std::collections::BTreeSet;

/// What one socket knows of the time since its last `peer_joined`.
#[derive(Default)]
pub struct Session {
    pub peer_nonce: Option<String>,
    sent: u64,
    pub last_received: Option<u64>,
    has_heard_opening: bool,
    skipped: BTreeSet<u64>,
}

impl Session {
    pub fn with(peer_nonce: Option<String>) -> Self {
        Self { peer_nonce, ..Self::default() }
    }

    /// A payload holds its number, the socket that it is meant for, and its place since the sender met that socket.
    pub fn payload(&mut self, number: u64, to: &str, padding: usize) -> String {
        self.sent += 1;
        format!("{number} {to} {} {padding} {}", self.sent, "x".repeat(padding))
    }

    /// `highest` is the highest number that any socket of this end has received.
    pub fn check(&mut self, payload: &str, own_nonce: &str, highest: &mut u64, counts: &mut Counts) {
        let parsed = || {
            let [number, to, place, len, padding] = payload.splitn(5, ' ').collect::<Vec<_>>()[..] else { return None };
            (len.parse() == Ok(padding.len())).then_some((number.parse::<u64>().ok()?, to, place.parse::<u64>().ok()?))
        };
        let Some((number, to, place)) = parsed().filter(|_| self.peer_nonce.is_some()) else {
            return counts.damaged += 1;
        };
        if self.skipped.remove(&number) {
            (counts.reordered, counts.lost_silently) = (counts.reordered + 1, counts.lost_silently - 1);
        } else if number <= *highest {
            return counts.repeated += 1;
        } else {
            let is_opening = to == own_nonce && !std::mem::replace(&mut self.has_heard_opening, true);
            let due = self.last_received.map_or(if is_opening { number + 1 - place } else { number }, |last| last + 1);
            counts.lost_silently += number - due;
            self.skipped.extend(due..number);
            (self.last_received, *highest) = (Some(number), number);
        }
        counts.delivered += 1;
    }
}
