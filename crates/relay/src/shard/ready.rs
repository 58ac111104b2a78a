//! The order in which ready sockets are read: as they came or, if one round cannot read them all, a party at a time.

use super::Shard;
use crate::capacity::Party;
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};
use tofu_relay_store::SocketId;

/// Meanwhile no other socket is noticed, and Tokio may poll no timer.
const READING_TIME: Duration = Duration::from_millis(2);

/// Ready sockets that earlier rounds had no time for.
#[derive(Default)]
pub(super) struct Deferred {
    parties: VecDeque<Party>,
    sockets: HashMap<Party, VecDeque<SocketId>>,
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.parties.is_empty()
    }

    fn push(&mut self, party: Party, socket: SocketId) {
        let queue = self.sockets.entry(party).or_default();
        if queue.is_empty() {
            self.parties.push_back(party);
        }
        queue.push_back(socket);
    }

    fn pop(&mut self) -> Option<SocketId> {
        let party = self.parties.pop_front()?;
        let queue = self.sockets.get_mut(&party)?;
        let socket = queue.pop_front();
        if queue.is_empty() {
            self.sockets.remove(&party);
        } else {
            self.parties.push_back(party);
        }
        socket
    }
}

impl Shard {
    pub(super) fn read_ready(&mut self, ready: &mut Vec<SocketId>, buffer: &mut [u8]) {
        let (mut ready, until) = (ready.drain(..), Instant::now() + READING_TIME);
        while self.deferred.is_empty()
            && let Some(socket) = ready.next()
        {
            self.read_and_forward(socket, buffer);
            if Instant::now() >= until {
                break;
            }
        }
        for socket in ready {
            if let Some(client) = self.driver.clients.get_mut(&socket) {
                client.is_dry = false;
                self.deferred.push(client.permit.party(), socket);
            }
        }
        while let Some(socket) = self.deferred.pop() {
            self.read_and_forward(socket, buffer);
            if Instant::now() >= until {
                break;
            }
        }
    }

    pub(super) fn read_and_forward(&mut self, socket: SocketId, buffer: &mut [u8]) {
        self.serve(socket, buffer);
        // At once, while the bytes are still in the cache.
        self.flush();
        if self.sweeper.is_memory_check_due() {
            self.check_memory();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_party_with_one_socket_waits_for_one_of_each_other_party() {
        let mut deferred = Deferred::default();
        for (host, socket) in [(1, 10), (1, 11), (1, 12), (2, 20), (2, 21), (3, 30)] {
            deferred.push(Party::at([192, 0, 2, host].into()), SocketId(socket));
        }
        let order = Vec::from_iter(std::iter::from_fn(|| deferred.pop()).map(|socket| socket.0));
        assert_eq!(order, [10, 20, 30, 11, 21, 12]);
        assert!(deferred.is_empty() && deferred.sockets.is_empty());
    }
}
