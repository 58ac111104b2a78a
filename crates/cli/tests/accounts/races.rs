//! A registration that meets a deletion, another registration or a fault of the store halfway.

use crate::support::{Relay, User};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use tofu_relay_client::{Mac, Socket};
use tofu_relay_protocol::{ErrorCode, Role, ServerMessage};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{AccountId, Store, accounts, slots};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{FaultProxy, RedisServer, eventually, without_reply};

struct Scene {
    relay: Relay,
    store: Store,
    user: User,
    id: AccountId,
}

impl Scene {
    async fn new() -> Self {
        Self::on(Relay::redis()).await
    }

    /// `rewrite` may change the source of each script that a node runs.
    async fn rewriting(rewrite: impl Fn(&str) -> Option<String> + Send + Sync + 'static) -> (Self, FaultProxy) {
        let redis = RedisServer::start();
        let proxy = FaultProxy::rewriting(redis.addr(), move |command| {
            if command[0] == b"EVAL" {
                // Always changed, so that Redis never knows a script by the hash that a node sends first.
                let source = str::from_utf8(&command[1]).unwrap();
                command[1] = (rewrite(source).unwrap_or(source.into()) + " ").into();
            }
        });
        (Self::on(Relay { redis: Some(redis), ..Relay::on(&proxy.redis_url(), &[]) }).await, proxy)
    }

    async fn on(relay: Relay) -> Self {
        let engine = Engine::redis(&relay.redis.as_ref().unwrap().url()).await.unwrap();
        let user = relay.account("user", "one-room").await;
        Self { store: Store::open(engine).await.unwrap(), id: user.id.parse().unwrap(), user, relay }
    }

    fn redis(&self, words: &[&str]) {
        self.relay.redis.as_ref().unwrap().command(words);
    }

    async fn connect(&self, mac: &Mac) -> Socket {
        Socket::connect(&self.user.at(self.relay.a()), mac.room_id(), Some(Role::Mac)).await.unwrap()
    }

    async fn is_pinned(&self, mac: &Mac) -> bool {
        self.relay.admin(Method::GET, &format!("/admin/rooms/{}", mac.room_id()), None).await.status != 404
    }

    async fn lists_no_room(&self) -> bool {
        self.store.run(&slots::all_rooms(self.id)).await.unwrap().is_empty()
    }
}

#[tokio::test]
async fn a_register_that_a_deletion_overtakes_leaves_no_pin() {
    let (scene, mac) = (Scene::new().await, Mac::new());
    let mut socket = scene.connect(&mac).await;
    // The deletion has found no rooms, and its notice is still on the way.
    assert!(scene.store.run(&accounts::delete(scene.id, &[])).await.unwrap().is_some());

    socket.send(&mac.register_message()).await.unwrap();
    let answer = socket.next().await;
    assert!(matches!(answer, Ok(ServerMessage::Error { code: ErrorCode::RoomLimit, .. })), "{answer:?}");
    assert!(!scene.is_pinned(&mac).await && scene.lists_no_room().await);
}

const RESERVE: &str = include_str!("../../../store/scripts/reserve_slot.lua");
const REGISTER: &str = include_str!("../../../store/scripts/register_room.lua");
const CONFIRM: &str = include_str!("../../../store/scripts/confirm_slot.lua");

#[tokio::test]
async fn a_deletion_and_a_lost_reply_together_leave_no_pin() {
    for (script, replies) in [(REGISTER, usize::MAX), (CONFIRM, 2)] {
        let lost = AtomicUsize::new(0);
        let (scene, _proxy) = Scene::rewriting(move |source| {
            (source.ends_with(script) && lost.fetch_add(1, SeqCst) < replies).then(|| without_reply(source))
        })
        .await;
        let mac = Mac::new();
        let mut socket = scene.connect(&mac).await;
        assert!(scene.store.run(&accounts::delete(scene.id, &[])).await.unwrap().is_some());

        socket.send(&mac.register_message()).await.unwrap();
        eventually("the room is pinned", || scene.is_pinned(&mac)).await;
        eventually("the pin is erased", || async { !scene.is_pinned(&mac).await }).await;
        eventually("the room is unlisted", || scene.lists_no_room()).await;
    }
}

#[tokio::test]
async fn a_pin_whose_mac_left_without_a_reply_stays_on_its_accounts_list() {
    let is_pinned = AtomicBool::new(false);
    let (scene, _proxy) = Scene::rewriting(move |source| {
        if is_pinned.fetch_or(source.ends_with(REGISTER), SeqCst) && source.ends_with(RESERVE) {
            return Some("return redis.error_reply('ERR no second try')".into());
        }
        source.ends_with(REGISTER).then(|| without_reply(source))
    })
    .await;
    let mac = Mac::new();
    let mut socket = scene.connect(&mac).await;
    let version = || async { scene.store.run(&slots::stamp(scene.id, mac.room_id())).await.unwrap() };

    socket.send(&mac.register_message()).await.unwrap();
    eventually("the room is pinned", || scene.is_pinned(&mac)).await;
    let reserved = version().await;
    drop(socket);
    eventually("the node looks at the listing again", || async { version().await != reserved }).await;
    assert!(!scene.lists_no_room().await);
}

#[tokio::test]
async fn a_fault_in_the_confirmation_refuses_no_mac() {
    let (scene, mac) = (Scene::new().await, Mac::new());
    let mut socket = scene.connect(&mac).await;
    // Of a registration's scripts, only the confirmation reads this key.
    let account = format!("tr:account:{{{}}}", scene.id);
    scene.redis(&["DEL", &account]);
    scene.redis(&["HSET", &account, "of", "the wrong type"]);

    socket.send(&mac.register_message()).await.unwrap();
    assert!(matches!(socket.next().await, Ok(ServerMessage::RoomRegistered { .. })));
    assert!(scene.store.run(&slots::confirm(scene.id, mac.room_id(), 1)).await.is_err());
}

#[tokio::test]
async fn quota_reserved_for_anothers_room_goes_with_a_refusal_a_purge_or_a_fault() {
    let (scene, theirs) = (Scene::new().await, Mac::new());
    let (node, room) = (scene.relay.a(), theirs.room_id());
    let _seated = theirs.register(&scene.relay.account("other", "default").await.at(node)).await.unwrap();
    let (impostor, endpoint) = (Mac::for_room(room.clone()), scene.user.at(node));

    scene.store.run(&slots::reserve(scene.id, room, 1)).await.unwrap().unwrap();
    assert_eq!(impostor.register(&endpoint).await.unwrap_err().error_code(), Some(ErrorCode::AuthFailed));
    assert!(scene.lists_no_room().await);

    scene.store.run(&slots::reserve(scene.id, room, 1)).await.unwrap().unwrap();
    assert_eq!(scene.user.call(Method::DELETE, node, &format!("/api/rooms/{room}")).await.status, 404);
    assert!(scene.lists_no_room().await);

    // Counting the refusal now fails the room's script.
    let attempts = format!("tr:room:{{{room}}}:attempts:{}", scene.id);
    scene.redis(&["DEL", &attempts]);
    scene.redis(&["HSET", &attempts, "of", "the wrong type"]);
    assert_eq!(impostor.register(&endpoint).await.unwrap_err().close_code(), Some(1013));
    eventually("the reservation is given back", || scene.lists_no_room()).await;
}
