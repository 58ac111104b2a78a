//! A blocked phone stays out, whatever it presents and whatever becomes of the store.

use crate::deployment::{PROGRAM, Relay};
use crate::ends::{End, Room, introduced, random_text, talk, token};
use serde_json::{Value, json};
use std::process::Command;
use tofu_relay_protocol::{KeyText, Role};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{RedisServer, eventually};

const LOST: &str = "lost phone";

fn block_of(room: &Room, key: &str) -> String {
    format!("/rooms/{}/phones/{}/block", room.id, key.parse::<KeyText>().unwrap().fingerprint())
}

async fn block(relay: &Relay, room: &Room, key: &str) {
    let reply = relay.admin(Method::PUT, &block_of(room, key)).await;
    assert_eq!(reply.status, 200, "{}", reply.text);
}

async fn phones(relay: &Relay, room: &Room) -> Vec<Value> {
    let shown = relay.admin(Method::GET, &format!("/rooms/{}", room.id)).await.json;
    shown["phones"].as_array().cloned().unwrap_or_default()
}

/// Joins as a guest, as the iOS app does, and waits for its seat. The Mac need not be there.
async fn sit(relay: &Relay, room: &Room, key: &str) -> End {
    let mut phone = room.with_key(None).join(relay.b(), json!({ "public_key": key })).await;
    phone.send(json!({ "type": "heartbeat" })).await;
    phone.try_next().await.unwrap();
    phone
}

/// The room has met the owner's phone and then the lost one. Nobody is connected.
async fn room_with_two_phones(relay: &Relay) -> Room {
    let room = relay.room().await;
    drop(room.mac(relay.a()).await);
    for key in ["phone", LOST] {
        sit(relay, &room, key).await;
    }
    room
}

async fn assert_blocked(relay: &Relay, room: &Room) {
    eventually("the block", || async { phones(relay, room).await.iter().any(|it| it["blocked"] == true) }).await;
    for key in [LOST, &random_text()] {
        room.with_key(None).join(relay.b(), json!({ "public_key": key })).await.closed(1008).await;
    }
    let mut mac = room.mac(relay.a()).await;
    let mut phone = room.with_key(None).join(relay.b(), json!({})).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
}

#[tokio::test]
async fn a_blocked_phone_loses_its_seat_on_any_node_and_no_pairing_code_lets_it_back() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let room = room_with_two_phones(&relay).await;
    let mut lost = sit(&relay, &room, LOST).await;
    let (offer, mut by_token) = token(300);
    let mut mac = room.mac_with(relay.a(), offer).await;
    for end in [&mut mac, &mut lost] {
        end.expect(json!({ "type": "peer_joined" })).await;
    }
    block(&relay, &room, LOST).await;
    lost.closed(1008).await;
    mac.loses_peer("client_left").await;

    by_token["public_key"] = LOST.into();
    room.join(relay.a(), by_token.clone()).await.closed(1008).await;
    by_token["public_key"] = "new phone".into();
    let mut new = room.join(relay.a(), by_token.clone()).await;
    new.expect(json!({ "type": "peer_joined" })).await;
    // A seated phone need not show a credential again, which must not let it invent a key.
    by_token["public_key"] = "invented".into();
    new.join(by_token).await;
    new.closed(1008).await;
    assert_blocked(&relay, &room).await;

    assert_eq!(relay.admin(Method::DELETE, &block_of(&room, LOST)).await.status, 200);
    for key in [LOST, "invented"] {
        sit(&relay, &room, key).await;
    }
    assert_eq!(relay.admin(Method::PUT, &block_of(&room, "never seen")).await.status, 404);
}

#[tokio::test]
async fn a_phone_that_others_pushed_off_the_list_can_still_be_blocked() {
    let relay = Relay::embedded(&[]);
    let room = room_with_two_phones(&relay).await;
    for _ in 0..15 {
        sit(&relay, &room, &random_text()).await;
    }
    sit(&relay, &room, "phone").await;
    assert_eq!(phones(&relay, &room).await.len(), 16);
    block(&relay, &room, LOST).await;
    assert_eq!(phones(&relay, &room).await.len(), 17);
    assert_blocked(&relay, &room).await;
}

