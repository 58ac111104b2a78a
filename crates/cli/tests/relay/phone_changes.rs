//! A Mac stops its output a little after `peer_disconnected`, and would encrypt it to any phone that it met meanwhile.

use crate::deployment::Relay;
use crate::ends::talk;
use crate::raw_socket::Raw;
use serde_json::json;
use std::time::{Duration, Instant};
use tofu_relay_testkit::raw::{PING, PONG, frame};

#[tokio::test]
async fn late_output_reaches_no_new_phone_and_that_phones_first_payload_waits() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    for (node, old_phone_leaves) in [(relay.a(), false), (relay.b(), false), (relay.a(), true), (relay.b(), true)] {
        let room = relay.room().await;
        let (mut mac, old) = room.pair(relay.a(), relay.b()).await;
        let _old = (!old_phone_leaves).then_some(old);
        let mut new = room.join(node, json!({ "public_key": "new phone" })).await;
        new.relay("first").await;
        mac.loses_peer("client_left").await;
        let told = Instant::now();
        mac.relay("late output").await;
        mac.refused("NO_PEER").await;
        mac.expect(json!({ "type": "peer_joined", "public_key": "new phone" })).await;
        assert!(told.elapsed() >= Duration::from_millis(300));
        mac.gets("first").await;
        new.expect(json!({ "type": "peer_joined" })).await;
        talk(&mut mac, &mut new).await;
    }
}

#[tokio::test]
async fn without_the_right_pong_the_wait_is_two_seconds() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let mut mac = Raw::seated(relay.a(), &room).await;
    let (mut phones, mut earlier_ping) = (vec![room.join(relay.a(), json!({})).await], Vec::new());
    assert!(mac.text().await.contains("peer_joined"));
    for _ in 0..2 {
        let began = Instant::now();
        phones.push(room.join(relay.a(), json!({})).await);
        assert!(mac.text().await.contains("peer_disconnected"));
        let (first, ping) = mac.next().await;
        assert_eq!(first, PING);
        mac.send(&frame(PONG, &std::mem::replace(&mut earlier_ping, ping))).await;
        assert!(mac.text().await.contains("peer_joined"));
        assert!(began.elapsed() >= Duration::from_secs(2));
    }
}
