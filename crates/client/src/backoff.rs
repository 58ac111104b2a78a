//! How long the real client waits after an upgrade that failed.

use std::time::Duration;

/// The wait after the first failure.
const FIRST_DELAY: Duration = Duration::from_millis(500);
/// The wait that further failures double up to.
const LONGEST_DELAY: Duration = Duration::from_secs(8);

/// Half a second, doubling to eight. Like the real client, it has no jitter and ignores `Retry-After`.
#[derive(Debug, Clone, Default)]
pub struct Backoff(Option<Duration>);

impl Backoff {
    /// Counts one more failure, and returns the wait after it.
    pub fn next_delay(&mut self) -> Duration {
        *self.0.insert(self.0.map_or(FIRST_DELAY, |last| LONGEST_DELAY.min(last * 2)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_up_to_eight_seconds() {
        let mut backoff = Backoff::default();
        assert_eq!([(); 6].map(|()| backoff.next_delay().as_millis()), [500, 1000, 2000, 4000, 8000, 8000]);
    }
}
