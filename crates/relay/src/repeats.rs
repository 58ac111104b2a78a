//! Audit lines that a client can cause in a loop. The first is logged at once, and its repeats as one line a minute.

use crate::audit;
use parking_lot::Mutex;
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Role, RoomId};
use tofu_relay_store::AccountId;
use tracing::field::display;

const WINDOW: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this many different lines, a new one is logged each time.
const MOST_LINES: usize = 4096;

/// A line's fields. Two lines are the same if all of them are.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Repeatable {
    event: &'static str,
    room: Option<RoomId>,
    account: Option<AccountId>,
    address: Option<IpAddr>,
    reason: Option<Cow<'static, str>>,
    role: Option<&'static str>,
}

impl Repeatable {
    pub fn refusal(
        room: Option<&RoomId>,
        account: Option<AccountId>,
        address: Option<IpAddr>,
        reason: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self { event: "refusal", room: room.cloned(), account, address, reason: Some(reason.into()), role: None }
    }

    pub fn replacement(room: &RoomId, account: Option<AccountId>, address: Option<IpAddr>, role: Role) -> Self {
        Self {
            event: "replacement",
            room: Some(room.clone()),
            account,
            address,
            reason: None,
            role: Some(role.as_str()),
        }
    }

    pub fn parking(room: &RoomId, account: Option<AccountId>, address: Option<IpAddr>) -> Self {
        Self { event: "parking", room: Some(room.clone()), account, address, reason: None, role: None }
    }

    fn log(&self, repeats: Option<u32>) {
        let (room, account, address) =
            (self.room.as_ref().map(display), self.account.map(display), self.address.map(display));
        let (reason, role) = (self.reason.as_deref(), self.role.map(display));
        audit!(self.event, room, account, address, reason, role, repeats);
    }
}

#[derive(Default)]
pub struct Repeats(Mutex<HashMap<Repeatable, Count>>);

struct Count {
    logged_at: Instant,
    unlogged: u32,
}

impl Repeats {
    /// Logs the line, or counts it. Returns whether it was logged.
    pub fn log(&self, line: Repeatable) -> bool {
        let mut counts = self.0.lock();
        if let Some(count) = counts.get_mut(&line) {
            count.unlogged = count.unlogged.saturating_add(1);
            return false;
        }
        if counts.len() < MOST_LINES {
            counts.insert(line.clone(), Count { logged_at: Instant::now(), unlogged: 0 });
        }
        drop(counts);
        line.log(None);
        true
    }

    /// The refusals of the last minute or two that name an account, in order: reason, account and one of the rooms.
    pub fn refusals(&self) -> BTreeMap<(String, AccountId), Option<RoomId>> {
        let counts = self.0.lock();
        let entry = |line: &Repeatable| Some(((line.reason.as_ref()?.to_string(), line.account?), line.room.clone()));
        counts.keys().filter_map(entry).collect()
    }

    pub async fn keep_logging(&self) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.log_due(Instant::now());
        }
    }

    /// Logs every count, due or not.
    pub fn flush(&self) {
        self.log_due(Instant::now() + WINDOW);
    }

    fn log_due(&self, now: Instant) {
        self.take_due(now).into_iter().for_each(|(line, repeats)| line.log(Some(repeats)));
    }

    /// Forgets the lines that a whole window has not repeated.
    fn take_due(&self, now: Instant) -> Vec<(Repeatable, u32)> {
        let mut due = Vec::new();
        self.0.lock().retain(|line, count| {
            if now < count.logged_at + WINDOW {
                return true;
            }
            let repeats = mem::take(&mut count.unlogged);
            count.logged_at = now;
            due.extend((repeats > 0).then(|| (line.clone(), repeats)));
            repeats > 0
        });
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(number: usize) -> Repeatable {
        Repeatable::refusal(None, None, None, number.to_string())
    }

    #[test]
    fn repeats_are_due_once_a_minute_and_forgotten_after_a_quiet_one() {
        let repeats = Repeats::default();
        assert_eq!([0, 0, 1, 0].map(|number| repeats.log(line(number))), [true, false, true, false]);
        let now = Instant::now();
        assert!(repeats.take_due(now).is_empty());
        assert!(repeats.take_due(now + WINDOW) == [(line(0), 2)]);
        assert!(!repeats.log(line(0)));
        assert!(repeats.take_due(now + 2 * WINDOW) == [(line(0), 1)]);
        assert!(repeats.take_due(now + 3 * WINDOW).is_empty() && repeats.0.lock().is_empty());
    }

    #[test]
    fn a_full_table_keeps_its_lines_and_takes_no_more() {
        let repeats = Repeats::default();
        (0..=MOST_LINES).for_each(|number| assert!(repeats.log(line(number))));
        assert_eq!([0, MOST_LINES].map(|number| repeats.log(line(number))), [false, true]);
    }
}
