//! A registration that meets a deletion, another registration or a fault of the store halfway.

use crate::support::{Relay, User, talk};
use tofu_relay_client::{Mac, Socket};
use tofu_relay_protocol::{ErrorCode, Role, RoomId, ServerMessage};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{AccountId, Store, accounts, index, quota};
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

    async fn connect(&self, mac: &Mac) -> Socket {
        Socket::connect(&self.user.at(self.relay.a()), mac.room_id(), Some(Role::Mac)).await.unwrap()
    }

    async fn is_pinned(&self, mac: &Mac) -> bool {
        self.relay.admin(Method::GET, &format!("/admin/rooms/{}", mac.room_id()), None).await.status != 404
    }

    async fn lists_no_room(&self) -> bool {
        self.store.run(&quota::all_rooms(self.id)).await.unwrap().is_empty()
    }
}

#[tokio::test]
async fn a_register_that_a_deletion_overtakes_leaves_no_pin() {
    let (scene, mac) = (Scene::new().await, Mac::new());
    let mut socket = scene.connect(&mac).await;
    // The deletion has found no rooms, and its notice is still on the way.
    assert!(scene.store.run(&accounts::delete(scene.id, &[], None)).await.unwrap().is_some());

    socket.send(&mac.register_message()).await.unwrap();
    let answer = socket.next().await;
    assert!(matches!(answer, Ok(ServerMessage::Error { code: ErrorCode::RoomLimit, .. })), "{answer:?}");
    assert!(!scene.is_pinned(&mac).await && scene.lists_no_room().await);
}

const REGISTER: &str = "Trust on first use";

/// The script, behind Lua that stands for a call which came just before it.
fn after(lua: &str, source: &str) -> String {
    source.replacen(
        '\n',
        &format!("\nlocal tag = 'tr:account:{{' .. cmsgpack.unpack(ARGV[1]).account .. '}}' {lua}\n"),
        1,
    )
}

const UNLIST: &str = "redis.call('DEL', tag .. ':rooms')";
const DELETE: &str =
    "redis.call('SET', tag, cmsgpack.pack({ name = '', tier = 'default', created = 1, deleted = true }))";

#[tokio::test]
async fn a_deletion_between_the_claim_and_the_pin_leaves_no_pin() {
    let (scene, _proxy) =
        Scene::rewriting(|source| source.contains(REGISTER).then(|| after(&format!("{UNLIST} {DELETE}"), source)))
            .await;
    let mac = Mac::new();
    assert!(mac.register(&scene.user.at(scene.relay.a())).await.is_err());
    eventually("the pin is erased", || async { !scene.is_pinned(&mac).await }).await;
    assert!(scene.lists_no_room().await);
}

#[tokio::test]
async fn a_room_that_is_unlisted_between_the_claim_and_the_pin_is_listed_again() {
    let (scene, _proxy) = Scene::rewriting(|source| source.contains(REGISTER).then(|| after(UNLIST, source))).await;
    Mac::new().register(&scene.user.at(scene.relay.a())).await.unwrap();
    assert!(!scene.lists_no_room().await);
}

#[tokio::test]
async fn a_pin_whose_mac_left_without_a_reply_is_on_both_lists() {
    let (scene, _proxy) = Scene::rewriting(|source| source.contains(REGISTER).then(|| without_reply(source))).await;
    let mac = Mac::new();
    assert_eq!(mac.register(&scene.user.at(scene.relay.a())).await.unwrap_err().close_code(), Some(1013));
    assert!(scene.is_pinned(&mac).await && !scene.lists_no_room().await);
    let listed = scene.relay.admin(Method::GET, "/admin/rooms", None).await.json;
    assert_eq!(listed["rooms"][0]["room_id"], mac.room_id().as_str());
}

#[tokio::test]
async fn a_fault_after_the_pin_refuses_no_mac() {
    let break_list = "redis.call('SET', tag .. ':rooms', 'of the wrong type')";
    let (scene, _proxy) = Scene::rewriting(|source| source.contains(REGISTER).then(|| after(break_list, source))).await;
    Mac::new().register(&scene.user.at(scene.relay.a())).await.unwrap();
}

