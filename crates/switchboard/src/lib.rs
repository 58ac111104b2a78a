//! The rooms of one shard, as a pure state machine: events come in by its methods, and actions go out by [`Outside`].

#![deny(missing_docs)]

pub mod envelope;
pub mod frame;
mod link;
pub mod message;
mod notices;
mod outside;
mod pacer;
mod peers;
mod room;
mod roster;
mod send_budget;

pub use link::{PATH_PATIENCE, WINDOW_BYTES};
pub use outside::{Answer, DEADLINE_MARGIN, Decision, Handled, Note, Outside, Path, StoreCall, Urgency, Visitor};
pub use roster::Roster;

use envelope::Segment;
use foldhash::HashMap;
use message::Change;
use notices::Notices;
use pacer::Pacers;
use room::{Env, Room};
use send_budget::SendBudgets;
use slab::Slab;
use std::mem;
use std::time::Duration;
use tofu_relay_protocol::{Close, Inbound, Invalid, LeaveReason, Register, RoomId};
use tofu_relay_store::{NodeId, RoomState, SocketId, Timestamp};

/// The version of [`message`], [`envelope`] and the change logs together. Nodes of different versions cannot share a store.
pub const PROTOCOL: u8 = 3;
/// How often [`Switchboard::tick`] is due.
pub const TICK: Duration = Duration::from_millis(100);

/// A room's place in the slab. Queues may hold the key of a room that has gone, which costs one needless visit.
type RoomKey = usize;

/// Seats sockets, introduces them to each other, and forwards their payloads.
///
/// Its caller does the I/O, in rounds:
///
/// 1. It passes on each event: [`admit`](Self::admit), [`receive`](Self::receive) and [`depart`](Self::depart) for
///    sockets, [`answer`](Self::answer) for the store, and [`notice`](Self::notice), [`segment`](Self::segment) and
///    [`set_roster`](Self::set_roster) for other nodes.
/// 2. It calls [`tick`](Self::tick), if a [`TICK`] has passed.
/// 3. It calls [`transmit`](Self::transmit).
pub struct Switchboard {
    node: NodeId,
    shards: usize,
    roster: Roster,
    rooms: Slab<Box<Room>>,
    /// Clients choose room ids, so this map has the standard, keyed hash.
    by_id: std::collections::HashMap<RoomId, RoomKey>,
    by_socket: HashMap<SocketId, RoomKey>,
    budgets: SendBudgets,
    notices: Notices,
    to_tick: Vec<RoomKey>,
    to_transmit: Vec<RoomKey>,
    pacers: Pacers,
}

impl Switchboard {
    /// This is number `shard` of the `shards` switchboards that share this node's part of each other node's inbox.
    pub fn new(node: NodeId, shard: usize, shards: usize) -> Self {
        Self {
            node,
            shards,
            roster: Roster::default(),
            rooms: Slab::new(),
            by_id: Default::default(),
            by_socket: HashMap::default(),
            budgets: SendBudgets::new(),
            notices: Notices::new(node, shard),
            to_tick: Vec::new(),
            to_transmit: Vec::new(),
            pacers: Pacers::default(),
        }
    }

    /// Takes a new socket, which has no seat yet.
    pub fn admit(&mut self, room: RoomId, visitor: Visitor) {
        let key = self.find_or_make(room);
        self.by_socket.insert(visitor.socket, key);
        self.rooms[key].admit(visitor);
    }

    /// Takes one of a client's messages. `message` is what `text` was parsed as.
    #[inline]
    pub fn receive(
        &mut self,
        from: SocketId,
        message: Result<Inbound, Invalid>,
        text: &[u8],
        out: &mut impl Outside,
    ) -> Handled {
        let Some(&key) = self.by_socket.get(&from) else { return Handled { forwarded: None, pause: false } };
        let room = &mut self.rooms[key];
        if let Ok(kind @ (Inbound::Relay | Inbound::RelayBatch)) = &message
            && let Some(handled) = room.forward(from, *kind == Inbound::RelayBatch, text, out)
        {
            if handled.forwarded == Some(Path::Remote) {
                self.queue_transmit(key);
            }
            return handled;
        }
        let pause = room.receive(from, message, &mut Env { node: self.node, roster: &self.roster, out });
        self.update(key, out);
        Handled { forwarded: None, pause }
    }

