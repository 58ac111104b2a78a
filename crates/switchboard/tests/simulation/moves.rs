//! The random moves of a run: what a client does next, or which fault strikes.

use crate::client::{Act, Client, Credentials};
use crate::real_mac::MOST_CONNECTIONS;
use crate::world::{Event, NODES, World};
use rand::RngExt;
use std::time::Duration;
use tofu_relay_protocol::{Close, Inbound, LeaveReason, Role, RoomId};
use tofu_relay_store::SocketId;
use tofu_relay_switchboard::Visitor;

const TIME_TO_NOTICE_A_DEATH: Duration = Duration::from_secs(9);

impl World<'_> {
    pub fn make_a_move(&mut self) {
        let open: Vec<usize> =
            self.outside.clients.iter().filter(|it| it.is_open && !it.is_gone).map(|it| it.number).collect();
        let choice = self.rng.random_range(0..100);
        if open.len() < 2 * self.rooms.len() || choice < 8 {
            return self.connect();
        }
        let number = open[self.rng.random_range(0..open.len())];
        let Client { role, is_seated, is_parked, .. } = self.outside.clients[number];
        let room = self.outside.clients[number].room.clone();
        let act = match choice {
            ..14 => Act::HangUp { is_clean: self.rng.random() },
            14..20 if role == Role::Mac && is_seated => Act::Rotate(self.rotation(&room)),
            14..20 if is_parked => Act::Send { padding: 0 },
            14..20 => Act::Sit(self.credentials_to_sit(&room, role)),
            20..24 => Act::Heartbeat,
            24..32 => return self.read(number),
            32 if self.boards.iter().flatten().count() == NODES => return self.kill(self.outside.clients[number].node),
            33..36 if self.may_lose_data => return self.snapshot = self.store.snapshot(),
            36..39 if self.may_lose_data => return self.roll_back(),
            39..42 if role == Role::Mac && is_seated => return self.drain_across_a_rotation(number),
            42..52 if role == Role::Mac && is_seated => return self.lose_the_first_rotation(number),
            _ => {
                let burst = (0..self.rng.random_range(1..4))
                    .map(|_| Act::Send { padding: self.rng.random_range(0..self.padding) });
                return self.outside.clients[number].to_do.extend(burst);
            }
        };
        self.outside.clients[number].to_do.push_back(act);
    }

    fn drain_across_a_rotation(&mut self, number: usize) {
        let (delay, credentials) = (self.delay(), self.rotation(&self.outside.clients[number].room.clone()));
        self.schedule(delay, Event::RotationWhileClosing { number, credentials });
        let client = &mut self.outside.clients[number];
        client.sends_while_closing = true;
        let (node, room) = (client.node, client.room.clone());
        self.on(node, |board, outside| board.dismiss(&room, Close::Draining, outside));
    }

    fn connect(&mut self) {
        let role = Role::BOTH[self.rng.random_range(0..2)];
        let room = self.rooms[self.rng.random_range(0..self.rooms.len())].clone();
        let is_pinned = !self.may_lose_data && self.stored(&room).room.is_some();
        let is_impostor = (is_pinned || role == Role::Ios) && self.rng.random_bool(0.1);
        let macs = self.outside.clients.iter().filter(|it| it.room == room && it.role == Role::Mac).count();
        let comes_back = self.macs_come_back && role == Role::Mac && macs < MOST_CONNECTIONS;
        let credentials = self.credentials_to_sit(&room, role);
        if let Some(client) = self.open(room, role, is_impostor, credentials) {
            client.comes_back = comes_back;
        }
    }

    /// Opens a socket on any node, unless that one is dead, and has it ask for its seat.
    pub fn open(
        &mut self,
        room: RoomId,
        role: Role,
        is_impostor: bool,
        credentials: Credentials,
    ) -> Option<&mut Client> {
        let (node, number) = (self.rng.random_range(0..NODES), self.outside.clients.len());
        let (socket, account) = (SocketId(number as u64), self.account.filter(|_| role == Role::Mac));
        let visitor = Visitor { socket, role: Some(role), account, max_sessions: 1 };
        self.boards[node].as_mut()?.admit(room.clone(), visitor);
        self.outside.trace(format_args!("socket {number} opens on node {} as {role} of {room}", node + 1));
        let client = self.outside.clients.push_mut(Client::new(number, node, room, role, is_impostor));
        client.to_do.push_back(Act::Sit(credentials));
        Some(client)
    }

    pub fn read(&mut self, number: usize) {
        let client = &mut self.outside.clients[number];
        if client.backlog > 0 {
            (client.backlog, client.backlog_from_peer) = (0, 0);
            let node = client.node;
            self.on(node, |board, outside| board.drained(SocketId(number as u64), outside));
        }
    }

    fn kill(&mut self, node: usize) {
        self.outside.trace(format_args!("node {} dies", node + 1));
        self.boards[node] = None;
        self.outside.clients.iter_mut().filter(|client| client.node == node).for_each(|client| client.is_open = false);
        self.schedule(TIME_TO_NOTICE_A_DEATH, Event::LeaseExpired { node });
    }

    fn roll_back(&mut self) {
        self.outside.trace(format_args!("the store is rolled back"));
        self.store.restore(&self.snapshot);
        self.data_lost_at = Some(self.outside.now);
        for node in 0..NODES {
            // Its next renewal or so shows each node the loss.
            let delay = Duration::from_millis(self.rng.random_range(0..1500));
            self.schedule(delay, Event::CatchUp { node });
        }
    }

    pub fn let_speak(&mut self, number: usize) {
        while let Client { is_open: true, is_paused: false, node, to_do, .. } = &mut self.outside.clients[number]
            && let Some(act) = to_do.pop_front()
        {
            let (node, socket) = (*node, SocketId(number as u64));
            let client = &mut self.outside.clients[number];
            client.spoke_at = Some(self.outside.now);
            let (message, text) = match act {
                Act::Sit(_) if client.is_parked => continue,
                Act::Sit(credentials) | Act::Rotate(credentials) => (client.request(credentials), Vec::new()),
                Act::Send { padding } => (Inbound::Relay, client.payload(padding)),
                Act::Heartbeat => (Inbound::Heartbeat, Vec::new()),
                Act::Pong(tag) => {
                    client.answer_ping(tag, self.outside.now);
                    self.on(node, |board, outside| board.pong(socket, tag, outside));
                    continue;
                }
                Act::HangUp { is_clean } => return self.hang_up(number, is_clean),
            };
            self.on(node, |board, outside| {
                let handled = board.receive(socket, Ok(message), &text, outside);
                outside.clients[number].is_paused = handled.pause;
                outside.clients[number].sent += u64::from(handled.forwarded.is_some());
            });
        }
    }

    fn hang_up(&mut self, number: usize, is_clean: bool) {
        let client = &mut self.outside.clients[number];
        let (node, socket, was_told_all) = (client.node, SocketId(number as u64), client.backlog < self.padding);
        (client.is_open, client.hung_up) = (false, true);
        client.hung_up_on = client.last_peer.filter(|_| client.sent == 0 || (client.sent == 1 && client.received > 0));
        self.outside.trace(format_args!("socket {number} hangs up"));
        self.on(node, |board, outside| {
            if is_clean {
                board.hear_close_frame(socket, outside);
            }
            if was_told_all {
                board.hang_up(socket, outside)
            } else {
                board.depart(socket, LeaveReason::ClientLeft, outside)
            }
        });
    }
}
