//! The simulated world: its clock, its store, its unreliable network, and what its clients do.

use crate::client::{Act, Client, Sitting, sitting};
use crate::node::{Output, Surroundings};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tofu_relay_gateway::switchboard::{Answer, Decision, Roster, StoreCall, Switchboard, TICK, Visitor, envelope};
use tofu_relay_protocol::{Close, Inbound, LeaveReason, Role, RoomId, SecretHash};
use tofu_relay_store::engine::{Sandbox, Snapshot};
use tofu_relay_store::notice::Notice;
use tofu_relay_store::rooms::{Caller, HangUp, Outcome, Request};
use tofu_relay_store::{NodeId, RoomState, SocketId, Timestamp};

pub const LARGEST_PADDING: usize = 400_000;
const NODES: usize = 3;
const MOVES: usize = 80;
/// Longer than any of the relay's timers.
const TIME_TO_REST: Duration = Duration::from_secs(45);
const TIME_TO_NOTICE_A_DEATH: Duration = Duration::from_secs(9);
const EPOCH: Timestamp = Timestamp(1_800_000_000_000_000);

/// Takes a safeguard away, to show that the simulation would notice.
#[derive(Clone, Copy, PartialEq)]
pub enum Sabotage {
    None,
    NoFence,
    NoResend,
}

enum Event {
    Run { node: usize, call: StoreCall, hang_up: Option<HangUp>, is_answered: bool },
    Answer { node: usize, room: RoomId, answer: Answer },
    Message { node: usize, message: Vec<u8> },
    DoubtResolved { node: usize, applicant: SocketId, is_sure: bool },
    LastWords { number: usize, secret: SecretHash },
    CatchUp { node: usize },
    Bury { node: usize },
}

pub struct World<'a> {
    pub outside: Surroundings,
    /// `None` for a node that has died.
    pub boards: Vec<Option<Switchboard>>,
    pub rooms: Vec<RoomId>,
    pub has_lost_data: bool,
    /// The room, secret and key of each Mac that has got `AUTH_FAILED`.
    pub auth_failures: Vec<(RoomId, Option<SecretHash>, bool)>,
    store: &'a mut Sandbox,
    rng: SmallRng,
    sabotage: Sabotage,
    began: Instant,
    events: BTreeMap<(Instant, u64), Event>,
    event_count: u64,
    fault_rate: f64,
    may_lose_data: bool,
    padding: usize,
    live: Vec<NodeId>,
    snapshot: Snapshot,
    secrets: Vec<SecretHash>,
    /// Every sitting down that the store has granted, in order.
    granted: Vec<Sitting>,
}

fn id_of(node: usize) -> NodeId {
    NodeId(node as u64 + 1)
}

impl<'a> World<'a> {
    pub fn new(seed: u64, sabotage: Sabotage, store: &'a mut Sandbox) -> Self {
        let (mut rng, began) = (SmallRng::seed_from_u64(seed), Instant::now());
        store.restore(&Snapshot::default());
        store.take_published();
        let is_traced = std::env::var_os("SIM_SEED").is_some();
        // Many shards make each one's share of an inbox small, so that links have to wait their turn.
        let shards = [1, 64][rng.random_range(0..2)];
        Self {
            outside: Surroundings { now: began, clients: Vec::new(), outputs: Vec::new(), is_traced },
            boards: (0..NODES).map(|node| Some(Switchboard::new(id_of(node), shards))).collect(),
            rooms: (0..rng.random_range(1..=2)).map(|n| format!("R{n}").parse().unwrap()).collect(),
            has_lost_data: false,
            auth_failures: Vec::new(),
            fault_rate: [0.0, 0.03, 0.15][rng.random_range(0..3)],
            may_lose_data: rng.random_bool(0.25),
            padding: if rng.random_bool(0.1) { LARGEST_PADDING } else { 10 },
            live: (0..NODES).map(id_of).collect(),
            snapshot: Snapshot::default(),
            secrets: vec![SecretHash::of("first")],
            granted: Vec::new(),
            events: BTreeMap::new(),
            event_count: 0,
            store,
            rng,
            sabotage,
            began,
        }
    }

    /// Returns how many payloads arrived.
    pub fn run(mut self) -> u64 {
        self.send_rosters();
        for _ in 0..MOVES {
            self.make_a_move();
            let pause = self.delay();
            self.pass(pause);
        }
        self.fault_rate = 0.0;
        self.come_to_rest();
        self.check_at_rest();
        self.outside.clients.iter_mut().for_each(|client| client.to_do.push_back(Act::HangUp { is_clean: false }));
        self.come_to_rest();
        self.check_nothing_is_left();
        self.outside.clients.iter().map(|client| client.received_in_all).sum()
    }

