//! A rotation that crosses the relay's own close. Each Mac here rotates before it has read that close.

use crate::deployment::{Relay, metric};
use crate::ends::{End, Room};
use serde_json::json;
use tofu_relay_testkit::{eventually, http};

/// Returns the Mac once the first node has closed its socket and emptied its seat.
async fn drained_mac(relay: &Relay, room: &Room) -> End {
    let (mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    relay.a().terminate();
    phone.loses_peer("client_left").await;
    mac
}

async fn wait_until_closed(relay: &Relay, code: u16) {
    let series = format!(r#"tofu_relay_closes_total{{code="{code}"}}"#);
    eventually("the relay closes the socket", || async { metric(relay.a(), &series).await > 0.0 }).await;
}

#[tokio::test]
async fn a_rotation_that_crosses_a_drain_is_stored() {
    let (_redis, mut relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let mut mac = drained_mac(&relay, &room).await;
    mac.relay(&"x".repeat(600_000)).await;
    mac.relay("small").await;
    room.rotate(&mut mac).await;
    mac.closed(1001).await;

    assert!(relay.nodes[0].wait().success());
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn a_rotation_that_crosses_a_timeout_is_stored() {
    let relay = Relay::embedded(&["--heartbeat-timeout", "3s"]);
    let mut room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    wait_until_closed(&relay, 4000).await;
    room.rotate(&mut mac).await;
    mac.refused_and_closed("HEARTBEAT_TIMEOUT", 4000).await;

    relay.wait_for_audit("rotation", &room, 1).await;
    room.mac(relay.a()).await;
}

#[tokio::test]
async fn until_it_is_stored_its_secret_is_not_called_wrong_elsewhere() {
    let (relay, allow) = Relay::two_nodes_with_rights_for_a();
    let mut room = relay.room().await;
    let mut mac = drained_mac(&relay, &room).await;
    allow("~tr:{fleet}*");
    room.rotate(&mut mac).await;
    mac.closed(1001).await;
    eventually("the socket ends", || async { metric(relay.a(), "tofu_relay_sockets").await == 0.0 }).await;
    room.register(relay.b(), json!({})).await.closed(1013).await;

    allow("~*");
    relay.wait_for_audit("rotation", &room, 1).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn it_puts_back_a_room_that_the_store_has_lost() {
    let (redis, mut relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let mut mac = drained_mac(&relay, &room).await;
    redis.command(&["DEL", &format!("tr:room:{{{}}}", room.id)]);
    room.rotate(&mut mac).await;
    mac.closed(1001).await;

    assert!(relay.nodes[0].wait().success());
    assert_eq!(relay.audited("rotation", &room), 1);
    room.refuses_an_impostor(relay.b()).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn only_the_first_16_count() {
    let (_redis, mut relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let mut mac = drained_mac(&relay, &room).await;
    for _ in 0..16 {
        room.rotate(&mut mac).await;
    }
    room.clone().rotate(&mut mac).await;
    mac.closed(1001).await;

    assert!(relay.nodes[0].wait().success());
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn it_does_not_count_once_another_mac_has_sat_down() {
    let (_redis, mut relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let mut old = drained_mac(&relay, &room).await;
    let _successor = room.mac(relay.b()).await;
    room.clone().rotate(&mut old).await;
    old.closed(1001).await;

    assert!(relay.nodes[0].wait().success());
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn it_does_not_count_from_a_revoked_key() {
    let mut relay = Relay::embedded(&[]);
    let mut room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    assert_eq!(http::post(relay.a().addr(), "/auth/revoke", room.key.as_deref(), &json!({})).await.status, 200);
    wait_until_closed(&relay, 4103).await;
    room.rotate(&mut mac).await;
    mac.closed(4103).await;

    // A drain ends only when every rotation that was taken is stored.
    relay.a().terminate();
    assert!(relay.nodes[0].wait().success());
    assert_eq!(relay.audited("rotation", &room), 0);
}
