//! Which nodes a script names to its caller, and which it publishes to.

use tofu_relay_protocol::{Digest, LeaveReason, PeerKeys, Role, RoomId};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::notice::Notice;
use tofu_relay_store::rooms::{self, Applicant, Caller, DetailedVerdict, Outcome, Request, Standing};
use tofu_relay_store::{NodeId, RoomState, SocketId, Timestamp};

const A: NodeId = NodeId(1).acknowledging();
const B: NodeId = NodeId(2).acknowledging();
const C: NodeId = NodeId(3).acknowledging();
/// A node of the release whose scripts published every notice.
const OLD: NodeId = NodeId((1 << 48) - 1);

fn room() -> RoomId {
    "R".parse().unwrap()
}

fn seat_request(role: Role, socket: u64, secret: &str) -> Request {
    let by = Applicant { socket: SocketId(socket), account: None, turn: 1 };
    let keys = PeerKeys { public_key: role.as_str().parse().unwrap(), session_nonce: None, ephemeral_key: None };
    let secret = Digest::of(secret.as_bytes());
    match role {
        Role::Mac => Request::Register { by, keys, secret, token: None },
        Role::Ios => Request::Join { by, keys, secret: Some(secret), token: None, standing: Standing::Newcomer },
    }
}

fn run(store: &mut Sandbox, node: NodeId, request: &Request) -> (DetailedVerdict, RoomState) {
    request.detailed_call(&room(), &Caller { node, ..Caller::OUTSIDER }, None).run_in(store).unwrap()
}

/// A store whose room has socket 1 of `mac` and socket 2 of `phone` in its seats.
fn paired(mac: NodeId, phone: NodeId) -> Sandbox {
    let mut store = Sandbox::new();
    store.set_time(Timestamp::now().0);
    for (node, role, socket) in [(mac, Role::Mac, 1), (phone, Role::Ios, 2)] {
        assert_eq!(run(&mut store, node, &seat_request(role, socket, "secret")).0.verdict.outcome, Outcome::Seated);
    }
    store.take_published();
    store
}

fn recipients(verdict: DetailedVerdict) -> Vec<NodeId> {
    let mut nodes = verdict.audience();
    nodes.sort();
    nodes
}

#[test]
fn a_change_names_the_displaced_node_and_the_other_seats() {
    for role in Role::BOTH {
        let (verdict, _) = run(&mut paired(A, B), C, &seat_request(role, 3, "secret"));
        assert!(verdict.verdict.displaced);
        assert_eq!(recipients(verdict), [A, B]);
    }
}

#[test]
fn a_change_names_no_node_twice_and_never_its_caller() {
    let register = seat_request(Role::Mac, 3, "secret");
    assert_eq!(recipients(run(&mut paired(A, A), B, &register).0), [A]);
    assert_eq!(recipients(run(&mut paired(A, B), A, &register).0), [B]);
    assert_eq!(recipients(run(&mut paired(A, A), A, &register).0), []);
}

#[test]
fn a_call_that_changes_nothing_names_nobody_and_publishes_nothing() {
    let mut store = paired(A, OLD);
    let stale_leave = Request::Leave { role: Role::Mac, node: A, socket: SocketId(9), reason: LeaveReason::ClientLeft };
    let (resend, refused) = (seat_request(Role::Mac, 1, "secret"), seat_request(Role::Mac, 3, "wrong"));
    for request in [Request::Sync, stale_leave, resend, refused] {
        assert_eq!(recipients(run(&mut store, A, &request).0), [], "{request:?}");
        assert_eq!(store.take_published(), [], "{request:?}");
    }
}

#[test]
fn a_script_publishes_only_if_the_recipient_or_the_caller_does_not_acknowledge() {
    for (caller, phone, published_to) in [(C, B, vec![]), (C, OLD, vec![OLD]), (OLD, B, vec![A, B])] {
        let mut store = paired(A, phone);
        let (verdict, state) = run(&mut store, caller, &seat_request(Role::Mac, 3, "secret"));
        assert_eq!(recipients(verdict), [A.min(phone), A.max(phone)]);

        let (mut channels, messages): (Vec<_>, Vec<_>) = store.take_published().into_iter().unzip();
        channels.sort();
        assert_eq!(channels, Vec::from_iter(published_to.into_iter().map(NodeId::inbox)));
        for message in messages {
            let Some(Notice::Room(notice)) = Notice::read(&message) else { panic!("not a room's notice") };
            assert_eq!((&notice.id, &notice.state), (&room(), &state));
        }
    }
}

#[test]
fn an_erasure_names_both_seats_nodes_and_publishes_to_them() {
    let mut store = paired(A, B);
    let (verdict, _) = rooms::forget_for(&room(), None, false).run_in(&mut store).unwrap();
    assert_eq!(recipients(verdict), [A, B]);
    assert_eq!(store.take_published().len(), 2);
}
