//! What nodes put back into a store that was rolled back, and has been written to since.

use tofu_relay_protocol::{Digest, PeerKeys};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::rooms::{Applicant, Caller, Joiner, Outcome, Request, TokenOffer};
use tofu_relay_store::{NodeId, RoomState, SocketId, Store};
use tofu_relay_testkit::RedisServer;

fn applicant(socket: u64) -> (Applicant, PeerKeys) {
    let keys = PeerKeys { public_key: "key".parse().unwrap(), session_nonce: None, ephemeral_key: None };
    (Applicant { socket: SocketId(socket), account: None, sequence: 1 }, keys)
}

fn offer(socket: u64, token: &[u8]) -> Request {
    let ((by, keys), token) = (applicant(socket), TokenOffer { digest: Digest::of(token), expires: None });
    Request::Register { by, keys, secret: Digest::of(b"secret"), token: Some(token) }
}

fn join(socket: u64, token: &[u8]) -> Request {
    let (by, keys) = applicant(socket);
    Request::Join { by, keys, secret: None, token: Some(Digest::of(token)), joiner: Joiner::Newcomer }
}

#[tokio::test]
async fn spending_an_older_token_does_not_cost_the_newer_one() {
    let redis = RedisServer::builder().args(["--enable-debug-command", "local"]).start();
    let store = Store::open(Engine::redis(&redis.url()).await.unwrap()).await.unwrap();
    // The older token is spent in the store that was rolled back, or a node puts its spending back there.
    for (room, is_put_back) in [("SPENT", false), ("PUTBACK", true)] {
        let room = room.parse().unwrap();
        let run = async |request: Request, known: Option<&RoomState>| {
            let call = request.call(&room, &Caller { node: NodeId(1), known, ..Caller::OUTSIDER });
            let (verdict, state) = store.run(&call).await.unwrap();
            (verdict.outcome, state)
        };
        run(offer(1, b"older"), None).await;
        redis.command(&["SAVE"]);
        let (_, after_spending) = run(join(2, b"older"), None).await;
        let (_, latest) = run(offer(3, b"newer"), None).await;
        redis.command(&["DEBUG", "RELOAD", "NOSAVE"]);

        let (_, state) = match is_put_back {
            true => run(Request::Sync, Some(&after_spending)).await,
            false => run(join(4, b"older"), None).await,
        };
        assert!(state.room.unwrap().token.unwrap().used, "{room}");
        run(Request::Sync, Some(&latest)).await;
        assert_eq!(run(join(5, b"newer"), None).await.0, Outcome::Seated, "{room}");
    }
}

#[tokio::test]
async fn a_room_that_was_pinned_again_while_it_was_lost_still_counts_as_never_rotated() {
    let redis = RedisServer::start();
    let (store, room) = (Store::open(Engine::redis(&redis.url()).await.unwrap()).await.unwrap(), "R".parse().unwrap());
    let run = async |request: Request, known: Option<&RoomState>| {
        store.run(&request.call(&room, &Caller { node: NodeId(1), known, ..Caller::OUTSIDER })).await.unwrap().1
    };
    let first = run(offer(1, b"token"), None).await;
    redis.command(&["FLUSHALL"]);
    let second = run(offer(2, b"token"), None).await;
    for known in [&first, &second] {
        let merged = run(Request::Sync, Some(known)).await;
        assert!(merged.covers(&first) && merged.covers(&second));
        assert!(merged.room.is_some_and(|room| room.secret.at == room.born));
    }
}

#[tokio::test]
async fn a_connection_that_missed_the_rotation_cannot_undo_it_by_pinning_the_lost_room_again() {
    let redis = RedisServer::start();
    let (store, room) = (Store::open(Engine::redis(&redis.url()).await.unwrap()).await.unwrap(), "R".parse().unwrap());
    let run = async |request: Request, known: Option<&RoomState>| {
        store.run(&request.call(&room, &Caller { node: NodeId(1), known, ..Caller::OUTSIDER })).await.unwrap().1
    };
    let unrotated = run(offer(1, b"token"), None).await;
    let ((by, keys), secret) = (applicant(1), Digest::of(b"new"));
    let by = Applicant { sequence: 2, ..by };
    let rotated = run(Request::Rotate { by, public_key: keys.public_key, secret, token: None }, None).await;
    redis.command(&["FLUSHALL"]);
    let pinned_again = run(offer(2, b"token"), None).await;

    for known in [&rotated, &pinned_again, &unrotated] {
        let merged = run(Request::Sync, Some(known)).await;
        assert!(merged.covers(&rotated) && merged.covers(&pinned_again) && merged.covers(&unrotated));
        assert_eq!(merged.room.unwrap().secret.digest, secret);
    }
}
