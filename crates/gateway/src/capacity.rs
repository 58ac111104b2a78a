//! The node's budgets: sockets, sockets without a seat, buffered bytes, and keys being checked.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tofu_relay_store::AccountId;
use tokio::sync::{Semaphore, SemaphorePermit};

/// How many sockets without a seat one account, or one address of guests, may have on a node.
pub const MAX_UNSEATED: u32 = 256;

/// In a storm of reconnects, the rest wait here. In the store's queue they would hold up registers and the lease.
const KEY_CHECKS_AT_ONCE: usize = 64;
const KEY_CHECK_WAIT: Duration = Duration::from_secs(5);

pub struct Capacity {
    key_checks: Semaphore,
    max_sockets: usize,
    max_buffered_bytes: usize,
    sockets: AtomicUsize,
    buffered_bytes: AtomicUsize,
    unseated: Mutex<HashMap<Party, u32>>,
}

/// Whose sockets are counted together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Party {
    Account(AccountId),
    Guests(IpAddr),
}

impl Party {
    /// An IPv6 customer has a whole /64 to choose from, so that counts as one address.
    pub fn of(account: Option<AccountId>, address: IpAddr) -> Self {
        match (account, address) {
            (Some(account), _) => Self::Account(account),
            (None, IpAddr::V6(address)) => Self::Guests(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
            (None, address) => Self::Guests(address),
        }
    }
}

/// One socket's part of the budgets, given back on drop.
pub struct Permit {
    capacity: Arc<Capacity>,
    unseated: Option<Party>,
}

impl Capacity {
    pub fn new(max_sockets: usize, max_buffered_bytes: usize) -> Arc<Self> {
        let (sockets, buffered_bytes, unseated) = Default::default();
        let key_checks = Semaphore::new(KEY_CHECKS_AT_ONCE);
        Arc::new(Self { key_checks, max_sockets, max_buffered_bytes, sockets, buffered_bytes, unseated })
    }

    /// `None` when the node is full. New sockets are shed before old ones must be closed for their buffers.
    pub fn admit(self: &Arc<Self>) -> Option<Permit> {
        if self.buffered_bytes() > self.max_buffered_bytes / 4 * 3 {
            return None;
        }
        self.sockets.fetch_update(Relaxed, Relaxed, |count| (count < self.max_sockets).then_some(count + 1)).ok()?;
        Some(Permit { capacity: self.clone(), unseated: None })
    }

    /// `None` if none is free in time.
    pub async fn permit_to_check_a_key(&self) -> Option<SemaphorePermit<'_>> {
        tokio::time::timeout(KEY_CHECK_WAIT, self.key_checks.acquire()).await.ok()?.ok()
    }

    pub fn sockets(&self) -> usize {
        self.sockets.load(Relaxed)
    }

    pub fn free_sockets(&self) -> usize {
        self.max_sockets.saturating_sub(self.sockets())
    }

    fn buffered_bytes(&self) -> usize {
        self.buffered_bytes.load(Relaxed)
    }

    /// Replaces one shard's figure. Returns by how much the node is over its budget.
    pub fn update_buffered_bytes(&self, before: usize, after: usize) -> usize {
        self.buffered_bytes.fetch_add(after.wrapping_sub(before), Relaxed);
        self.buffered_bytes().saturating_sub(self.max_buffered_bytes)
    }
}

impl Permit {
    /// False if the party has too many sockets without a seat.
    pub fn count_as_unseated(&mut self, party: Party) -> bool {
        let mut unseated = self.capacity.unseated.lock();
        let count = unseated.entry(party).or_default();
        if *count < MAX_UNSEATED {
            *count += 1;
            self.unseated = Some(party);
        }
        self.unseated.is_some()
    }

    pub fn count_as_seated(&mut self) {
        if let Some(party) = self.unseated.take()
            && let Entry::Occupied(mut count) = self.capacity.unseated.lock().entry(party)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub fn is_seated(&self) -> bool {
        self.unseated.is_none()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.count_as_seated();
        self.capacity.sockets.fetch_sub(1, Relaxed);
    }
}
