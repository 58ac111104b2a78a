//! The clock of each Redis primary, as of its latest reply. It has no I/O.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use tofu_relay_store::Timestamp;

/// A clock that differs by more from this machine's is warned of.
const TOLERATED_SKEW: Duration = Duration::from_secs(2);
/// A server that has not answered for this long is no primary any more.
const READING_LIFE: Duration = Duration::from_secs(3600);

/// By the primary's address.
#[derive(Default)]
pub struct Clocks(HashMap<String, Reading>);

struct Reading {
    time: Timestamp,
    at: Instant,
    is_skewed: bool,
}

impl Clocks {
    /// Takes the `time` in a reply that has just come, to a call made at `asked`.
    pub fn record(&mut self, primary: String, time: Timestamp, asked: Instant) {
        let (ours, at) = (Timestamp::now(), Instant::now());
        // The primary read its clock at some time during the call.
        let (ahead, behind) = (time.since(ours), ours.since(time).saturating_sub(at - asked));
        let was_skewed = self.0.get(&primary).is_some_and(|reading| reading.is_skewed);
        // A skew near the limit must not be reported again and again.
        let is_skewed = ahead.max(behind) > if was_skewed { TOLERATED_SKEW / 2 } else { TOLERATED_SKEW };
        if is_skewed && !was_skewed {
            let (seconds, side) = (ahead.max(behind).as_secs_f64(), if ahead > behind { "ahead of" } else { "behind" });
            tracing::warn!(
                "clock skew: Redis at {primary} is {seconds:.0} s {side} this machine, and pairing codes and keys \
                 expire by its clock; run NTP on both"
            );
        }
        self.0.retain(|_, reading| at - reading.at < READING_LIFE);
        self.0.insert(primary, Reading { time, at, is_skewed });
    }

    /// What that primary's clock shows at `instant`, if it has answered.
    pub fn time(&self, primary: &str, instant: Instant) -> Option<Timestamp> {
        self.0.get(primary).map(|reading| reading.time + instant.saturating_duration_since(reading.at))
    }
}
