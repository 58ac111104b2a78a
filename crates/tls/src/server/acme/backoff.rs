//! When a failed order may be repeated. No I/O.
//!
//! Let's Encrypt allows an account five failed validations of a name, and one more every 12 minutes. It suspends the
//! name after 1,152 in a row, of which it forgives one a day.

use crate::server::certificate::date;
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime};

/// A token bucket inside Let's Encrypt's. It holds however often the relay is restarted or told to try again.
const BURST: u32 = 5;
const REFILL: Duration = Duration::from_secs(15 * 60);
/// The pauses in seconds, of which the last repeats.
const AFTER_REFUSAL: &[u64] = &[15, 60, 300, 900, 3600, 7200, 14_400, 28_800, 86_400];
const AFTER_OUTAGE: &[u64] = &[5, 15, 60, 300, 900];

/// What is stored outlives a restart. The pause does not, because whoever restarts has often just mended the cause.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Backoff {
    cause: Option<String>,
    refusals: usize,
    /// When the bucket is full again.
    refilled: Option<SystemTime>,
    /// What the authority asked for.
    retry_after: Option<SystemTime>,
    #[serde(skip)]
    outages: usize,
    #[serde(skip)]
    paused_until: Option<SystemTime>,
}

impl Backoff {
    pub fn next_try(&self) -> SystemTime {
        let has_token = self.refilled.and_then(|at| at.checked_sub(REFILL * (BURST - 1)));
        has_token.max(self.retry_after).max(self.paused_until).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// Why the relay waits. It ends in the time of the next try, which `setup` reads.
    pub fn describe(&self) -> String {
        let cause = self.cause.as_deref().unwrap_or("the relay was stopped during its last orders");
        let next = self.next_try();
        if self.paused_until == Some(next) {
            format!("{cause}. The next try is at {}", date(next))
        } else {
            // The cause may be mended by now.
            format!("at the last try, {cause}. The next try must wait for the authority's limit, until {}", date(next))
        }
    }

    /// Ends the pause, but not the authority's limits.
    pub fn hurry(&mut self) {
        self.paused_until = None;
    }

    pub fn handle_start(&mut self, now: SystemTime) {
        self.refilled = Some(self.refilled.unwrap_or(now).max(now) + REFILL);
    }

    pub fn handle_failure(&mut self, cause: String, is_outage: bool, retry_after: Option<SystemTime>, now: SystemTime) {
        let (count, pauses) = if is_outage {
            self.refilled = self.refilled.map(|at| at - REFILL);
            (&mut self.outages, AFTER_OUTAGE)
        } else {
            (&mut self.refusals, AFTER_REFUSAL)
        };
        self.paused_until = Some(now + Duration::from_secs(pauses[(*count).min(pauses.len() - 1)]));
        *count = count.saturating_add(1);
        (self.cause, self.retry_after) = (Some(cause), retry_after);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    const START: u64 = 1_800_000_000;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(START + seconds)
    }

    /// The second of each try, when all of them fail.
    fn tries(count: usize, is_outage: bool, between: fn(&mut Backoff)) -> Vec<u64> {
        let (mut backoff, mut now) = (Backoff::default(), at(0));
        let once = |_| {
            now = now.max(backoff.next_try());
            backoff.handle_start(now);
            backoff.handle_failure(String::new(), is_outage, None, now);
            between(&mut backoff);
            now.duration_since(at(0)).unwrap().as_secs()
        };
        (0..count).map(once).collect()
    }

    fn restart(backoff: &mut Backoff) {
        *backoff = serde_json::from_value(serde_json::to_value(&*backoff).unwrap()).unwrap();
    }

    #[test]
    fn left_alone_it_makes_five_tries_in_any_hour_and_at_last_one_a_day() {
        let tries = tries(50, false, |_| ());
        assert!(tries.windows(6).all(|six| six[5] - six[0] > HOUR), "{tries:?}");
        assert_eq!((tries[1], tries[49] - tries[48]), (15, 24 * HOUR));
    }

    #[test]
    fn restarts_and_reloads_stay_within_the_authoritys_bucket() {
        for between in [restart, Backoff::hurry] {
            assert_eq!(tries(7, false, between), [0, 0, 0, 0, 0, 900, 1800]);
        }
    }

    #[test]
    fn an_outage_uses_up_nothing() {
        assert_eq!(tries(8, true, |_| ()), [0, 5, 20, 80, 380, 1280, 2180, 3080]);
        assert_eq!(tries(8, true, restart), [0; 8]);
    }

    #[test]
    fn nothing_overrides_the_authoritys_own_time() {
        let mut backoff = Backoff::default();
        backoff.handle_failure(String::new(), false, Some(at(34 * HOUR)), at(0));
        backoff.hurry();
        restart(&mut backoff);
        assert_eq!(backoff.next_try(), at(34 * HOUR));
    }
}
