//! The real Mac sends its one rotation once. If the store may have missed it, the room's owner is believed.

use crate::deployment::Relay;
use crate::ends::{End, Room, hash, introduced, random_text, talk, token};
use crate::store_loss::room_apart_from_the_leases;
use serde_json::{Value, json};
use std::fs;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{PATIENCE, RedisCluster, RedisServer, RelayNode, eventually, http};

/// A Mac and a phone that has just spent its pairing token.
async fn first_pairing(relay: &Relay, room: &Room) -> (End, End) {
    let (offer, by_token) = token(300);
    let mut mac = room.mac_with(relay.a(), offer).await;
    let mut phone = room.join(relay.b(), by_token).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
    (mac, phone)
}

/// The code or the type of the answer to a register, which is made again for as long as the relay cannot tell.
async fn answer(room: &Room, node: &RelayNode, changes: Value) -> String {
    let retry = async {
        loop {
            let Ok(mut mac) = room.try_open(node, Some(Role::Mac)).await else { continue };
            mac.register(changes.clone()).await;
            match mac.try_next().await {
                Ok(answer) => return answer.get("code").unwrap_or(&answer["type"]).as_str().unwrap().to_owned(),
                Err(closed) => assert_eq!(closed.close_code(), Some(1013), "{closed}"),
            }
        }
    };
    tokio::time::timeout(PATIENCE, retry).await.expect("an answer")
}

async fn refuses_a_wrong_secret(room: &Room, node: &RelayNode) {
    assert_eq!(answer(room, node, json!({ "secret_hash": hash(&random_text()) })).await, "AUTH_FAILED");
}

/// The Mac has a secret that the store lacks. It is believed once, and its phone gets in.
async fn is_made_good(relay: &Relay, room: &mut Room) {
    room.secret = random_text();
    assert_eq!(answer(room, relay.b(), json!({})).await, "room_registered");
    relay.wait_for_audit("recovered", room, 1).await;
    let mut phone = room.join(relay.b(), json!({})).await;
    let mut mac = room.mac(relay.b()).await;
    mac.expect(json!({ "type": "peer_joined" })).await;
    phone.expect(json!({ "type": "peer_joined" })).await;
    refuses_a_wrong_secret(room, relay.b()).await;
}

#[tokio::test]
async fn after_an_import_only_the_owner_with_the_pinned_key_is_believed_and_only_until_it_has_sat() {
    let old = Relay::embedded(&["--auth", "open"]);
    let (mut behind, stranger) = (old.room().await, old.room().await);
    let (seated_since, mut rotated, ownerless) = (behind.sibling(), behind.sibling(), behind.sibling().with_key(None));
    for room in [&seated_since, &ownerless] {
        room.mac(old.a()).await;
    }
    // An offer of a token comes in the same message as a rotation.
    let mut mac = behind.mac(old.a()).await;
    mac.register(token(300).0).await;
    old.wait_for_audit("rotation", &behind, 1).await;
    let mut mac = rotated.mac(old.a()).await;
    rotated.rotate(&mut mac).await;
    old.wait_for_audit("rotation", &rotated, 1).await;

    let relay = old.restored_from_a_backup(&["--auth", "open"]);

    seated_since.mac(relay.a()).await;
    let (others, guests) = (behind.with_key(stranger.key.as_deref()), behind.with_key(None));
    for room in [&seated_since, &rotated, &ownerless, &others, &guests] {
        refuses_a_wrong_secret(room, relay.a()).await;
    }
    refuses_a_wrong_secret(&Room { mac_key: random_text(), ..behind.clone() }, relay.a()).await;
    behind.join(relay.a(), json!({ "secret_hash": hash("wrong") })).await.refused("AUTH_FAILED").await;
    is_made_good(&relay, &mut behind).await;
}

#[tokio::test]
async fn a_copy_of_the_data_folder_is_a_backup_and_the_folder_itself_is_none() {
    let (folder, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let file = folder.path().join("store.redb");
    let mut relay = Relay::in_folder(folder, &[]);
    let mut room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    relay.nodes[0].kill();
    fs::copy(file, copy.path().join("store.redb")).unwrap();
    relay.nodes[0].restart();
    refuses_a_wrong_secret(&room, relay.a()).await;
    is_made_good(&Relay::in_folder(copy, &[]), &mut room).await;
}

#[tokio::test]
async fn a_rollback_allows_a_recovery_only_in_the_rooms_whose_macs_are_away() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let mut away = relay.room().await;
    let present = away.sibling();
    let (mac, _present) = (away.mac(relay.a()).await, present.mac(relay.a()).await);
    redis.command(&["SAVE"]);
    mac.socket.close().await.unwrap();
    let leases = || redis.query::<Vec<u8>>(&["GET", "tr:{fleet}:nodes"]);
    let saved = leases();
    eventually("a lease is renewed", || async { leases() != saved }).await;
    redis.command(&["DEBUG", "RELOAD", "NOSAVE"]);

    let both_noticed = || async { relay.nodes.iter().all(|node| node.log().contains("lost_data=true")) };
    eventually("both nodes notice the loss", both_noticed).await;
    // A phone's wrong secret is refused once the nodes have had time to put everything back.
    let is_refused =
        || async { present.join(relay.b(), json!({ "secret_hash": hash("x") })).await.try_next().await.is_ok() };
    eventually("the grace period ends", is_refused).await;
    refuses_a_wrong_secret(&present, relay.b()).await;
    is_made_good(&relay, &mut away).await;
}

