//! When a room leaves its account's list, on both engines.

use tofu_relay_protocol::{Digest, PeerKeys, RoomId};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::rooms::{self, Applicant, Caller, Outcome, Request};
use tofu_relay_store::{AccountId, SocketId, Store, slots};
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
    store.run(&slots::reserve(account, &id, QUOTA)).await.unwrap().unwrap();
    let by = Applicant { socket: SocketId(1), account: owner, turn: 1 };
    let keys = PeerKeys { public_key: "mac".parse().unwrap(), session_nonce: None, ephemeral_key: None };
    let register = Request::Register { by, keys, secret: Digest::of(b"secret"), token: None };
    assert_eq!(store.run(&register.call(&id, &Caller::OUTSIDER)).await.unwrap().0.outcome, Outcome::Seated);
    id
}

async fn list(store: &Store, account: AccountId) -> Vec<RoomId> {
    store.run(&slots::all_rooms(account)).await.unwrap()
}

#[tokio::test]
async fn only_an_owned_room_stays_listed() {
    on_both_engines(async |store, account| {
        let owned = listed_room(store, "OWNED", account, Some(account)).await;
        let erased = listed_room(store, "ERASED", account, Some(account)).await;
        let of_a_guest = listed_room(store, "GUEST", account, None).await;
        store.run(&rooms::forget(&erased, Some(account), false)).await.unwrap();
        assert_eq!(list(store, account).await.len(), 3);

        for id in [&owned, &erased, &of_a_guest, &"UNLISTED".parse().unwrap()] {
            slots::unlist_unless_owned(store, account, id).await.unwrap();
        }
        assert_eq!(list(store, account).await, [owned]);
    })
    .await;
}

#[tokio::test]
async fn a_swap_fails_if_the_room_was_used_after_its_version_was_read() {
    on_both_engines(async |store, account| {
        let id = listed_room(store, "R", account, Some(account)).await;
        let stale = store.run(&slots::stamp(account, &id)).await.unwrap();
        store.run(&slots::confirm(account, &id, QUOTA)).await.unwrap();
        store.run(&slots::disown(account, &id, stale)).await.unwrap();
        assert!(!store.run(&slots::release(account, &id, stale)).await.unwrap());
        assert_eq!(store.run(&slots::holders(account)).await.unwrap().len(), 1);

        let current = store.run(&slots::stamp(account, &id)).await.unwrap();
        assert!(store.run(&slots::release(account, &id, current)).await.unwrap());
        assert_eq!(store.run(&slots::holders(account)).await.unwrap(), []);
        assert_eq!(list(store, account).await, [id]);
    })
    .await;
}

#[tokio::test]
async fn a_reservation_that_is_given_back_leaves_the_list_as_it_was() {
    on_both_engines(async |store, account| {
        let owned = listed_room(store, "OWNED", account, Some(account)).await;
        for (id, owner) in [(owned, Some(account)), ("NEW".parse().unwrap(), None)] {
            let before = store.run(&slots::stamp(account, &id)).await.unwrap();
            let reservation = store.run(&slots::reserve(account, &id, QUOTA)).await.unwrap().unwrap();
            store.run(&slots::give_back(account, &id, reservation, owner)).await.unwrap();
            assert_eq!(store.run(&slots::stamp(account, &id)).await.unwrap(), before);
        }
    })
    .await;
}
