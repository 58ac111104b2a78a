//! One order of events that too few seeds reach.

use crate::client::{Client, Credentials};
use crate::node::{Output, Surroundings};
use std::time::Instant;
use tofu_relay_protocol::{Close, Role, RoomId, SecretHash};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::rooms::{Caller, Outcome};
use tofu_relay_store::{NodeId, SocketId};
use tofu_relay_switchboard::{Answer, Decision, StoreCall, Switchboard, TICK, Visitor};

const NODE: NodeId = NodeId(1);

fn apply(board: &mut Switchboard, outside: &mut Surroundings, room: &RoomId, role: Role) {
    let (number, socket) = (outside.clients.len(), SocketId(outside.clients.len() as u64));
    outside.clients.push(Client::new(number, 0, room.clone(), role, false));
    board.admit(room.clone(), Visitor { socket, role: Some(role), account: None, max_sessions: 1 });
    board.receive(
        socket,
        Ok(outside.clients[number].request(Credentials { secret: Some(SecretHash::of("secret")), token: None })),
        &[],
        outside,
    );
}

fn run(call: &StoreCall, store: &mut Sandbox) -> Decision {
    let caller = Caller { node: NODE, known: call.known.as_deref(), ..Caller::OUTSIDER };
    let (verdict, state) = call.request.call(&call.room, &caller).run_in(store).unwrap();
    Decision { verdict, state, mac_email: None, ios_email: None }
}

fn tick(times: usize, board: &mut Switchboard, outside: &mut Surroundings, store: &mut Sandbox) {
    for _ in 0..times {
        outside.now += TICK;
        board.tick(outside);
        while let Some(Output::Call(call)) = outside.outputs.pop() {
            board.answer(&call.room, Answer::Decided(Box::new(run(&call, store))), outside);
        }
    }
}

#[test]
fn a_socket_that_is_seated_after_it_was_refused_is_closed() {
    let (board, store, room) = (&mut Switchboard::new(NODE, 0, 1), &mut Sandbox::new(), "R".parse().unwrap());
    let outside = &mut Surroundings { now: Instant::now(), clients: Vec::new(), outputs: Vec::new(), is_traced: false };
    apply(board, outside, &room, Role::Ios);
    let Some(Output::Call(timed_out)) = outside.outputs.pop() else { panic!("the join makes a call") };
    board.answer(&room, Answer::Failed, outside);
    // Its resend gets ROOM_NOT_FOUND.
    tick(5, board, outside, store);
    apply(board, outside, &room, Role::Mac);
    tick(1, board, outside, store);

    assert_eq!(run(&timed_out, store).verdict.outcome, Outcome::Seated);
    tick(100, board, outside, store);
    assert_eq!(outside.clients[0].closed_with, Some(Close::Undecided));
    assert!(run(&timed_out, store).state.holder(Role::Ios).is_none());
}
