//! The budget of buffered bytes, and whose sockets must close when it is exceeded.

use super::Party;
use parking_lot::Mutex;
use std::collections::{BinaryHeap, HashMap};
use tofu_relay_store::SocketId;

/// What one socket and its link hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub bytes: usize,
    pub socket: SocketId,
    /// `None` for a link whose socket has gone.
    pub party: Option<Party>,
}

pub struct Buffers {
    limit: usize,
    /// The latest count of each shard, and its sum.
    shards: Mutex<HashMap<usize, (usize, Vec<Holder>)>>,
}

impl Buffers {
    pub fn new(limit: usize) -> Self {
        Self { limit, shards: Mutex::default() }
    }

    /// Replaces one shard's count. Returns the sockets, on any shard, whose closing brings the node within its budget.
    pub fn report(&self, shard: usize, holders: Vec<Holder>) -> Vec<Holder> {
        let mut shards = self.shards.lock();
        shards.insert(shard, (total(&holders), holders));
        match shards.values().map(|(bytes, _)| bytes).sum::<usize>().saturating_sub(self.limit) {
            0 => Vec::new(),
            excess => largest_first(shards.values().flat_map(|(_, holders)| holders), excess),
        }
    }
}

fn total(holders: &[Holder]) -> usize {
    holders.iter().map(|holder| holder.bytes).sum()
}

/// Takes the largest party's largest socket, again and again.
fn largest_first<'a>(holders: impl Iterator<Item = &'a Holder>, mut excess: usize) -> Vec<Holder> {
    let mut by_party = HashMap::<_, Vec<Holder>>::new();
    holders.for_each(|holder| by_party.entry(holder.party).or_default().push(*holder));
    by_party.values_mut().for_each(|holders| holders.sort_unstable());
    let mut parties = BinaryHeap::from_iter(by_party.into_values().map(|holders| (total(&holders), holders)));
    let mut chosen = Vec::new();
    while excess > 0
        && let Some((bytes, mut holders)) = parties.pop()
        && let Some(largest) = holders.pop()
    {
        excess = excess.saturating_sub(largest.bytes);
        parties.push((bytes - largest.bytes, holders));
        chosen.push(largest);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::super::party;
    use super::*;

    fn holder(socket: u64, of: u8, bytes: usize) -> Holder {
        Holder { bytes, socket: SocketId(socket), party: Some(party(of)) }
    }

    #[test]
    fn the_largest_party_gives_way_though_another_has_the_largest_socket() {
        let buffers = Buffers::new(100);
        assert_eq!(buffers.report(0, vec![holder(1, 1, 30), holder(2, 1, 20)]), []);
        assert_eq!(buffers.report(1, vec![holder(3, 2, 45), holder(4, 1, 10)]), [holder(1, 1, 30)]);
        assert_eq!(buffers.report(0, vec![holder(2, 1, 20)]), []);
    }
}
