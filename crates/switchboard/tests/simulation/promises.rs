//! What must hold in every run. `client.rs` checks each message as it arrives; this checks the rest.

use crate::client::{Client, Credentials};
use crate::world::{LARGEST_PADDING, World, index_of};
use tofu_relay_protocol::{Close, LeaveReason, Role, ServerMessage};
use tofu_relay_switchboard::WINDOW_BYTES;

impl World<'_> {
    /// After every event.
    pub fn check_always(&mut self) {
        for number in 0..self.outside.clients.len() {
            if std::mem::take(&mut self.outside.clients[number].got_auth_failed) {
                self.check_auth_failed(number);
            }
            let close = self.outside.clients[number].closed_with.take();
            let partings = std::mem::take(&mut self.outside.clients[number].partings);
            let client = &self.outside.clients[number];
            assert!(
                client.backlog_from_peer <= WINDOW_BYTES + 2 * LARGEST_PADDING,
                "socket {number} has too much waiting"
            );
            // A join that the store has lost is decided anew when it is resent.
            assert!(
                !client.met_a_peer_twice || self.data_lost_at.is_some(),
                "socket {number} got a needless peer_joined"
            );
            if let Some(close) = close {
                self.check_close(client, close);
            }
            for (peer, message, received) in partings {
                let sender = &self.outside.clients[peer.0];
                let left = message == ServerMessage::PeerDisconnected { reason: LeaveReason::ClientLeft };
                // Unless someone sat down in between, which ends a pair with whatever it had under way.
                let last = |role| self.sittings(client, role).last().copied();
                let is_undisturbed = last(sender.role) == Some(peer) && last(client.role) == sender.last_peer;
                // A sender that has sent nothing may have met a later join than the one that `received` counts for.
                if left && sender.hung_up && sender.sent > 0 && is_undisturbed && self.data_lost_at.is_none() {
                    assert_eq!(received, sender.sent, "the last payloads of socket {} never arrived", peer.0);
                }
            }
            close.into_iter().for_each(|close| self.come_back_after(number, close));
        }
        let held: usize =
            self.boards.iter().flatten().flat_map(|board| board.link_memory()).map(|it| it.1).max().unwrap_or(0);
        assert!(held <= 8 * (WINDOW_BYTES + LARGEST_PADDING), "a link holds {held} bytes");
    }

    /// Secrets are never reused, so one that was rightly refused cannot be the stored one, unless the store went back.
    fn check_auth_failed(&mut self, number: usize) {
        let Client { ref room, credentials: Credentials { secret, .. }, is_impostor, role, .. } =
            self.outside.clients[number];
        let stored = self.stored(&room.clone()).room.map(|room| room.secret.digest);
        let is_good = !(is_impostor && role == Role::Mac) && secret.is_some() && stored == secret.map(|it| it.digest());
        assert!(!is_good || self.data_lost_at.is_some(), "socket {number} got AUTH_FAILED for the right secret");
        self.check_refusal_of_lost_rotation(&self.outside.clients[number]);

        if role == Role::Mac && self.data_lost_at.is_none() {
            let failure = (self.outside.clients[number].room.clone(), secret, is_impostor);
            assert!(
                !self.auth_failures.contains(&failure),
                "socket {number} got AUTH_FAILED for a secret that was refused or parked"
            );
            self.auth_failures.push(failure);
        }
    }

    fn check_close(&self, client: &Client, close: Close) {
        let sittings = self.sittings(client, client.role);
        let has_successor = sittings.iter().skip_while(|it| it.0 != client.number).any(|it| it.0 != client.number);
        match close {
            Close::Replaced if has_successor => {}
            Close::Draining | Close::Undecided | Close::JoinRefused | Close::TooManyRefusals => {}
            Close::Unparked if client.is_parked => {}
            Close::UnwantedPhone if self.was_hung_up_on_three_times(client) => {}
            Close::PathDown => {
                panic!("the payloads of socket {} never arrived, though no outage was long", client.number)
            }
            _ => panic!("socket {} lost its seat for no reason: {close:?}", client.number),
        }
    }

    /// By Macs that sat down one after the other, unless the store has lost some sittings.
    fn was_hung_up_on_three_times(&self, phone: &Client) -> bool {
        let clients = &self.outside.clients;
        let mut macs = Vec::new();
        for (mac, _) in self.sittings(phone, Role::Mac) {
            macs.extend((!macs.contains(&mac)).then_some(mac));
        }
        let has_hung_up =
            |mac: &usize| clients[*mac].hung_up_on.is_some_and(|it| clients[it.0].is_impostor == phone.is_impostor);
        macs.retain(|mac| self.data_lost_at.is_none() || has_hung_up(mac));
        macs.windows(3).any(|run| run.iter().all(has_hung_up))
    }

    /// Once the faults have stopped, and all has come to rest.
    pub fn check_at_rest(&mut self) {
        self.check_parked_sockets();
        for room in self.rooms.clone() {
            let state = self.stored(&room);
            let seated = |role| {
                let mut all = self
                    .outside
                    .clients
                    .iter()
                    .filter(|it| it.is_open && it.is_seated && it.room == room && it.role == role);
                let first = all.next();
                assert!(all.next().is_none(), "two sockets hold the {role} seat of {room}");
                first
            };
            for role in Role::BOTH {
                let Some(client) = seated(role) else { continue };
                let (number, other) = (client.number, seated(role.other()));
                let holder = state.holder(role).map(|seat| seat.socket.0 as usize);
                assert_eq!(holder, Some(number), "the store does not show socket {number} in its seat");
                assert_eq!(
                    client.peer.map(|it| it.0),
                    other.map(|it| it.number),
                    "socket {number} is wrong about its peer"
                );
                if let Some(other) = other {
                    assert_eq!(client.received, other.sent, "some payloads for socket {number} never arrived");
                }
            }
            // The latest Mac's last secret is stored, whether it still sits, hung up or was closed.
            let latest_mac = state.seat(Role::Mac).map(|seat| &self.outside.clients[seat.socket.0 as usize]);
            if let Some(mac) = latest_mac.filter(|mac| self.boards[mac.node].is_some() && self.data_lost_at.is_none()) {
                let stored = state.room.as_ref().map(|room| room.secret.digest);
                assert!(
                    stored == mac.credentials.secret.map(|it| it.digest()),
                    "the rotation of socket {} was lost",
                    mac.number
                );
            }
        }
        for client in self.outside.clients.iter().filter(|client| client.is_open) {
            assert!(!client.is_paused && client.to_do.is_empty(), "socket {} is still not being read", client.number);
        }
    }

    /// Once every socket has hung up.
    pub fn check_nothing_is_left(&mut self) {
        for (node, board) in self.boards.iter().enumerate().filter_map(|(at, board)| Some((at + 1, board.as_ref()?))) {
            assert!(board.room_count() == 0, "node {node} still keeps a room");
            assert!(!board.needs_tick(), "node {node} is still resending");
        }
        for room in self.rooms.clone() {
            let state = self.stored(&room);
            for seat in Role::BOTH.into_iter().filter_map(|role| state.holder(role)) {
                let is_on_live_node = self.boards[index_of(seat.node)].is_some();
                assert!(
                    !is_on_live_node || self.data_lost_at.is_some(),
                    "socket {} has gone, and is still seated",
                    seat.socket.0
                );
            }
        }
    }
}
