//! A Mac's connections that get no seat, but must stay open: each one that ends freezes the others' terminal.

use crate::deployment::Relay;
use crate::ends::{End, Room, hash, introduced, talk};
use futures_util::future::join_all;
use serde_json::{Value, json};
use std::time::Duration;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{ADMIN_TOKEN, RelayNode, eventually, http};
use tokio::time::{sleep, timeout};

const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
const LONGER_THAN_SILENCE_MAY_LAST: Duration = Duration::from_secs(8);

/// A seated Mac without a phone would get `NO_PEER`.
async fn is_parked(mac: &mut End) -> bool {
    mac.relay("dropped").await;
    mac.send(json!({ "type": "heartbeat" })).await;
    let is_parked = mac.try_next().await.unwrap()["type"] == "heartbeat_ack";
    if !is_parked {
        mac.expect(json!({ "type": "heartbeat_ack" })).await;
    }
    is_parked
}

/// Two connections replace each other as the real ones do. Returns the holder, on `a`, and the standby, on `b`.
async fn holder_and_standby(relay: &Relay, room: &Room) -> (End, End) {
    let mut holder = room.mac(relay.b()).await;
    for (takeovers, node) in [relay.a(), relay.b()].into_iter().cycle().take(20).enumerate() {
        sleep(RECONNECT_PAUSE).await;
        let mut next = room.mac(node).await;
        if is_parked(&mut next).await {
            assert!(takeovers >= 3, "it was parked after {takeovers} takeovers");
            return (holder, next);
        }
        std::mem::replace(&mut holder, next).closed(4001).await;
    }
    panic!("the two connections never settle");
}

async fn is_refused_and_parked(room: &Room, node: &RelayNode, changes: Value) -> End {
    let mut mac = room.register(node, changes).await;
    mac.refused("STILL_REFUSED").await;
    mac.expect(json!({ "type": "room_registered", "room_id": room.id })).await;
    mac
}

async fn parked_with(secret: &str, room: &Room, node: &RelayNode) -> End {
    let changes = json!({ "secret_hash": hash(secret) });
    room.register(node, changes.clone()).await.refused("AUTH_FAILED").await;
    is_refused_and_parked(room, node, changes).await
}

#[tokio::test]
async fn a_standby_changes_nothing_and_takes_over_when_the_seat_empties() {
    let (_redis, two_nodes) = Relay::two_nodes(&[]);
    for relay in [Relay::embedded(&[]), two_nodes] {
        let room = relay.room().await;
        let (mut holder, mut standby) = holder_and_standby(&relay, &room).await;
        let mut phone = room.join(relay.b(), json!({})).await;
        introduced(&mut holder, &mut phone).await;
        standby.relay(&"output".repeat(10_000)).await;
        standby.register(json!({ "secret_hash": hash("not stored") })).await;
        standby.send(json!({ "type": "nonsense" })).await;
        standby.is_quiet().await;
        talk(&mut holder, &mut phone).await;

        drop(holder);
        standby.closed(1001).await;
        phone.loses_peer("client_left").await;
        introduced(&mut room.mac(relay.b()).await, &mut phone).await;
        relay.wait_for_audit("parking", &room, 1).await;
        let shown = relay.show(&room);
        assert!(shown.contains("macs_evict_each_other") && shown.contains("termonmac service restart"), "{shown}");
    }
}

#[tokio::test]
async fn a_standbys_secret_gets_no_auth_failed_after_a_rotation() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let stale = room.clone();
    let (mut holder, mut standby) = holder_and_standby(&relay, &room).await;
    room.rotate(&mut holder).await;
    // It cannot take over, so it has no cause to end its socket while the holder is silent.
    assert!(timeout(LONGER_THAN_SILENCE_MAY_LAST, standby.try_next()).await.is_err());
    holder.socket.close().await.unwrap();
    standby.closed(1001).await;

    let mut parked = is_refused_and_parked(&stale, relay.a(), json!({})).await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    talk(&mut mac, &mut phone).await;
    assert!(is_parked(&mut parked).await);
}

#[tokio::test]
async fn a_standby_takes_over_from_a_holder_that_answers_no_ping() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let (mut holder, mut standby) = holder_and_standby(&relay, &room).await;
    // It answers pings only while it is being read.
    assert!(timeout(LONGER_THAN_SILENCE_MAY_LAST, holder.try_next()).await.is_err());
    assert!(is_parked(&mut standby).await);

    standby.closed(1001).await;
    assert!(!is_parked(&mut room.mac(relay.b()).await).await);
    holder.closed(4001).await;
}