    /// Who has been granted that seat of the client's room.
    pub fn sittings(&self, client: &Client, role: Role) -> Vec<Sitting> {
        let is_there =
            |it: &&Sitting| (&self.outside.clients[it.0].room, self.outside.clients[it.0].role) == (&client.room, role);
        self.granted.iter().filter(is_there).copied().collect()
    }

    pub fn stored(&mut self, room: &RoomId) -> RoomState {
        Request::Sync.call(room, &Caller::OUTSIDER).run_in(self.store).unwrap().1
    }

    fn make_a_move(&mut self) {
        let open: Vec<usize> = self.outside.clients.iter().filter(|it| it.is_open).map(|it| it.number).collect();
        let choice = self.rng.random_range(0..100);
        if open.len() < 2 * self.rooms.len() || choice < 8 {
            return self.connect();
        }
        let number = open[self.rng.random_range(0..open.len())];
        let Client { role, is_seated, ref room, .. } = self.outside.clients[number];
        let act = match choice {
            ..14 => Act::HangUp { is_clean: self.rng.random() },
            14..20 if role == Role::Mac && is_seated => Act::Rotate { secret: self.new_secret() },
            14..20 => Act::Sit { secret: self.current_secret(&room.clone()) },
            20..24 => Act::Heartbeat,
            24..32 => return self.read(number),
            32 if self.boards.iter().flatten().count() == NODES => return self.kill(self.outside.clients[number].node),
            33..36 if self.may_lose_data => return self.snapshot = self.store.snapshot(),
            36..39 if self.may_lose_data => return self.turn_back(),
            39..42 if role == Role::Mac && is_seated => return self.drain_across_a_rotation(number),
            _ => {
                let burst = (0..self.rng.random_range(1..4))
                    .map(|_| Act::Send { padding: self.rng.random_range(0..self.padding) });
                return self.outside.clients[number].to_do.extend(burst);
            }
        };
        self.outside.clients[number].to_do.push_back(act);
    }

    fn new_secret(&mut self) -> SecretHash {
        self.secrets.push(SecretHash::of(&self.secrets.len().to_string()));
        *self.secrets.last().unwrap()
    }

    fn drain_across_a_rotation(&mut self, number: usize) {
        let (delay, secret) = (self.delay(), self.new_secret());
        self.schedule(delay, Event::LastWords { number, secret });
        let client = &mut self.outside.clients[number];
        client.has_last_words = true;
        let (node, room) = (client.node, client.room.clone());
        self.on(node, |board, outside| board.dismiss(&room, Close::Draining, outside));
    }

    fn current_secret(&mut self, room: &RoomId) -> SecretHash {
        let stored = self.stored(room).room.map(|room| room.secret.digest);
        self.secrets.iter().copied().find(|secret| Some(secret.digest()) == stored).unwrap_or(self.secrets[0])
    }

    fn connect(&mut self) {
        let (node, role) = (self.rng.random_range(0..NODES), Role::BOTH[self.rng.random_range(0..2)]);
        let room = self.rooms[self.rng.random_range(0..self.rooms.len())].clone();
        let is_pinned = !self.may_lose_data && self.stored(&room).room.is_some();
        let number = self.outside.clients.len();
        let mut client = Client::new(
            number,
            node,
            room.clone(),
            role,
            (is_pinned || role == Role::Ios) && self.rng.random_bool(0.1),
        );
        client.to_do.push_back(Act::Sit { secret: self.current_secret(&room) });
        if let Some(board) = &mut self.boards[node] {
            self.outside.trace(format_args!("socket {number} opens on node {} as {role} of {room}", id_of(node).0));
            let socket = SocketId(number as u64);
            board.admit(room, Visitor { socket, role: Some(role), account: None, may_register: true, max_sessions: 1 });
            self.outside.clients.push(client);
        }
    }

    fn read(&mut self, number: usize) {
        let client = &mut self.outside.clients[number];
        if client.backlog > 0 {
            (client.backlog, client.backlog_from_peer) = (0, 0);
            let node = client.node;
            self.on(node, |board, outside| board.drained(SocketId(number as u64), outside));
        }
    }

    fn kill(&mut self, node: usize) {
        self.outside.trace(format_args!("node {} dies", id_of(node).0));
        self.boards[node] = None;
        self.outside.clients.iter_mut().filter(|client| client.node == node).for_each(|client| client.is_open = false);
        self.schedule(TIME_TO_NOTICE_A_DEATH, Event::Bury { node });
    }

