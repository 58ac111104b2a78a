//! The simulated world: its clock, its store and its unreliable network.

use crate::client::{Act, Client, Credentials, Sitting, sitting};
use crate::credentials::History;
use crate::node::{Output, Surroundings};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Inbound, Role, RoomId, SecretHash};
use tofu_relay_store::engine::{Sandbox, Snapshot};
use tofu_relay_store::rooms::{Caller, Logged, Outcome, Request};
use tofu_relay_store::{AccountId, NodeId, RoomState, SocketId, Timestamp, changes};
use tofu_relay_switchboard::message::Change;
use tofu_relay_switchboard::{Answer, Decision, Roster, StoreCall, Switchboard, TICK, envelope, message};

pub const LARGEST_PADDING: usize = 400_000;
pub const NODES: usize = 3;
const MOVES: usize = 80;
/// Longer than any of the relay's timers.
const TIME_TO_REST: Duration = Duration::from_secs(45);
const GRACE_PERIOD: Duration = Duration::from_secs(10);
const EPOCH: Timestamp = Timestamp(1_800_000_000_000_000);

/// Takes a safeguard away, to show that the simulation would notice.
#[derive(Clone, Copy, PartialEq)]
pub enum Sabotage {
    None,
    NoFence,
    NoResend,
    /// The store refuses a secret at once.
    NoBarrier,
    /// Any copy of an earlier notice is dropped, and no change log makes up for it.
    NoNoticeResend,
    /// A ping counts as answered when it is sent.
    EarlyPong,
    /// The store's clock runs so fast that no takeover is close behind the last.
    NoParking,
    /// Every socket that leaves counts as read to its end.
    NoRecovery,
    /// No node reads its change log.
    NoChangeLog,
}

pub enum Event {
    Run { node: usize, call: StoreCall, is_answered: bool },
    Answer { node: usize, room: RoomId, answer: Answer },
    Message { node: usize, message: Vec<u8> },
    StoreChecked { node: usize, applicant: SocketId },
    RotationWhileClosing { number: usize, credentials: Credentials },
    CatchUp { node: usize },
    ChangeLogRead { node: usize, room: RoomId },
    LeaseExpired { node: usize },
    Ping { number: usize, tag: u64 },
    ComeBack { number: usize },
}

pub struct World<'a> {
    pub outside: Surroundings,
    /// `None` for a node that has died.
    pub boards: Vec<Option<Switchboard>>,
    pub rooms: Vec<RoomId>,
    pub data_lost_at: Option<Instant>,
    pub history: History,
    pub rng: SmallRng,
    /// The room, secret and key of each Mac that has got `AUTH_FAILED`, or was parked as a standby.
    pub auth_failures: Vec<(RoomId, Option<SecretHash>, bool)>,
    /// That of every Mac. `None` is an open relay, whose rooms have no owner.
    pub account: Option<AccountId>,
    pub macs_come_back: bool,
    pub store: &'a mut Sandbox,
    sabotage: Sabotage,
    began: Instant,
    events: BTreeMap<(Instant, u64), Event>,
    event_count: u64,
    fault_rate: f64,
    pub may_lose_data: bool,
    pub padding: usize,
    ids: [NodeId; NODES],
    live: Vec<NodeId>,
    pub snapshot: Snapshot,
    sent_messages: Vec<Vec<u8>>,
    /// Every sitting down that the store has granted, in order.
    granted: Vec<Sitting>,
}

pub fn index_of(node: NodeId) -> usize {
    usize::from(node.0 as u8) - 1
}