/// Redis keeps every renewal of a lease or a canary key, as all this takes less than the second between two.
async fn loses_only_the_rotation(relay: &Relay, mut room: Room, redis: &mut RedisServer) {
    let mut mac = room.mac(relay.a()).await;
    redis.command(&["SAVE"]);
    room.rotate(&mut mac).await;
    mac.socket.close().await.unwrap();
    let has_left = || async {
        http::get(relay.a().addr(), "/api/rooms", room.key.as_deref()).await.json["rooms"][0]["mac_connected"] == false
    };
    eventually("the Mac's leaving is stored", has_left).await;
    redis.restart();
    assert_eq!(answer(&room, relay.b(), json!({})).await, "room_registered");
    relay.wait_for_audit("recovered", &room, 1).await;
}

#[tokio::test]
async fn a_crash_may_lose_a_rotation_and_no_lease() {
    let mut redis = RedisServer::builder().args(["--appendonly", "no"]).start();
    let relay = Relay::on(&[&redis.url(), &redis.url()], &[]);
    loses_only_the_rotation(&relay, relay.room().await, &mut redis).await;
}

#[tokio::test]
async fn a_crash_of_one_primary_may_lose_a_rotation_and_no_canary_key() {
    let mut cluster = RedisCluster::start_with(RedisServer::builder().args(["--appendonly", "no"]));
    let (relay, room, _) = room_apart_from_the_leases(&cluster).await;
    let primary = cluster.owner_of(&room.id);
    loses_only_the_rotation(&relay, room, &mut cluster.servers[primary]).await;
}

#[tokio::test]
async fn a_redis_that_starts_from_a_snapshot_while_no_node_runs_has_gone_back_in_time() {
    for has_append_only_file in [false, true] {
        let setting = if has_append_only_file { "yes" } else { "no" };
        let mut redis = RedisServer::builder().args(["--appendonly", setting]).start();
        let mut relay = Relay::on(&[&redis.url()], &[]);
        let mut room = relay.room().await;
        let _mac = room.mac(relay.a()).await;
        redis.command(&["SAVE"]);
        relay.nodes[0].kill();
        redis.kill();
        redis.restart();
        relay.nodes[0].restart();
        if has_append_only_file {
            refuses_a_wrong_secret(&room, relay.a()).await;
        } else {
            is_made_good(&relay, &mut room).await;
        }
    }
}

#[tokio::test]
async fn a_socket_that_is_lost_unread_after_a_first_pairing_may_have_held_the_rotation() {
    for loss in ["broken", "half-open", "node frozen", "node killed"] {
        let (_redis, mut relay) = Relay::two_nodes(&[]);
        let mut room = relay.room().await;
        // Unread, it answers no ping.
        let (mac, _) = first_pairing(&relay, &room).await;
        let _mac = (loss != "broken").then_some(mac);
        match loss {
            "node frozen" => relay.a().pause(),
            "node killed" => relay.nodes[0].kill(),
            _ => {}
        }
        is_made_good(&relay, &mut room).await;
    }
}

#[tokio::test]
async fn a_mac_that_answers_pings_or_was_read_to_its_end_has_lost_nothing() {
    let (_redis, mut relay) = Relay::two_nodes(&["--drain-timeout", "1s"]);
    let (closed, drained) = (relay.room().await, relay.room().await);
    let (mut mac, _phone) = first_pairing(&relay, &closed).await;
    tokio::select! {
        message = mac.try_next() => panic!("the Mac was told {message:?}"),
        () = refuses_a_wrong_secret(&closed, relay.b()) => {}
    }
    mac.socket.close().await.unwrap();
    refuses_a_wrong_secret(&closed, relay.b()).await;

    let (mut mac, _phone) = first_pairing(&relay, &drained).await;
    relay.a().terminate();
    mac.closed(1001).await;
    drop(mac);
    assert!(relay.nodes[0].wait().success());
    refuses_a_wrong_secret(&drained, relay.b()).await;
}