    fn turn_back(&mut self) {
        self.outside.trace(format_args!("the store is turned back"));
        self.store.restore(&self.snapshot);
        self.has_lost_data = true;
        (0..NODES).for_each(|node| self.schedule_catch_up(node));
    }

    /// A node learns within a second or so that its subscription broke, or that the store lost data.
    fn schedule_catch_up(&mut self, node: usize) {
        let delay = Duration::from_millis(self.rng.random_range(0..1500));
        self.schedule(delay, Event::CatchUp { node });
    }

    fn come_to_rest(&mut self) {
        let mut time_left = TIME_TO_REST;
        while !time_left.is_zero() {
            (0..self.outside.clients.len()).for_each(|number| self.read(number));
            self.pass(TICK);
            let is_busy = self.boards.iter().flatten().any(Switchboard::needs_tick)
                || self.outside.clients.iter().any(|client| client.is_open && client.backlog > 0);
            time_left = if is_busy || !self.events.is_empty() { time_left - TICK } else { Duration::ZERO };
        }
    }

    fn pass(&mut self, time: Duration) {
        let until = self.outside.now + time;
        loop {
            (0..self.outside.clients.len()).for_each(|number| self.let_speak(number));
            let ticks = ((self.outside.now - self.began).as_micros() / TICK.as_micros()) as u32 + 1;
            let next_tick = self.began + TICK * ticks;
            if let Some(entry) =
                self.events.first_entry().filter(|entry| entry.key().0 < next_tick && entry.key().0 <= until)
            {
                let ((at, _), event) = entry.remove_entry();
                self.outside.now = at;
                self.handle(event);
            } else if next_tick <= until {
                self.outside.now = next_tick;
                (0..NODES).for_each(|node| self.on(node, |board, outside| board.tick(outside)));
                if ticks.is_multiple_of(10) {
                    self.send_rosters();
                }
            } else {
                return self.outside.now = until;
            }
        }
    }

    fn send_rosters(&mut self) {
        let roster = Roster { live: self.live.clone(), complete_at: self.store_time(self.outside.now) };
        (0..NODES).for_each(|node| self.on(node, |board, outside| board.set_roster(roster.clone(), outside)));
    }

    fn let_speak(&mut self, number: usize) {
        while let Client { is_open: true, is_paused: false, node, to_do, .. } = &mut self.outside.clients[number]
            && let Some(act) = to_do.pop_front()
        {
            let (node, socket) = (*node, SocketId(number as u64));
            let client = &mut self.outside.clients[number];
            let (message, text) = match act {
                Act::Sit { secret } | Act::Rotate { secret } => (client.application(secret), Vec::new()),
                Act::Send { padding } => (Inbound::Relay, client.payload(padding)),
                Act::Heartbeat => (Inbound::Heartbeat, Vec::new()),
                Act::HangUp { is_clean } => {
                    (client.is_open, client.hung_up) = (false, true);
                    client.hung_up_on = client.last_peer.filter(|_| is_clean && client.sent == 0);
                    self.outside.trace(format_args!("socket {number} hangs up"));
                    return self.on(node, |board, outside| match is_clean {
                        true => board.hang_up(socket, outside),
                        false => board.depart(socket, LeaveReason::ClientLeft, outside),
                    });
                }
            };
            self.on(node, |board, outside| {
                let handled = board.receive(socket, Ok(message), &text, outside);
                outside.clients[number].is_paused = handled.pause;
                outside.clients[number].sent += u64::from(handled.forwarded.is_some());
            });
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Run { node, call, hang_up, is_answered } => self.run_call(node, call, hang_up, is_answered),
            Event::Answer { node, room, answer } => {
                self.on(node, |board, outside| board.answer(&room, answer, outside))
            }
            Event::DoubtResolved { node, applicant, is_sure } => {
                self.on(node, |board, outside| board.resolve_doubt(applicant, is_sure, outside))
            }
            Event::LastWords { number, secret } => {
                let client = &mut self.outside.clients[number];
                let Inbound::Register(register) = client.application(secret) else { unreachable!("it is a Mac") };
                client.has_last_words = false;
                let (node, socket) = (client.node, SocketId(number as u64));
                self.on(node, |board, outside| board.receive_last_words(socket, *register, outside))
            }
            Event::CatchUp { node } => self.on(node, |board, outside| board.catch_up(outside)),
            Event::Bury { node } => {
                self.live.retain(|live| *live != id_of(node));
                self.send_rosters();
            }
            Event::Message { node, message } => {
                let keeps_gaps = self.sabotage != Sabotage::NoResend;
                self.on(node, |board, outside| match Notice::read(&message) {
                    Some(Notice::Room(notice)) => board.notice(notice.id, notice.state, outside),
                    _ => envelope::segments(&message).unwrap().for_each(|mut segment| {
                        segment.control.gap_in_round.take_if(|_| !keeps_gaps);
                        board.segment(segment, outside);
                    }),
                });
            }
        }
    }

