//! Tells the operator of phones that `--auth required` refuses, as the iOS app most likely has no key of this relay.

use parking_lot::Mutex;
use std::time::{Duration, Instant};
use tofu_relay_protocol::RoomId;
use tokio::sync::{Semaphore, SemaphorePermit};

const WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// Anyone can cause these store calls, so the rest are skipped and not queued.
const STORE_CALLS_AT_ONCE: usize = 4;

pub struct KeylessPhones {
    warned_at: Mutex<Option<Instant>>,
    store_calls: Semaphore,
}

impl Default for KeylessPhones {
    fn default() -> Self {
        Self { warned_at: Mutex::default(), store_calls: Semaphore::new(STORE_CALLS_AT_ONCE) }
    }
}

impl KeylessPhones {
    pub fn warn(&self, room: &RoomId, reason: &str) {
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            drop(warned_at);
            tracing::warn!(
                %room,
                reason,
                "--auth required refused a phone that has no key of this relay, and the iOS app most likely cannot get \
                 one; with the default, --auth mac-only, a phone joins by its pairing code or its room's secret"
            );
        }
    }

    pub fn were_refused_lately(&self) -> bool {
        self.warned_at.lock().is_some_and(|at| at.elapsed() < 2 * WARNING_INTERVAL)
    }

    pub fn try_store_call(&self) -> Option<SemaphorePermit<'_>> {
        self.store_calls.try_acquire().ok()
    }
}
