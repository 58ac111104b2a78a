//! The node's shared budgets. One party may use all of each, and under pressure the largest user gives way first.

mod buffers;
mod fair_queue;
mod sockets;
mod store_windows;

pub use buffers::{Buffers, Holder};
pub use fair_queue::FairQueue;
pub use sockets::{MAX_UNSEATED, Refused, SHARD_IDS, SocketPermit, Sockets};
pub use store_windows::{Lane, StoreWindows};

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use tofu_relay_store::AccountId;

pub struct Capacity {
    pub sockets: Arc<Sockets>,
    pub buffers: Buffers,
    /// Store calls that read all of an account's credentials.
    pub credential_changes: FairQueue,
    /// Time on the runtime's threads, which shards need too, for HTTP requests.
    pub requests: FairQueue,
    /// The same for the steps of TLS handshakes.
    pub handshakes: FairQueue,
}

impl Capacity {
    pub fn new(max_sockets: usize, max_buffered_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            sockets: Sockets::new(max_sockets),
            buffers: Buffers::new(max_buffered_bytes),
            credential_changes: FairQueue::new(1, 8),
            requests: FairQueue::new(32, 128),
            handshakes: FairQueue::new(8, 32),
        })
    }
}

/// Whose use is counted together. Of two equal users, the greater gives way, so an address does before an account.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Party {
    Account(AccountId),
    Address(IpAddr),
    /// Guests without a seat in an account's rooms, whose own address has no place left.
    GuestsOf(AccountId),
    /// The node itself, in work that is no one client's.
    Node,
}

impl Party {
    pub fn of(account: Option<AccountId>, address: IpAddr) -> Self {
        account.map_or_else(|| Self::at(address), Self::Account)
    }

    pub fn at(address: IpAddr) -> Self {
        Self::Address(network_of(address))
    }
}

/// An IPv6 customer has a whole /64 to choose from, so that counts as one address.
pub fn network_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => address,
    }
}

#[cfg(test)]
fn party(number: u8) -> Party {
    Party::at([192, 0, 2, number].into())
}