    /// Takes a `register_room` that came during the closing handshake, after [`Outside::close`]. A Mac sends its
    /// rotation only once, so it must still count.
    pub fn receive_while_closing(&mut self, from: SocketId, register: Register, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&from) {
            self.rooms[key].rotate_while_closing(
                from,
                register,
                &mut Env { node: self.node, roster: &self.roster, out },
            );
            self.update(key, out);
        }
    }

    /// The socket has closed, other than by [`Outside::close`].
    pub fn depart(&mut self, socket: SocketId, reason: LeaveReason, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            self.rooms[key].depart(socket, reason, out);
            self.update(key, out);
        }
    }

    /// Like [`depart`](Self::depart), for a client that ended its socket after all that it was told had been written.
    pub fn hang_up(&mut self, socket: SocketId, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            self.rooms[key].hear_hang_up(socket, out);
            self.depart(socket, LeaveReason::ClientLeft, out);
        }
    }

    /// The client's close frame has come, behind all that it sent. If it closed first, call this before it departs.
    pub fn hear_close_frame(&mut self, socket: SocketId, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            self.rooms[key].hear_close_frame(socket);
            self.update(key, out);
        }
    }

    /// Takes the answer to an [`Outside::ping`].
    pub fn pong(&mut self, socket: SocketId, tag: u64, out: &impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            self.rooms[key].hear_pong(socket, tag, out.now());
        }
    }

    /// The socket's backlog has shrunk, so its peer may have room to send again.
    pub fn drained(&mut self, socket: SocketId, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            self.update(key, out);
        }
    }

    /// Takes the answer to the room's [`Outside::call`].
    pub fn answer(&mut self, room: &RoomId, answer: Answer, out: &mut impl Outside) {
        let Some(&key) = self.by_id.get(room) else { return };
        self.pacers.finish(&mut self.rooms[key].queued.pace, matches!(answer, Answer::Failed | Answer::Shed));
        if let Some(state) =
            self.rooms[key].finish_call(answer, &mut Env { node: self.node, roster: &self.roster, out })
        {
            let others = Vec::from_iter(self.roster.live.iter().copied().filter(|node| *node != self.node));
            self.announce(&others, &Change::Room { id: room.clone(), state: Box::new(state), trace: None }, out);
        }
        self.update(key, out);
        self.start_paced_calls(out);
    }

    /// Takes the answer to [`Outside::check_store`], the last step of the check for a pending rotation.
    pub fn finish_rotation_check(&mut self, socket: SocketId, is_sure: bool, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            self.rooms[key].finish_check(socket, is_sure, &mut Env { node: self.node, roster: &self.roster, out });
            self.update(key, out);
        }
    }

    /// Takes a room's new state. That of a room without sockets here may show a seat which this node should empty.
    pub fn notice(&mut self, room: RoomId, state: RoomState, out: &mut impl Outside) {
        let key = self.find_or_make(room);
        self.rooms[key].hear(state);
        self.update(key, out);
    }

    /// Takes a piece of a link's stream from another node.
    pub fn segment(&mut self, segment: Segment<&[u8]>, out: &mut impl Outside) {
        let Some(&key) = self.by_socket.get(&segment.to) else { return };
        if self.rooms[key].receive_segment(segment, out) {
            self.update(key, out);
        } else {
            self.queue_transmit(key);
        }
    }

    /// Publishes what links have ready. Call it after each batch of events, so that many share one envelope.
    pub fn transmit(&mut self, out: &mut impl Outside) {
        let mut keys = mem::take(&mut self.to_transmit);
        for key in keys.drain(..) {
            self.transmit_room(key, false, out);
        }
        self.to_transmit = keys;
        while let Some(key) = self.budgets.next_waiting() {
            self.transmit_room(key, true, out);
        }
    }

    /// Whether a tick could do anything. If not, the switchboard is at rest.
    pub fn needs_tick(&self) -> bool {
        !self.to_tick.is_empty() || self.pacers.needs_tick() || !self.notices.is_empty()
    }

    /// Runs the timers: timeouts, retries, resends and delayed acknowledgements.
    pub fn tick(&mut self, out: &mut impl Outside) {
        self.notices.resend_overdue(out.now(), |to, message| out.send(to, message));
        for key in mem::take(&mut self.to_tick) {
            if let Some(room) = self.rooms.get_mut(key)
                && mem::take(&mut room.queued.for_tick)
            {
                room.tick(&mut Env { node: self.node, roster: &self.roster, out });
                self.update(key, out);
            }
        }
        self.pacers.tick();
        self.start_paced_calls(out);
    }

    /// Takes the live nodes, after each renewal of the lease. A node that has gone may have had notices left to send
    /// for the rooms that it was in, so those are reread.
    pub fn set_roster(&mut self, roster: Roster, out: &mut impl Outside) {
        let gone = Vec::from_iter(self.roster.live.iter().copied().filter(|node| !roster.live.contains(node)));
        self.budgets.share_among(roster.live.len().saturating_sub(1) * self.shards);
        self.notices.forget_dead_nodes(&roster.live);
        self.roster = roster;
        if !gone.is_empty() {
            self.for_each_room(out, |room, _| {
                if room.has_socket_on(&gone) {
                    room.reread(Urgency::Paced);
                }
            });
        }
    }

    /// Takes a room from this node's change log.
    pub fn reread(&mut self, room: &RoomId, out: &mut impl Outside) {
        if let Some(&key) = self.by_id.get(room) {
            self.rooms[key].reread(Urgency::Paced);
            self.update(key, out);
        }
    }

    /// The store may have lost what was written from `since` on, by the roster's clock. The rooms that have changed since
    /// are reread in the background. `with_unrotated` adds those for whose secret this node must vouch after a loss.
    pub fn catch_up(&mut self, since: Timestamp, with_unrotated: bool, out: &mut impl Outside) {
        self.for_each_room(out, |room, out| {
            let is_recent = room.awaits_answer() || out.to_roster_time(&room.id, room.version()) >= since;
            if is_recent || (with_unrotated && room.is_unrotated()) {
                room.reread(Urgency::Background);
            }
        });
    }

    /// Whether [`catch_up`](Self::catch_up) has rooms left to reread.
    pub fn is_catching_up(&self) -> bool {
        self.pacers.has_background_work()
    }

    /// Segments may have been lost, so every link that has some under way asks for an acknowledgement.
    pub fn probe_links(&mut self, out: &mut impl Outside) {
        self.for_each_room(out, |room, _| room.probe_link());
    }

    /// Closes every socket whose peer is on another node.
    pub fn break_links(&mut self, out: &mut impl Outside) {
        self.for_each_room(out, |room, out| room.break_link(Close::PathDown, out));
    }

    /// Closes the socket, and drops what its link holds.
    pub fn evict(&mut self, socket: SocketId, out: &mut impl Outside) {
        if let Some(&key) = self.by_socket.get(&socket) {
            out.close(socket, Close::Overloaded);
            if self.rooms[key].link_memory().is_some_and(|(linked, _)| linked == socket) {
                self.rooms[key].break_link(Close::Overloaded, out);
            }
            self.depart(socket, LeaveReason::ClientLeft, out);
        }
    }

    /// Closes all sockets of a room at once, so that neither end is first told that the other has left.
    pub fn dismiss(&mut self, room: &RoomId, close: Close, out: &mut impl Outside) {
        if let Some(&key) = self.by_id.get(room) {
            self.rooms[key].dismiss_all(close, out);
            self.update(key, out);
        }
    }

    /// The rooms that [`room_count`](Self::room_count) counts.
    pub fn room_ids(&self) -> Vec<RoomId> {
        self.rooms.iter().map(|(_, room)| room.id.clone()).collect()
    }

    /// The rooms with a rotation that the store has not confirmed.
    pub fn unstored_rotations(&self) -> Vec<RoomId> {
        self.rooms.iter().filter(|(_, room)| room.has_unstored_rotation()).map(|(_, room)| room.id.clone()).collect()
    }

    /// Rooms stay until their seats are empty in the store, and their Macs can say no more.
    pub fn room_count(&self) -> usize {
        self.rooms.len()
    }

    /// Whether every socket has been closed, every seat emptied and every rotation stored.
    pub fn is_vacant(&self) -> bool {
        self.rooms.iter().all(|(_, room)| room.is_vacant())
    }

    /// The bytes that each link holds, by its socket.
    pub fn link_memory(&self) -> impl Iterator<Item = (SocketId, usize)> {
        // A link that holds anything has its timer running.
        self.to_tick.iter().filter_map(|key| self.rooms.get(*key)?.link_memory())
    }

    /// Gives back the memory of rooms that have gone.
    pub fn shrink(&mut self) {
        if self.by_socket.len() < self.by_socket.capacity() / 8 {
            self.rooms.shrink_to_fit();
            self.by_id.shrink_to_fit();
            self.by_socket.shrink_to_fit();
        }
    }

    fn find_or_make(&mut self, id: RoomId) -> RoomKey {
        *self.by_id.entry(id).or_insert_with_key(|id| self.rooms.insert(Box::new(Room::new(id.clone()))))
    }

    fn for_each_room<O: Outside>(&mut self, out: &mut O, mut change: impl FnMut(&mut Room, &mut O)) {
        for key in self.rooms.iter().map(|(key, _)| key).collect::<Vec<_>>() {
            change(&mut self.rooms[key], out);
            self.update(key, out);
        }
    }

    /// Does all that follows from a change to a room.
    fn update(&mut self, key: RoomKey, out: &mut impl Outside) {
        let room = &mut self.rooms[key];
        let mut env = Env { node: self.node, roster: &self.roster, out };
        room.reconcile(&mut env, |socket| {
            self.by_socket.remove(&socket);
        });
        let charge = room.charge();
        self.budgets.recharge(mem::replace(&mut room.queued.charge, charge), charge);

        match room.next_call(&env) {
            Some(call) if self.pacers.admit(key, &mut room.queued.pace, call.urgency) => {
                room.start_call(call, &mut env)
            }
            Some(_) => {}
            None if room.is_deserted() => {
                self.by_id.remove(&self.rooms.remove(key).id);
                return;
            }
            None => {}
        }
        if room.has_link() {
            self.queue_transmit(key);
        } else {
            self.queue_tick(key);
        }
    }

    fn start_paced_calls(&mut self, out: &mut impl Outside) {
        while let Some((key, urgency)) = self.pacers.next_waiting() {
            if let Some(room) = self.rooms.get_mut(key) {
                room.queued.pace.leave_queue(urgency);
                self.update(key, out);
            }
        }
    }

    fn transmit_room(&mut self, key: RoomKey, has_waited: bool, out: &mut impl Outside) {
        let Some(room) = self.rooms.get_mut(key) else { return };
        *(if has_waited { &mut room.queued.for_budget } else { &mut room.queued.for_transmit }) = false;
        let charge = room.charge();
        self.budgets.recharge(room.queued.charge, charge);
        let over_budget = room.transmit(&self.budgets, has_waited, out);
        room.queued.charge = room.charge();
        self.budgets.recharge(charge, room.queued.charge);
        if let Some(node) = over_budget
            && !mem::replace(&mut room.queued.for_budget, true)
        {
            self.budgets.wait(node, key);
        }
        self.queue_tick(key);
    }

    #[inline]
    fn queue_transmit(&mut self, key: RoomKey) {
        if !mem::replace(&mut self.rooms[key].queued.for_transmit, true) {
            self.to_transmit.push(key);
        }
    }

    fn queue_tick(&mut self, key: RoomKey) {
        let room = &mut self.rooms[key];
        if !room.queued.for_tick && room.needs_tick(&self.roster) {
            room.queued.for_tick = true;
            self.to_tick.push(key);
        }
    }
}
