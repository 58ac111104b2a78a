//! What needs its own flags: guests, the heartbeat timeout, and the embedded store's durability.

use crate::deployment::Relay;
use crate::ends::{introduced, talk};
use serde_json::json;
use std::time::Duration;
use tofu_relay_protocol::Role;

#[tokio::test]
async fn under_mac_only_a_guest_joins_but_does_not_register() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let foreign = room.with_key(Some("rdkey_11111111111111111111111111111111"));
    let (mut mac, mut phone) = (room.mac(relay.a()).await, foreign.join(relay.a(), json!({})).await);
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;

    assert_eq!(foreign.status_of_upgrade(relay.a(), Role::Mac).await, 401);
    room.with_key(None).register(relay.a(), json!({})).await.closed(1008).await;
}

#[tokio::test]
async fn under_open_a_guests_room_goes_to_the_first_account_that_passes() {
    let relay = Relay::embedded(&["--auth", "open"]);
    let (room, stranger) = (relay.room().await, relay.room().await);
    let guest = room.with_key(None);
    let mut first = guest.mac(relay.a()).await;
    room.with_key(stranger.key.as_deref()).refuses_an_impostor(relay.a()).await;
    let _owner = room.mac(relay.a()).await;
    first.closed(4001).await;
    guest.register(relay.a(), json!({})).await.refused_and_closed("ACCOUNT_MISMATCH", 4004).await;
}

#[tokio::test]
async fn a_silent_socket_times_out() {
    let (_redis, relay) = Relay::two_nodes(&["--heartbeat-timeout", "3s"]);
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.b()).await;
    let news = loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        phone.send(json!({ "type": "heartbeat" })).await;
        match phone.try_next().await.unwrap() {
            ack if ack["type"] == "heartbeat_ack" => {}
            news => break news,
        }
    };
    assert_eq!(news, json!({ "type": "peer_disconnected", "reason": "timeout" }));
    mac.refused_and_closed("HEARTBEAT_TIMEOUT", 4000).await;
}

#[tokio::test]
async fn the_embedded_store_survives_a_kill() {
    let mut relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let _seated = room.pair(relay.a(), relay.a()).await;
    relay.nodes[0].restart();

    room.refuses_an_impostor(relay.a()).await;
    // The seats of the last run are void at once, however soon it is.
    let mut phone = room.join(relay.a(), json!({})).await;
    assert_eq!(phone.is_quiet().await["mac_connected"], false);
    let mut mac = room.mac(relay.a()).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
}
