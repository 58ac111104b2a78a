//! What the real Mac does beyond the room rules: its connections come back, and it sends its first rotation only once.

use crate::client::{Act, Client, Credentials};
use crate::world::{Event, World, index_of};
use rand::RngExt;
use std::time::Duration;
use tofu_relay_protocol::{Close, Role};

/// How many of one room's Macs come back whenever the relay closes them.
pub const MOST_CONNECTIONS: usize = 3;

impl World<'_> {
    pub fn come_back_after(&mut self, number: usize, close: Close) {
        if std::mem::take(&mut self.outside.clients[number].comes_back) {
            let pause = if close.code() == 1001 { Duration::ZERO } else { Duration::from_millis(500) };
            let delay = pause + self.delay();
            self.schedule(delay, Event::ComeBack { number });
        }
    }

    pub fn come_back(&mut self, number: usize) {
        let Client { ref room, credentials, is_impostor, .. } = self.outside.clients[number];
        let credentials = Credentials { token: None, ..credentials };
        if let Some(client) = self.open(room.clone(), Role::Mac, is_impostor, credentials) {
            client.comes_back = true;
        }
    }

    /// After a first pairing, the Mac saves a new secret. Its socket ends or goes silent, and the rotation with it.
    pub fn lose_the_first_rotation(&mut self, number: usize) {
        let Client { ref room, ref to_do, credentials, .. } = self.outside.clients[number];
        let (room, is_read) = (room.clone(), to_do.is_empty());
        let state = self.stored(&room);
        let has_just_paired = state.room.as_ref().is_some_and(|room| {
            room.secret.at == room.born
                && Some(room.secret.digest) == credentials.secret.map(|it| it.digest())
                && room.token.as_ref().is_some_and(|token| token.used)
        });
        let is_holder = state.holder(Role::Mac).is_some_and(|seat| seat.socket.0 as usize == number);
        if !(has_just_paired && is_holder && is_read && self.account.is_some()) {
            return;
        }
        let mac = &mut self.outside.clients[number];
        (mac.is_gone, mac.comes_back) = (true, false);
        mac.to_do.extend(self.rng.random_bool(0.5).then_some(Act::HangUp { is_clean: false }));
        let credentials = self.rotation(&room);
        if let Some(client) = self.open(room, Role::Mac, false, credentials) {
            client.rotation_lost_by = Some(number);
        }
    }

    /// The owner must be believed, unless another socket has shown the old secret since.
    pub fn check_refusal_of_lost_rotation(&self, client: &Client) {
        let latest_mac = self.sittings(client, Role::Mac).last().map(|sitting| sitting.0);
        assert!(
            client.rotation_lost_by.is_none() || client.rotation_lost_by != latest_mac || self.data_lost_at.is_some(),
            "socket {} got AUTH_FAILED for a rotation that was lost",
            client.number
        );
    }

    /// Once all has come to rest.
    pub fn check_parked_sockets(&mut self) {
        for room in self.rooms.clone() {
            let state = self.stored(&room);
            let parked = self.outside.clients.iter().filter(|it| it.is_open && it.is_parked && it.room == room);
            for client in parked.clone() {
                let is_right = !client.is_impostor
                    && state.room.as_ref().map(|room| room.secret.digest)
                        == client.credentials.secret.map(|it| it.digest());
                let holder = state.holder(Role::Mac).map(|seat| &self.outside.clients[seat.socket.0 as usize]);
                assert!(client.was_confirmed, "socket {} is parked without room_registered", client.number);
                assert!(
                    !is_right || holder.is_some_and(|holder| !holder.is_gone),
                    "socket {} is parked, though the seat is free",
                    client.number
                );
            }
            for entry in state.parked().iter().filter(|_| self.data_lost_at.is_none()) {
                let is_there = |client: &Client| client.node == index_of(entry.node);
                let is_on_live_node = self.boards[index_of(entry.node)].is_some();
                assert!(!is_on_live_node || parked.clone().any(is_there), "socket {} is still listed", entry.socket.0);
            }
        }
    }
}
