//! Closes the sockets that the node's budgets, or their accounts', have no room for.

use super::Shard;
use crate::capacity::Holder;
use crate::mailbox::{Command, shard_of};
use crate::telemetry::metrics;
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::mem;
use tofu_relay_store::SocketId;

impl Shard {
    /// Closes the socket if its key or its credits have ended.
    pub(super) fn review(&mut self, socket: SocketId) {
        if let Some(close) = self.driver.clients.get(&socket).and_then(|client| client.account_fault()) {
            self.close(socket, close);
        }
    }

    /// Hangs up after one try at the close frame, since another socket has its place already.
    pub(super) fn evict(&mut self, socket: SocketId) {
        self.board.evict(socket, &mut self.driver);
        self.flush();
        self.driver.remove(socket);
    }

    /// Counts what this shard holds. If the node is over its budget, the parties that hold the most lose sockets.
    pub(super) fn check_memory(&mut self) {
        self.sweeper.intake = 0;
        let (node, mut holders) = (self.driver.node.clone(), self.holders());
        let chosen = node.capacity.buffers.report(self.index, holders.values().copied().collect());
        let mut other_shards = BTreeSet::new();
        for &Holder { socket, .. } in &chosen {
            if holders.remove(&socket).is_none() {
                other_shards.insert(shard_of(socket));
                continue;
            }
            let was_open = self.driver.clients.get(&socket).is_some_and(|client| client.socket.is_open());
            self.board.evict(socket, &mut self.driver);
            // One try at the close frame. A socket that is backed up, or was closing already, cannot be waited for.
            self.driver.flush(socket);
            if self.driver.clients.get(&socket).is_some_and(|client| !was_open || client.socket.backlog() > 0) {
                self.driver.remove(socket);
            }
        }
        if !chosen.is_empty() {
            node.capacity.buffers.report(self.index, holders.values().copied().collect());
        }
        other_shards.into_iter().for_each(|shard| node.shards.mailboxes[shard].post(Command::CheckMemory));

        let held: usize = holders.values().map(|holder| holder.bytes).sum();
        metrics().buffered_bytes.add(held as i64 - mem::replace(&mut self.sweeper.reported_bytes, held) as i64);
    }

    fn holders(&self) -> HashMap<SocketId, Holder> {
        let (clients, mut holders) = (&self.driver.clients, HashMap::default());
        let of_sockets = clients.iter().map(|(&socket, client)| (socket, client.socket.held_bytes()));
        for (socket, bytes) in of_sockets.chain(self.board.link_memory()).filter(|(_, bytes)| *bytes > 0) {
            let party = clients.get(&socket).map(|client| client.permit.party());
            holders.entry(socket).or_insert(Holder { bytes: 0, socket, party }).bytes += bytes;
        }
        holders
    }
}