#[tokio::test]
async fn a_mac_that_a_race_let_past_the_quota_is_closed() {
    let (scene, first, second) = (Scene::new().await, Mac::new(), Mac::new());
    let (endpoint, mut socket) = (scene.user.at(scene.relay.a()), scene.connect(&first).await);
    socket.send(&first.register_message()).await.unwrap();
    assert!(matches!(socket.next().await, Ok(ServerMessage::RoomRegistered { .. })));
    // As by a purge that read the room just before its Mac sat down.
    scene.store.run(&quota::release(scene.id, first.room_id())).await.unwrap();
    let _seated = second.register(&endpoint).await.unwrap();

    // A socket that ends has its node report on the account at once.
    drop(scene.connect(&second).await);
    let error = socket.next().await;
    assert!(matches!(error, Ok(ServerMessage::Error { code: ErrorCode::RoomLimit, .. })), "{error:?}");
    assert_eq!(socket.next().await.unwrap_err().close_code(), Some(4101));
    assert_eq!(first.register(&endpoint).await.unwrap_err().status(), Some(403));
}

#[tokio::test]
async fn a_mac_that_is_back_before_an_erasure_is_over_keeps_its_place() {
    let (scene, mac) = (Scene::new().await, Mac::new());
    let _seated = mac.register(&scene.user.at(scene.relay.a())).await.unwrap();
    index::remove_room(&scene.store, mac.room_id(), Some(scene.id)).await.unwrap();
    assert_eq!(scene.store.run(&quota::count(scene.id)).await.unwrap(), (1, 1));
}

#[tokio::test]
async fn a_loss_of_data_closes_no_room_that_a_lowered_quota_left_open() {
    let scene = Scene::new().await;
    let (relay, id) = (&scene.relay, scene.user.id.as_str());
    relay.run(&["account", "set-tier", id, "default"]).says(&[]);
    let mut pairs = [relay.pair(&scene.user).await, relay.pair(&scene.user).await, relay.pair(&scene.user).await];
    relay.run(&["account", "set-tier", id, "one-room"]).says(&[]);
    relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    eventually("all rooms count again", || async { scene.store.run(&quota::count(scene.id)).await.unwrap() == (3, 3) })
        .await;
    for pair in &mut pairs {
        talk(pair).await;
    }
}

#[tokio::test]
async fn a_refused_register_uses_no_quota() {
    let (scene, theirs) = (Scene::new().await, Mac::new());
    let (node, room) = (scene.relay.a(), theirs.room_id());
    let _seated = theirs.register(&scene.relay.account("other", "default").await.at(node)).await.unwrap();
    let endpoint = scene.user.at(node);
    let is_refused = async |room: &RoomId| {
        let refusal = Mac::for_room(room.clone()).register(&endpoint).await.unwrap_err();
        assert_eq!(refusal.error_code(), Some(ErrorCode::AuthFailed));
    };
    is_refused(room).await;
    assert!(scene.lists_no_room().await);

    // A register that failed leaves its claim, which the account can give up.
    scene.store.run(&quota::claim(scene.id, room, 1)).await.unwrap().unwrap();
    assert_eq!(scene.user.call(Method::DELETE, node, &format!("/api/rooms/{room}")).await.status, 404);
    assert!(scene.lists_no_room().await);

    let own = Mac::new();
    own.register(&endpoint).await.unwrap();
    let path = format!("/api/rooms/{}", own.room_id());
    eventually("the room is given up", || async { scene.user.call(Method::DELETE, node, &path).await.status == 200 })
        .await;
    let last_used = async || scene.store.run(&quota::last_used(scene.id, own.room_id())).await.unwrap();
    let before = last_used().await;
    is_refused(own.room_id()).await;
    assert_eq!(last_used().await, before);
    assert_eq!(scene.store.run(&quota::count(scene.id)).await.unwrap(), (0, 1));
}
