//! The barrier and the calls. A Mac sits on one node, and a second socket registers on a second node.

use super::barrier::BARRIER_TIMEOUT;
use crate::envelope::Segment;
use crate::message::Message;
use crate::{Answer, Decision, Note, Outside, Roster, StoreCall, Switchboard, TICK, Visitor};
use std::mem;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, Inbound, PeerKeys, Register, Role, RoomId, SecretHash};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::rooms::{Caller, Request};
use tofu_relay_store::{AccountId, NodeId, SocketId, Timestamp};

/// Each has one socket, with its own number.
const NODES: [NodeId; 2] = [NodeId(0), NodeId(1)];
const MAC: usize = 0;
const NEWCOMER: usize = 1;

#[derive(Default)]
struct Driver {
    now: Option<Instant>,
    mac_is_unread: bool,
    calls: Vec<StoreCall>,
    messages: Vec<(NodeId, Message)>,
    is_asking_the_store: bool,
    /// What the newcomer was told.
    answer: String,
    mac_close: Option<Close>,
}

impl Outside for Driver {
    fn now(&self) -> Instant {
        self.now.unwrap()
    }
    fn tell(&mut self, to: SocketId, text: &[u8]) {
        self.answer.extend((to.0 == NEWCOMER as u64).then(|| String::from_utf8_lossy(text)));
    }
    fn close(&mut self, socket: SocketId, close: Close) {
        self.mac_close = self.mac_close.or((socket.0 == MAC as u64).then_some(close));
        self.tell(socket, close.code().to_string().as_bytes());
    }
    fn is_read_dry(&self, _: SocketId) -> bool {
        !self.mac_is_unread
    }
    fn tell_ahead(&mut self, to: SocketId, text: &[u8]) {
        self.tell(to, text);
    }
    fn holds_back(&self, _: SocketId) -> bool {
        false
    }
    fn is_listening(&self, _: SocketId) -> bool {
        false
    }
    fn to_roster_time(&self, _: &RoomId, time: Timestamp) -> Timestamp {
        time
    }
    fn call(&mut self, call: StoreCall) {
        self.calls.push(call);
    }
    fn send(&mut self, to: NodeId, message: &Message) {
        self.messages.push((to, message.clone()));
    }
    fn check_store(&mut self, _: SocketId) {
        self.is_asking_the_store = true;
    }
    fn backlog(&self, _: SocketId) -> usize {
        0
    }
    fn silence(&self, _: SocketId) -> Duration {
        Duration::ZERO
    }
    fn ping(&mut self, _: SocketId, _: u64) {}
    fn forward(&mut self, _: SocketId, _: &[u8]) {}
    fn deliver(&mut self, _: SocketId, _: &[u8]) {}
    fn resume(&mut self, _: SocketId) {}
    fn publish(&mut self, _: NodeId, _: Segment<&[u8]>) {}
    fn note(&mut self, _: &RoomId, _: SocketId, _: Option<AccountId>, _: Note) {}
}

struct Scene {
    boards: [Switchboard; 2],
    driver: Driver,
    store: Sandbox,
    store_is_steady: bool,
    stores_rotations: bool,
    loses_messages: bool,
    loses_next_reply: bool,
}

impl Scene {
    fn new() -> Self {
        let (boards, driver) =
            (NODES.map(|node| Switchboard::new(node, 0, 1)), Driver { now: Some(Instant::now()), ..Driver::default() });
        let mut scene = Self {
            boards,
            driver,
            store: Sandbox::new(),
            store_is_steady: true,
            stores_rotations: true,
            loses_messages: false,
            loses_next_reply: false,
        };
        for (number, board) in scene.boards.iter_mut().enumerate() {
            let socket = SocketId(number as u64);
            board
                .admit("R".parse().unwrap(), Visitor { socket, role: Some(Role::Mac), account: None, max_sessions: 1 });
        }
        scene.set_roster(&NODES);
        scene.register(MAC, "old");
        scene.run(1);
        scene
    }

    fn set_roster(&mut self, live: &[NodeId]) {
        self.boards[NEWCOMER].set_roster(Roster { live: live.to_vec(), complete_at: Timestamp(0) }, &mut self.driver);
    }

    fn register(&mut self, who: usize, secret: &str) {
        let register = Register {
            room_id: "R".parse().unwrap(),
            secret_hash: SecretHash::of(secret),
            keys: PeerKeys { public_key: "pin".parse().unwrap(), session_nonce: None, ephemeral_key: None },
            pairing_token_hash: None,
            pairing_token_expires_at: None,
        };
        self.boards[who].receive(SocketId(who as u64), Ok(Inbound::Register(register.into())), &[], &mut self.driver);
    }

    fn answer_calls(&mut self) {
        for call in mem::take(&mut self.driver.calls) {
            let who = match call.request {
                Request::Rotate { .. } if !self.stores_rotations => {
                    self.driver.calls.push(call);
                    continue;
                }
                Request::Register { by, .. } | Request::Rotate { by, .. } => by.socket.0 as usize,
                _ => NEWCOMER,
            };
            let caller = Caller { node: NODES[who], may_be_unsure: call.may_be_unsure, ..Caller::OUTSIDER };
            let (verdict, state) = call.request.call(&call.room, &caller).run_in(&mut self.store).unwrap();
            let decision = Decision { verdict, state, mac_email: None, ios_email: None };
            let is_lost = mem::take(&mut self.loses_next_reply);
            let answer = if is_lost { Answer::Failed } else { Answer::Decided(decision.into()) };
            self.boards[who].answer(&call.room, answer, &mut self.driver);
        }
    }

