//! Which nodes a script names to its caller.

use tofu_relay_protocol::{Digest, LeaveReason, PeerKeys, Role, RoomId};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::rooms::{self, Applicant, Caller, Joiner, Leave, Logged, Outcome, Reply, Request};
use tofu_relay_store::{NodeId, SocketId, Timestamp};

const A: NodeId = NodeId(1);
const B: NodeId = NodeId(2);
const C: NodeId = NodeId(3);

fn room() -> RoomId {
    "R".parse().unwrap()
}

fn seat_request(role: Role, socket: u64, secret: &str) -> Request {
    let by = Applicant { socket: SocketId(socket), account: None, sequence: 1 };
    let keys = PeerKeys { public_key: role.as_str().parse().unwrap(), session_nonce: None, ephemeral_key: None };
    let secret = Digest::of(secret.as_bytes());
    match role {
        Role::Mac => Request::Register { by, keys, secret, token: None },
        Role::Ios => Request::Join { by, keys, secret: Some(secret), token: None, joiner: Joiner::Newcomer },
    }
}

fn run(store: &mut Sandbox, node: NodeId, request: &Request) -> Reply {
    request.call(&room(), &Caller { node, ..Caller::OUTSIDER }).run_in(store).unwrap()
}

/// A store whose room has socket 1 of `mac` and socket 2 of `phone` in its seats.
fn paired(mac: NodeId, phone: NodeId) -> Sandbox {
    let mut store = Sandbox::new();
    store.set_time(Timestamp::now().0);
    for (node, role, socket) in [(mac, Role::Mac, 1), (phone, Role::Ios, 2)] {
        assert_eq!(run(&mut store, node, &seat_request(role, socket, "secret")).0.outcome, Outcome::Seated);
    }
    store
}

#[test]
fn a_change_names_the_displaced_node_and_the_other_seats() {
    for role in Role::BOTH {
        let (verdict, _) = run(&mut paired(A, B), C, &seat_request(role, 3, "secret"));
        assert!(verdict.displaced);
        assert_eq!(verdict.audience, [A, B]);
    }
}

#[test]
fn a_change_names_no_node_twice_and_never_its_caller() {
    let register = seat_request(Role::Mac, 3, "secret");
    assert_eq!(run(&mut paired(A, A), B, &register).0.audience, [A]);
    assert_eq!(run(&mut paired(A, B), A, &register).0.audience, [B]);
    assert_eq!(run(&mut paired(A, A), A, &register).0.audience, []);
}

#[test]
fn a_call_that_changes_nothing_names_nobody() {
    let mut store = paired(A, B);
    let stale_leave = Request::Leave(vec![Leave { is_read_to_end: true, ..Leave::of(Role::Mac, A, SocketId(9)) }]);
    let (resend, refused) = (seat_request(Role::Mac, 1, "secret"), seat_request(Role::Mac, 3, "wrong"));
    for request in [Request::Sync, stale_leave, resend, refused] {
        assert_eq!(run(&mut store, A, &request).0.audience, [], "{request:?}");
    }
}

#[test]
fn an_erasure_names_both_seats_nodes() {
    let mut store = paired(A, B);
    let (verdict, _) = rooms::forget(&room(), None, false, &Caller::OUTSIDER).run_in(&mut store).unwrap();
    assert_eq!(verdict.audience, [A, B]);
}

#[test]
fn another_nodes_socket_is_unseated_only_while_the_room_is_logged_for_the_whole_audience() {
    let successor = seat_request(Role::Mac, 3, "secret");
    let kick = Request::Leave(vec![Leave::of(Role::Mac, A, SocketId(1))]);
    for request in [successor, kick] {
        let mut store = paired(A, B);
        let before = run(&mut store, A, &Request::Sync).1;
        let mut ask = |nodes: &[NodeId], deadline| {
            let logged = Logged { nodes: nodes.into(), deadline };
            let caller = Caller { node: C, logged: Some(&logged), ..Caller::OUTSIDER };
            request.call(&room(), &caller).run_in(&mut store).unwrap()
        };
        for (nodes, deadline) in [(&[][..], Timestamp::MAX), (&[A], Timestamp::MAX), (&[A, B], Timestamp(0))] {
            let (verdict, state) = ask(nodes, deadline);
            assert_eq!((verdict.outcome, verdict.audience, &state), (Outcome::Unlogged, vec![A, B], &before));
        }
        assert_ne!(ask(&[A, B], Timestamp::MAX).1.holder(Role::Mac), before.holder(Role::Mac));
    }
}

#[test]
fn a_node_needs_no_log_to_replace_its_own_socket_or_to_empty_a_dead_nodes_seat() {
    let of_dead = Request::Leave(vec![Leave { reason: LeaveReason::NodeLost, ..Leave::of(Role::Ios, B, SocketId(2)) }]);
    for (request, outcome) in [(seat_request(Role::Mac, 3, "secret"), Outcome::Seated), (of_dead, Outcome::Done)] {
        let caller = Caller { node: A, logged: Some(&Logged::default()), ..Caller::OUTSIDER };
        let (verdict, _) = request.call(&room(), &caller).run_in(&mut paired(A, B)).unwrap();
        assert_eq!((verdict.outcome, verdict.audience), (outcome, vec![B]));
    }
}
