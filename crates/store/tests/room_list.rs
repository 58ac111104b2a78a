//! When a room leaves its account's list, on both engines.

use tofu_relay_protocol::{Digest, PeerKeys, RoomId};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::rooms::{self, Applicant, Caller, Outcome, Request};
use tofu_relay_store::{AccountId, SocketId, Store, index, quota};
use tofu_relay_testkit::RedisServer;

const QUOTA: u32 = 8;

async fn on_both_engines(test: impl AsyncFn(&Store, AccountId)) {
    let (folder, redis) = (tempfile::tempdir().unwrap(), RedisServer::start());
    for engine in [Engine::embedded(folder.path()), Engine::redis(&redis.url()).await] {
        test(&Store::open(engine.unwrap()).await.unwrap(), AccountId::random()).await;
    }
}

/// Puts a room on the list of `account`, and pins it for `owner`.
async fn listed_room(store: &Store, name: &str, account: AccountId, owner: Option<AccountId>) -> RoomId {
    let id = name.parse().unwrap();
    store.run(&quota::claim(account, &id, QUOTA)).await.unwrap().unwrap();
    let by = Applicant { socket: SocketId(1), account: owner, sequence: 1 };
    let keys = PeerKeys { public_key: "mac".parse().unwrap(), session_nonce: None, ephemeral_key: None };
    let register = Request::Register { by, keys, secret: Digest::of(b"secret"), token: None };
    assert_eq!(store.run(&register.call(&id, &Caller::OUTSIDER)).await.unwrap().0.outcome, Outcome::Seated);
    id
}

async fn list(store: &Store, account: AccountId) -> Vec<RoomId> {
    store.run(&quota::all_rooms(account)).await.unwrap()
}

#[tokio::test]
async fn only_an_owned_room_stays_listed() {
    on_both_engines(async |store, account| {
        let owned = listed_room(store, "OWNED", account, Some(account)).await;
        let erased = listed_room(store, "ERASED", account, Some(account)).await;
        let of_a_guest = listed_room(store, "GUEST", account, None).await;
        store.run(&rooms::forget(&erased, Some(account), false, &rooms::Caller::OUTSIDER)).await.unwrap();
        assert_eq!(list(store, account).await.len(), 3);

        for id in [&owned, &erased, &of_a_guest, &"UNLISTED".parse().unwrap()] {
            index::remove_room(store, id, Some(account)).await.unwrap();
        }
        assert_eq!(store.run(&index::rooms(None, 10)).await.unwrap(), [of_a_guest, owned.clone()]);
        assert_eq!(list(store, account).await, [owned]);
    })
    .await;
}