    /// Returns what the newcomer has been told after that many ticks.
    fn run(&mut self, ticks: u128) -> &str {
        for _ in 0..ticks {
            if mem::take(&mut self.driver.is_asking_the_store) {
                self.boards[NEWCOMER].finish_rotation_check(
                    SocketId(NEWCOMER as u64),
                    self.store_is_steady,
                    &mut self.driver,
                );
            }
            self.answer_calls();
            while let Some((to, message)) = self.driver.messages.pop().filter(|_| !self.loses_messages) {
                self.boards[usize::from(to == NODES[1])].receive_message(message, &mut self.driver);
            }
            self.driver.now = self.driver.now.map(|now| now + TICK);
            self.boards.iter_mut().for_each(|board| board.tick(&mut self.driver));
        }
        &self.driver.answer
    }
}

#[test]
fn a_wrong_secret_is_refused_once_a_barrier_gets_through() {
    let mut scene = Scene { loses_messages: true, ..Scene::new() };
    scene.register(NEWCOMER, "wrong");
    assert_eq!(scene.run(10), "");
    scene.loses_messages = false;
    assert!(scene.run(3).contains("AUTH_FAILED"));
}

#[test]
fn a_new_secret_waits_until_its_rotation_is_read_and_then_until_it_is_stored() {
    let mut scene = Scene { stores_rotations: false, ..Scene::new() };
    scene.driver.mac_is_unread = true;
    scene.register(NEWCOMER, "new");
    assert_eq!(scene.run(10), "");
    scene.register(MAC, "new");
    scene.driver.mac_is_unread = false;
    assert_eq!(scene.run(10), "");
    scene.stores_rotations = true;
    assert!(scene.run(3).contains("room_registered"));
}

#[test]
fn silence_gives_1013() {
    let mut scene = Scene { loses_messages: true, ..Scene::new() };
    scene.register(NEWCOMER, "wrong");
    assert_eq!(scene.run(BARRIER_TIMEOUT.as_millis() / TICK.as_millis() - 1), "");
    assert_eq!(scene.run(1), "1013");
}

#[test]
fn a_store_that_may_have_lost_data_gives_1013() {
    let mut scene = Scene { store_is_steady: false, ..Scene::new() };
    scene.register(NEWCOMER, "wrong");
    assert_eq!(scene.run(3), "1013");
}

#[test]
fn a_node_that_leaves_the_roster_is_not_waited_for() {
    let mut scene = Scene { loses_messages: true, ..Scene::new() };
    scene.register(NEWCOMER, "wrong");
    scene.run(3);
    scene.set_roster(&[NODES[NEWCOMER]]);
    assert!(scene.run(3).contains("AUTH_FAILED"));
}

#[test]
fn a_node_that_the_roster_lacked_only_because_it_is_new_is_asked() {
    let mut scene = Scene::new();
    scene.driver.mac_is_unread = true;
    scene.set_roster(&[NODES[NEWCOMER]]);
    scene.run(1);
    scene.register(NEWCOMER, "new");
    scene.run(1);
    assert!(scene.driver.is_asking_the_store);
    scene.set_roster(&NODES);
    assert_eq!(scene.run(10), "");
}

#[test]
fn a_node_that_has_just_started_hears_of_a_change_whose_reply_was_lost() {
    let mut scene = Scene::new();
    scene.set_roster(&[NODES[NEWCOMER]]);
    scene.run(1);
    scene.loses_next_reply = true;
    scene.register(NEWCOMER, "old");
    assert!(scene.run(10).contains("room_registered"));
    scene.set_roster(&NODES);
    scene.run(100);
    assert_eq!(scene.driver.mac_close.map(|close| close.code()), Some(4001));
}

#[test]
fn a_leave_does_not_wait_for_other_rooms_registers() {
    let Scene { boards: [board, _], driver, .. } = &mut Scene::new();
    for number in 10..200 {
        let (socket, room_id) = (SocketId(number), format!("R{number}").parse::<RoomId>().unwrap());
        board.admit(room_id.clone(), Visitor { socket, role: None, account: None, max_sessions: 1 });
        let keys = PeerKeys { public_key: "key".parse().unwrap(), session_nonce: None, ephemeral_key: None };
        let (secret_hash, pairing_token_hash, pairing_token_expires_at) = (SecretHash::of("secret"), None, None);
        let register = Register { room_id, secret_hash, keys, pairing_token_hash, pairing_token_expires_at };
        board.receive(socket, Ok(Inbound::Register(register.into())), b"", driver);
    }
    assert_eq!(driver.calls.len(), 190);
    board.depart(SocketId(MAC as u64), tofu_relay_protocol::LeaveReason::ClientLeft, driver);
    assert!(matches!(driver.calls.last().unwrap().request, Request::Leave(_)));
}

#[test]
fn a_break_has_a_room_reread_if_it_changed_lately_or_a_call_of_its_own_is_in_flight() {
    for (since, with_unrotated, rereads) in
        [(Timestamp::MAX, false, 0), (Timestamp::MAX, true, 1), (Timestamp(1), false, 1)]
    {
        let mut scene = Scene::new();
        scene.boards[MAC].catch_up(since, with_unrotated, &mut scene.driver);
        assert_eq!(scene.driver.calls.len(), rereads);
    }

    let mut scene = Scene::new();
    scene.register(NEWCOMER, "old");
    scene.boards[NEWCOMER].catch_up(Timestamp::MAX, false, &mut scene.driver);
    scene.answer_calls();
    assert!(matches!(
        scene.driver.calls[..],
        [StoreCall { request: Request::Sync, urgency: crate::Urgency::Background, .. }]
    ));
}
