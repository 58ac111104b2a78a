//! What all ends have counted.

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Default)]
pub struct Tally(pub Mutex<Counts>);

#[derive(Default)]
pub struct Counts {
    pub sent: u64,
    pub delivered: u64,
    pub lost_silently: u64,
    pub repeated: u64,
    pub reordered: u64,
    pub damaged: u64,
    pub false_401: u64,
    pub false_auth_failed: u64,
    /// A node took a slow store for a lost one.
    pub false_outages: u64,
    /// A Mac met another phone without a `peer_disconnected` first.
    pub unannounced_phones: u64,
    pub never_introduced: u64,
    pub never_closed: u64,
    /// A Mac met a phone before it could have stopped its output to the last one.
    pub hasty_phones: u64,
    pub rotations: u64,
    pub pairings: u64,
    /// The runner cut the Mac's socket in place of sending its rotation.
    pub rotations_lost: u64,
    /// The phone's socket ended between its spending the token and the Mac's rotation.
    pub pairings_interrupted: u64,
    /// A phone was refused for what its Mac had sent on a socket that was then lost, before that Mac was back.
    pub phones_before_their_macs: u64,
    pub pairings_lost: u64,
    pub pairings_stuck: u64,
    pub token_joins: u64,
    /// A join spent the token, and its socket ended before the phone was told.
    pub tokens_spent_unseen: u64,
    pub good_tokens_refused: u64,
    pub spent_tokens_refused: u64,
    /// Seated a second phone, after a loss of data.
    pub spent_tokens_forgotten: u64,
    pub spent_tokens_accepted: u64,
    pub bystander_noticed: u64,
    /// A bystander's, there and back.
    pub slowest_keystroke: Duration,
    /// By close code. 1006 is a connection that ended without one.
    closes: BTreeMap<u16, u64>,
    close_descriptions: Vec<String>,
    needless_closes: u64,
}

impl Tally {
    pub fn closes(&self) -> u64 {
        self.0.lock().closes.values().sum()
    }

    pub fn count_close(&self, code: u16, description: String) {
        let mut counts = self.0.lock();
        *counts.closes.entry(code).or_default() += 1;
        counts.close_descriptions.push(description);
    }

    /// Counts and prints the latest `count` closes.
    pub fn count_needless_closes(&self, count: u64) {
        let mut counts = self.0.lock();
        counts.needless_closes += count;
        counts.close_descriptions.iter().rev().take(count as usize).for_each(|it| println!("{it}"));
    }

    /// Fails if any promise was broken.
    pub fn report(&self) -> Result<()> {
        let counts = self.0.lock();
        let with_notice = counts.sent.saturating_sub(counts.delivered + counts.lost_silently);
        let figures = [
            ("sent", counts.sent),
            ("delivered", counts.delivered),
            ("undelivered, with notice", with_notice),
            ("rotations and offers", counts.rotations),
            ("first pairings", counts.pairings),
            ("rotations lost on purpose", counts.rotations_lost),
            ("pairings interrupted", counts.pairings_interrupted),
            ("phones before their Macs", counts.phones_before_their_macs),
            ("joins by token", counts.token_joins),
            ("tokens spent unseen", counts.tokens_spent_unseen),
            ("spent tokens refused", counts.spent_tokens_refused),
            ("spent tokens forgotten", counts.spent_tokens_forgotten),
            ("bystander's slowest, ms", counts.slowest_keystroke.as_millis() as u64),
        ];
        let faults = [
            ("lost without notice", counts.lost_silently),
            ("repeated", counts.repeated),
            ("reordered", counts.reordered),
            ("damaged", counts.damaged),
            ("false 401", counts.false_401),
            ("false AUTH_FAILED", counts.false_auth_failed),
            ("false outages", counts.false_outages),
            ("phone swapped unannounced", counts.unannounced_phones),
            ("phone swapped too soon", counts.hasty_phones),
            ("pairing lost", counts.pairings_lost),
            ("pairing stuck", counts.pairings_stuck),
            ("never introduced", counts.never_introduced),
            ("replaced, never closed", counts.never_closed),
            ("good token refused", counts.good_tokens_refused),
            ("spent token accepted", counts.spent_tokens_accepted),
            ("closed needlessly", counts.needless_closes),
            ("noticed by a bystander", counts.bystander_noticed),
        ];
        figures.iter().chain(&faults).for_each(|(name, count)| println!("{name:<26}{count:>10}"));
        println!("closes by code: {:?}", counts.closes);
        ensure!(counts.delivered > 0 && faults.iter().all(|(_, count)| *count == 0), "a promise was broken");
        Ok(())
    }
}
