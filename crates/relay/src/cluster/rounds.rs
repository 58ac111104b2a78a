//! A check that one task makes at intervals, and that others can ask for and await.

use std::time::{Duration, Instant};
use tofu_relay_store::engine::CALL_TIMEOUT;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

/// The lease lasts 8 s (`renew_lease.lua`).
pub const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// Bad credentials ask for rounds, so a flood of them must not set the pace.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);

pub struct Rounds {
    wanted: Notify,
    /// When the latest successful round began.
    finished: watch::Sender<Instant>,
}

impl Rounds {
    pub fn new() -> Self {
        Self { wanted: Notify::new(), finished: watch::Sender::new(Instant::now()) }
    }

    /// Returns after `interval`, or sooner if a round is asked for.
    pub async fn wait_for_next(&self, interval: Duration) {
        sleep(SHORTEST_INTERVAL).await;
        let _ = timeout(interval - SHORTEST_INTERVAL, self.wanted.notified()).await;
    }

    pub fn finish(&self, began: Instant) {
        self.finished.send_replace(began);
    }

    pub fn ask(&self) {
        self.wanted.notify_one();
    }

    /// Whether a round that begins after now succeeds in time.
    pub async fn succeeds_afresh(&self) -> bool {
        let (asked, mut finished) = (Instant::now(), self.finished.subscribe());
        self.ask();
        timeout(CALL_TIMEOUT, finished.wait_for(|began| *began >= asked)).await.is_ok()
    }
}