#[tokio::test]
async fn a_block_outlasts_a_restart_and_is_in_a_backup() {
    let mut relay = Relay::embedded(&[]);
    let room = room_with_two_phones(&relay).await;
    block(&relay, &room, LOST).await;
    relay.nodes[0].restart();
    assert_blocked(&relay, &room).await;
    assert_blocked(&relay.restored_from_a_backup(&[]), &room).await;
}

#[tokio::test]
async fn the_macs_node_puts_back_the_block_and_the_known_phones_of_an_emptied_store() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = room_with_two_phones(&relay).await;
    let _mac = room.mac(relay.a()).await;
    block(&relay, &room, LOST).await;
    redis.command(&["FLUSHALL"]);
    let is_back = || async { room.status_of_upgrade(relay.a(), Role::Mac).await == 101 };
    eventually("the account is back", is_back).await;
    assert_blocked(&relay, &room).await;
}

#[tokio::test]
async fn a_rollback_does_not_undo_a_block_or_its_end_in_a_room_without_sockets() {
    let mut redis = RedisServer::builder().args(["--appendonly", "no", "--rename-command", "BGSAVE", ""]).start();
    let relay = Relay::on(&[&redis.url(), &redis.url()], &[]);
    let (found, room) = (room_with_two_phones(&relay).await, room_with_two_phones(&relay).await);
    redis.command(&["SAVE"]);
    block(&relay, &found, LOST).await;
    relay.admin(Method::DELETE, &block_of(&found, LOST)).await;
    block(&relay, &room, LOST).await;
    redis.restart();
    assert_blocked(&relay, &room).await;
    sit(&relay, &found, LOST).await;
}

#[tokio::test]
async fn an_older_backup_does_not_undo_a_block() {
    let ((redis, relay), folder) = (Relay::two_nodes(&[]), tempfile::tempdir().unwrap());
    let (room, file) = (room_with_two_phones(&relay).await, folder.path().join("backup"));
    let run = |command| {
        let output =
            Command::new(PROGRAM).arg(command).arg(&file).args(["--redis-url", &redis.url()]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    run("export");
    block(&relay, &room, LOST).await;
    run("import");
    assert_blocked(&relay, &room).await;
    let is_empty = || async { phones(&relay, &room).await.iter().all(|it| it["connected"] == false) };
    eventually("the phone has left", is_empty).await;
    redis.command(&["FLUSHALL"]);
    run("import");
    assert_blocked(&relay, &room).await;
}

#[tokio::test]
async fn a_block_returns_when_its_mac_pins_a_lost_room_again_but_not_an_erased_one() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = room_with_two_phones(&relay).await;
    let (erased, _keeps_the_account) = (room.sibling(), room.sibling().mac(relay.a()).await);
    drop(erased.mac(relay.a()).await);
    sit(&relay, &erased, LOST).await;
    for room in [&room, &erased] {
        block(&relay, room, LOST).await;
        let is_left =
            || async { relay.admin(Method::GET, &format!("/rooms/{}", room.id)).await.json["mac_connected"] == false };
        eventually("the Mac has left", is_left).await;
    }
    redis.command(&["FLUSHALL"]);
    eventually("the account is back", || async { room.status_of_upgrade(relay.a(), Role::Mac).await == 101 }).await;
    let is_blocked = async |room| phones(&relay, room).await.iter().any(|it| it["blocked"] == true);
    drop(erased.mac(relay.a()).await);
    eventually("the first block", || is_blocked(&erased)).await;
    relay.admin(Method::DELETE, &format!("/rooms/{}", erased.id)).await;

    let _macs = (erased.mac(relay.a()).await, room.mac(relay.a()).await);
    eventually("the second block", || is_blocked(&room)).await;
    room.join(relay.b(), json!({ "public_key": LOST })).await.closed(1008).await;
    assert!(!is_blocked(&erased).await);
}
