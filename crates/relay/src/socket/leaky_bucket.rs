//! Tells a burst from typing, without reading a clock for each message.

use std::time::Duration;

/// Half of the slowest link's rate, and several times what typing and heartbeats take.
const LEAK_BYTES_PER_MILLISECOND: u128 = 4;
/// So it is empty about three seconds after a burst of any size.
const CAPACITY_BYTES: usize = 12_000;

/// The bytes that have lately passed in one direction.
#[derive(Debug, Default)]
pub(super) struct LeakyBucket(u16);

impl LeakyBucket {
    #[inline]
    pub fn add(&mut self, bytes: usize) {
        self.0 = (self.level() + bytes).min(CAPACITY_BYTES) as u16;
    }

    pub fn leak(&mut self, elapsed: Duration) {
        self.0 = u128::from(self.0).saturating_sub(elapsed.as_millis() * LEAK_BYTES_PER_MILLISECOND) as u16;
    }

    #[inline]
    pub fn level(&self) -> usize {
        self.0.into()
    }
}
