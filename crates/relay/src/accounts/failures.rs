//! The rate limit on refused credentials. It has no I/O.

use crate::capacity::Party;
use lru::LruCache;
use parking_lot::Mutex;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Digest;

/// So many failures are answered at once, and after that one in each [`INTERVAL`].
pub const FAILURE_BURST: u32 = 60;
const INTERVAL: Duration = Duration::from_secs(1);
/// In each table. The least recently seen is forgotten, and so starts afresh.
const MOST_TRACKED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// Each holds the time at which its source has its whole allowance again.
pub struct Failures {
    of_addresses: Mutex<LruCache<Party, Instant>>,
    of_credentials: Mutex<LruCache<(Party, Digest), Instant>>,
}

impl Default for Failures {
    fn default() -> Self {
        let (of_addresses, of_credentials) = (LruCache::sparse(MOST_TRACKED), LruCache::sparse(MOST_TRACKED));
        Self { of_addresses: of_addresses.into(), of_credentials: of_credentials.into() }
    }
}

impl Failures {
    /// Counts a failure, and says whether it is within the address's limit.
    pub fn count_for_address(&self, address: IpAddr, now: Instant) -> bool {
        spend(self.of_addresses.lock().get_or_insert_mut(Party::at(address), || now), now)
    }

    /// The same, for a limit that nobody else at that address can use up.
    pub fn count_for_credential(&self, address: IpAddr, credential: Digest, now: Instant) -> bool {
        spend(self.of_credentials.lock().get_or_insert_mut((Party::at(address), credential), || now), now)
    }

    /// Whether the address has used up half of its allowance. A flood keeps it so, though one failure a second passes.
    pub fn is_suspect(&self, address: IpAddr, now: Instant) -> bool {
        self.of_addresses.lock().peek(&Party::at(address)).is_some_and(|at| *at > now + INTERVAL * FAILURE_BURST / 2)
    }
}

fn spend(restored_at: &mut Instant, now: Instant) -> bool {
    let after = now.max(*restored_at) + INTERVAL;
    let is_allowed = after <= now + INTERVAL * FAILURE_BURST;
    if is_allowed {
        *restored_at = after;
    }
    is_allowed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_gets_a_burst_and_then_one_a_second_and_a_whole_ipv6_network_is_one() {
        let (failures, now) = (Failures::default(), Instant::now());
        let allowed = |network: u16, now| {
            let address = |host| IpAddr::from([0x2001, 0xdb8, 0, network, 0, 0, 0, host]);
            (0..1000).filter(|host| failures.count_for_address(address(*host), now)).count()
        };
        assert_eq!([allowed(1, now), allowed(2, now), allowed(1, now + 3 * INTERVAL)], [60, 60, 3]);
        assert_eq!(allowed(1, now + 1000 * INTERVAL), 60);
    }
}
