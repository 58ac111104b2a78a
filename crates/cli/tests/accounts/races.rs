//! A registration that meets a deletion, another registration or a fault of the store halfway.

use crate::support::{Relay, User};
use tofu_relay_client::{Mac, Socket};
use tofu_relay_protocol::{ErrorCode, Role, ServerMessage};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{AccountId, Store, accounts, slots};
use tofu_relay_testkit::eventually;
use tofu_relay_testkit::http::Method;

struct Scene {
    relay: Relay,
    store: Store,
    user: User,
    id: AccountId,
}

impl Scene {
    async fn new() -> Self {
        let relay = Relay::redis();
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

    async fn lists_no_room(&self) -> bool {
        self.store.run(&slots::all_rooms(self.id)).await.unwrap().is_empty()
    }
}

#[tokio::test]
async fn a_register_that_a_deletion_overtakes_leaves_no_pin() {
    let (scene, mac) = (Scene::new().await, Mac::new());
    let mut socket = scene.connect(&mac).await;
    // The deletion has found no rooms, and its notice is still on the way.
    assert!(scene.store.run(&accounts::delete(scene.id)).await.unwrap());

    socket.send(&mac.register_message()).await.unwrap();
    let answer = socket.next().await;
    assert!(matches!(answer, Ok(ServerMessage::Error { code: ErrorCode::RoomLimit, .. })), "{answer:?}");
    assert_eq!(scene.relay.admin(Method::GET, &format!("/admin/rooms/{}", mac.room_id()), None).await.status, 404);
    assert!(scene.lists_no_room().await);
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