impl<'a> World<'a> {
    pub fn new(seed: u64, sabotage: Sabotage, store: &'a mut Sandbox) -> Self {
        let (mut rng, began) = (SmallRng::seed_from_u64(seed), Instant::now());
        store.restore(&Snapshot::default());
        let is_traced = std::env::var_os("SIM_SEED").is_some();
        // Many shards make each one's share of an inbox small, so that links have to queue.
        let shards = [1, 64][rng.random_range(0..2)];
        let ids = std::array::from_fn(|node| NodeId(node as u64 + 1));
        Self {
            outside: Surroundings { now: began, clients: Vec::new(), outputs: Vec::new(), is_traced },
            boards: ids.map(|id| Some(Switchboard::new(id, 0, shards))).into(),
            rooms: (0..rng.random_range(1..=2)).map(|n| format!("R{n}").parse().unwrap()).collect(),
            data_lost_at: None,
            history: History::default(),
            ids,
            auth_failures: Vec::new(),
            fault_rate: [0.0, 0.03, 0.15][rng.random_range(0..3)],
            account: rng.random_bool(0.8).then(AccountId::random),
            macs_come_back: rng.random_bool(0.15),
            may_lose_data: rng.random_bool(0.25),
            padding: if rng.random_bool(0.1) { LARGEST_PADDING } else { 10 },
            live: ids.into(),
            snapshot: Snapshot::default(),
            sent_messages: Vec::new(),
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
        let sockets = self.outside.clients.len();
        if self.macs_come_back {
            self.pass(Duration::from_secs(2));
        }
        assert_eq!(self.outside.clients.len(), sockets, "a Mac's connections never settle");
        self.check_at_rest();
        self.outside.clients.iter_mut().for_each(|client| client.comes_back = false);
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

    fn handle(&mut self, event: Event) {
        match event {
            Event::Run { node, call, is_answered } => self.run_call(node, call, is_answered),
            Event::Answer { node, room, answer } => self.on(node, |board, outside| {
                if let Answer::Decided(decision) = &answer {
                    let change = Change::Room { id: room.clone(), state: decision.state.clone().into(), trace: None };
                    board.announce(&decision.verdict.audience, &change, outside);
                }
                board.answer(&room, answer, outside)
            }),
            Event::StoreChecked { node, applicant } => {
                let is_sure = self.data_lost_at.is_none_or(|at| self.outside.now > at + GRACE_PERIOD);
                self.on(node, |board, outside| board.finish_rotation_check(applicant, is_sure, outside))
            }
            Event::RotationWhileClosing { number, credentials } => {
                let client = &mut self.outside.clients[number];
                let Inbound::Register(register) = client.request(credentials) else { unreachable!("it is a Mac") };
                client.sends_while_closing = false;
                let (node, socket) = (client.node, SocketId(number as u64));
                self.on(node, |board, outside| {
                    board.receive_while_closing(socket, *register, outside);
                    board.hear_close_frame(socket, outside);
                })
            }
            Event::Ping { number, tag } => {
                let client = &mut self.outside.clients[number];
                client.to_do.extend((!client.is_gone).then_some(Act::Pong(tag)));
            }
            Event::ComeBack { number } => self.come_back(number),
            Event::CatchUp { node } => self.on(node, |board, outside| board.catch_up(Timestamp(0), false, outside)),
            Event::ChangeLogRead { .. }
                if matches!(self.sabotage, Sabotage::NoChangeLog | Sabotage::NoNoticeResend) => {}
            Event::ChangeLogRead { node, room } => self.on(node, |board, outside| board.reread(&room, outside)),
            Event::LeaseExpired { node } => {
                self.live.retain(|live| *live != self.ids[node]);
                self.send_rosters();
            }
            Event::Message { node, message } => {
                let keeps_gaps = self.sabotage != Sabotage::NoResend;
                self.on(node, |board, outside| match message::messages(&message) {
                    Some(messages) => messages.for_each(|message| board.receive_message(message, outside)),
                    None => envelope::segments(&message).unwrap().for_each(|mut segment| {
                        segment.control.gap_in_round.take_if(|_| !keeps_gaps);
                        board.segment(segment, outside);
                    }),
                });
            }
        }
    }

    fn run_call(&mut self, node: usize, mut call: StoreCall, is_answered: bool) {
        self.store.set_time(self.store_time(self.outside.now).0);
        if let Request::Leave(leaves) = &mut call.request {
            for leave in leaves {
                if self.sabotage == Sabotage::NoFence
                    && let Some(seat) = self.stored(&call.room).holder(leave.role)
                {
                    (leave.node, leave.socket) = (seat.node, seat.socket);
                }
                leave.is_read_to_end |= self.sabotage == Sabotage::NoRecovery;
            }
        }
        call.may_be_unsure &= self.sabotage != Sabotage::NoBarrier;
        let lost_at = self.data_lost_at.map(|at| self.store_time(at)).unwrap_or_default();
        let caller = call.caller(self.ids[node], lost_at, |deadline| self.store_time(deadline));
        let mut logged = Logged { nodes: Vec::new(), deadline: Timestamp::MAX };
        let (verdict, state) = loop {
            let caller = Caller { logged: Some(&logged), ..caller };
            let reply = call.request.call(&call.room, &caller).run_in(self.store).unwrap();
            if reply.0.outcome != Outcome::Unlogged {
                break reply;
            }
            logged.nodes = reply.0.audience;
        };
        for node in logged.nodes.into_iter().map(index_of) {
            self.schedule(changes::DELAY, Event::ChangeLogRead { node, room: call.room.clone() });
        }
        let seats = Role::BOTH.map(|role| state.holder(role).map(|seat| (seat.socket.0, seat.since.0 - EPOCH.0)));
        let (time, request) = (self.outside.now - self.began, &call.request);
        self.outside.trace(format_args!("{time:?} node {}: {request:?}\n  {verdict:?} {seats:?}", node + 1));
        if let (Request::Register { keys, .. } | Request::Join { keys, .. }, Outcome::Seated) =
            (request, verdict.outcome)
        {
            self.granted.push(sitting(keys));
        }
        if let (Request::Register { by, .. }, Outcome::Standby) = (request, verdict.outcome) {
            let secret = self.outside.clients[by.socket.0 as usize].credentials.secret;
            self.auth_failures.push((call.room.clone(), secret, false));
        }
        self.check_credentials(&call.room, request, verdict.outcome, &state);

        if is_answered {
            let answer = Answer::Decided(Box::new(Decision { verdict, state, mac_email: None, ios_email: None }));
            let delay = self.delay();
            self.schedule(delay, Event::Answer { node, room: call.room, answer });
        }
    }

    /// Gives a node an event, and sends what it makes of it on its way.
    pub fn on(&mut self, node: usize, event: impl FnOnce(&mut Switchboard, &mut Surroundings)) {
        let Some(board) = &mut self.boards[node] else { return };
        event(board, &mut self.outside);
        board.transmit(&mut self.outside);
        for output in std::mem::take(&mut self.outside.outputs) {
            match output {
                Output::Publish(to, message) => self.transmit(index_of(to), message),
                Output::Ping(socket, tag) => {
                    if let Some(board) = self.boards[node].as_mut().filter(|_| self.sabotage == Sabotage::EarlyPong) {
                        board.pong(socket, tag, &self.outside);
                    }
                    let delay = self.delay() * 10;
                    self.schedule(delay.min(Duration::from_secs(1)), Event::Ping { number: socket.0 as usize, tag });
                }
                Output::CheckStore(applicant) => {
                    let delay = self.delay();
                    self.schedule(delay, Event::StoreChecked { node, applicant });
                }
                Output::Call(call) => {
                    // A call that fails may have run, may run later, or may never run.
                    let is_answered = !self.rng.random_bool(self.fault_rate);
                    let [to_run, to_fail] = [self.delay(), self.delay()];
                    let will_run = is_answered || self.rng.random_bool(0.6);
                    if !is_answered {
                        let answer = if will_run || self.rng.random() { Answer::Failed } else { Answer::Shed };
                        self.schedule(to_fail, Event::Answer { node, room: call.room.clone(), answer });
                    }
                    if will_run {
                        self.schedule(to_run, Event::Run { node, call, is_answered });
                    }
                }
            }
        }
        self.check_always();
    }

    /// Nobody learns that a message was lost.
    fn transmit(&mut self, node: usize, message: Vec<u8>) {
        let copies = if self.rng.random_bool(self.fault_rate) { [0, 0, 2][self.rng.random_range(0..3)] } else { 1 };
        if self.sabotage == Sabotage::NoNoticeResend && message::messages(&message).is_some() {
            if self.sent_messages.contains(&message) {
                return;
            }
            self.sent_messages.push(message.clone());
        }
        for _ in 0..copies {
            let delay = self.delay();
            self.schedule(delay, Event::Message { node, message: message.clone() });
        }
    }

    pub fn delay(&mut self) -> Duration {
        let longest = if self.rng.random_bool(self.fault_rate) { 1_500_000 } else { 20_000 };
        Duration::from_micros(self.rng.random_range(10..longest))
    }

    pub fn schedule(&mut self, delay: Duration, event: Event) {
        self.event_count += 1;
        self.events.insert((self.outside.now + delay, self.event_count), event);
    }

    fn store_time(&self, instant: Instant) -> Timestamp {
        EPOCH + (instant - self.began) * if self.sabotage == Sabotage::NoParking { 10 } else { 1 }
    }
}