#[tokio::test]
async fn a_standby_takes_over_from_a_holder_whose_node_died() {
    let (_redis, mut relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let (_holder, mut standby) = holder_and_standby(&relay, &room).await;
    relay.nodes[0].kill();
    standby.closed(1001).await;
    assert!(!is_parked(&mut room.mac(relay.b()).await).await);
}

#[tokio::test]
async fn a_refused_socket_is_not_connected_and_stays_parked_until_it_could_sit() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    room.mac(relay.a()).await.socket.close().await.unwrap();
    let (mut first, mut second) = (parked_with("1", &room, relay.b()).await, parked_with("2", &room, relay.b()).await);
    let mut phone = room.join(relay.b(), json!({})).await;
    assert_eq!(phone.is_quiet().await["mac_connected"], false);
    let listed = http::get(relay.a().addr(), "/api/rooms", room.key.as_deref()).await;
    assert_eq!(listed.json["rooms"][0]["mac_connected"], false);

    let mut mac = room.mac(relay.a()).await;
    introduced(&mut mac, &mut phone).await;
    mac.register(json!({ "secret_hash": hash("1") })).await;
    first.closed(1001).await;
    assert!(is_parked(&mut second).await);
    let path = format!("/admin/rooms/{}", room.id);
    assert!(http::delete(relay.a().admin_addr(), &path, Some(ADMIN_TOKEN)).await.status < 300);
    second.closed(4102).await;
}

#[tokio::test]
async fn a_parked_secret_outlives_the_stores_data() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    room.mac(relay.a()).await.socket.close().await.unwrap();
    let mut parked = parked_with("old", &room, relay.b()).await;
    redis.command(&["FLUSHALL"]);
    relay.wait_for_audit("restoration", &room, 1).await;
    eventually("the key works again", || async { room.status_of_upgrade(relay.a(), Role::Mac).await == 101 }).await;
    is_refused_and_parked(&room, relay.a(), json!({ "secret_hash": hash("old") })).await;
    assert!(is_parked(&mut parked).await);
}

#[tokio::test]
async fn a_standbys_secret_outlives_the_stores_data_while_the_standby_is_away() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let stale = room.clone();
    let (mut holder, mut standby) = holder_and_standby(&relay, &room).await;
    room.rotate(&mut holder).await;
    holder.socket.close().await.unwrap();
    standby.closed(1001).await;
    let _mac = room.mac(relay.a()).await;

    redis.command(&["FLUSHALL"]);
    relay.wait_for_audit("restoration", &room, 1).await;
    eventually("the key works again", || async { room.status_of_upgrade(relay.a(), Role::Mac).await == 101 }).await;
    is_refused_and_parked(&stale, relay.a(), json!({})).await;
}

#[tokio::test]
async fn a_parked_secret_is_in_a_backup() {
    let old = Relay::embedded(&[]);
    let mut room = old.room().await;
    let stale = room.clone();
    let (mut holder, _standby) = holder_and_standby(&old, &room).await;
    room.rotate(&mut holder).await;
    old.wait_for_audit("rotation", &room, 1).await;
    room.register(old.a(), json!({ "secret_hash": hash("refused") })).await.refused("AUTH_FAILED").await;

    let relay = old.restored_from_a_backup(&[]);
    is_refused_and_parked(&stale, relay.a(), json!({})).await;
    is_refused_and_parked(&room, relay.a(), json!({ "secret_hash": hash("refused") })).await;
}

#[tokio::test]
async fn a_socket_that_is_pushed_off_the_list_still_waits_for_its_refusal() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    let old = json!({ "secret_hash": hash("old") });
    parked_with("old", &room, relay.a()).await;
    join_all((0..7).map(|_| is_refused_and_parked(&room, relay.a(), old.clone()))).await;
    let mut delayed = room.register(relay.a(), old).await;
    let secrets = ["1", "2", "3", "4", "5", "6", "7", "8"];
    let _others = join_all(secrets.map(|secret| parked_with(secret, &room, relay.a()))).await;
    delayed.refused("STILL_REFUSED").await;
}

#[tokio::test]
async fn parked_sockets_use_up_their_accounts_share() {
    let relay = Relay::embedded(&[]);
    let (room, other) = (relay.room().await, relay.room().await);
    let _mac = room.mac(relay.a()).await;
    let mut parked = vec![parked_with("old", &room, relay.a()).await];
    let old = json!({ "secret_hash": hash("old") });
    parked.extend(join_all((1..250).map(|_| is_refused_and_parked(&room, relay.a(), old.clone()))).await);
    let _last_six = join_all((0..6).map(|_| room.open(relay.a(), Role::Mac))).await;
    assert_eq!(room.status_of_upgrade(relay.a(), Role::Mac).await, 429);
    assert!(is_parked(&mut parked[0]).await);
    other.pair(relay.a(), relay.a()).await;
}