    fn run_call(&mut self, node: usize, mut call: StoreCall, hang_up: Option<HangUp>, is_answered: bool) {
        self.store.set_time(self.store_time(self.outside.now).0);
        if let (Sabotage::NoFence, Request::Leave { role, node, socket, .. }) = (self.sabotage, &mut call.request)
            && let Some(seat) = self.stored(&call.room).holder(*role)
        {
            (*node, *socket) = (seat.node, seat.socket);
        }
        let deadline = call.deadline.map_or(Timestamp::MAX, |deadline| self.store_time(deadline));
        let caller = Caller { node: id_of(node), known: call.known.as_deref(), deadline, wary: call.wary, trace: None };
        let (verdict, state) =
            call.request.detailed_call(&call.room, &caller, hang_up.as_ref()).run_in(self.store).unwrap();
        let verdict = verdict.verdict;
        let seats = Role::BOTH.map(|role| state.holder(role).map(|seat| (seat.socket.0, seat.since.0 - EPOCH.0)));
        let (time, request) = (self.outside.now - self.began, &call.request);
        self.outside.trace(format_args!("{time:?} node {}: {request:?}\n  {verdict:?} {seats:?}", caller.node.0));
        if let (Request::Register { keys, .. } | Request::Join { keys, .. }, Outcome::Seated) =
            (request, verdict.outcome)
        {
            self.granted.push(sitting(keys));
        }

        for (channel, message) in self.store.take_published() {
            let node = (0..NODES).find(|node| id_of(*node).inbox() == channel).expect("a node's inbox");
            if !self.transmit(node, message) {
                self.schedule_catch_up(node);
            }
        }
        if is_answered {
            let answer = Answer::Decided(Box::new(Decision { verdict, state, mac_email: None, ios_email: None }));
            let delay = self.delay();
            self.schedule(delay, Event::Answer { node, room: call.room, answer });
        }
    }

    /// Gives a node an event, and sends what it makes of it on its way.
    fn on(&mut self, node: usize, event: impl FnOnce(&mut Switchboard, &mut Surroundings)) {
        let Some(board) = &mut self.boards[node] else { return };
        event(board, &mut self.outside);
        board.transmit(&mut self.outside);
        for output in std::mem::take(&mut self.outside.outputs) {
            match output {
                Output::Publish(to, message) => _ = self.transmit(to.0 as usize - 1, message),
                Output::LookIntoSecret(applicant) => {
                    let (delay, is_sure) = (self.delay(), self.rng.random_bool(0.8));
                    self.schedule(delay, Event::DoubtResolved { node, applicant, is_sure });
                }
                Output::Call(call, hang_up) => {
                    // A call that fails may have run, may run later, or may never run.
                    let is_answered = !self.rng.random_bool(self.fault_rate);
                    let [to_run, to_fail] = [self.delay(), self.delay()];
                    if !is_answered {
                        self.schedule(to_fail, Event::Answer { node, room: call.room.clone(), answer: Answer::Failed });
                    }
                    if is_answered || self.rng.random_bool(0.6) {
                        self.schedule(to_run, Event::Run { node, call, hang_up, is_answered });
                    }
                }
            }
        }
        self.check_always();
    }

    /// False if the message is lost.
    fn transmit(&mut self, node: usize, message: Vec<u8>) -> bool {
        let copies = if self.rng.random_bool(self.fault_rate) { [0, 0, 2][self.rng.random_range(0..3)] } else { 1 };
        for _ in 0..copies {
            let delay = self.delay();
            self.schedule(delay, Event::Message { node, message: message.clone() });
        }
        copies > 0
    }

    fn delay(&mut self) -> Duration {
        let longest = if self.rng.random_bool(self.fault_rate) { 1_500_000 } else { 20_000 };
        Duration::from_micros(self.rng.random_range(10..longest))
    }

    fn schedule(&mut self, delay: Duration, event: Event) {
        self.event_count += 1;
        self.events.insert((self.outside.now + delay, self.event_count), event);
    }

    fn store_time(&self, instant: Instant) -> Timestamp {
        EPOCH + (instant - self.began)
    }
}
