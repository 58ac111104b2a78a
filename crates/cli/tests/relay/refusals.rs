//! Clients that are refused in a loop: what slows them, and what the operator sees.

use crate::deployment::Relay;
use crate::ends::{Room, hash, talk};
use serde_json::json;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Role;

/// Refuses five times, and checks that the fifth answer was delayed. How soon the others come is a matter of speed.
async fn is_slowed(mut refuse: impl AsyncFnMut(usize)) {
    for n in 0..4 {
        refuse(n).await;
    }
    let began = Instant::now();
    refuse(4).await;
    assert!(began.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_mac_of_another_account_is_slowed_on_any_node_and_its_repeats_are_one_line() {
    let (_redis, mut relay) = Relay::two_nodes(&["--drain-timeout", "0s"]);
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    let theirs = room.with_key(relay.room().await.key.as_deref());
    is_slowed(async |n| {
        let mut refused = theirs.register(&relay.nodes[n % 2], json!({})).await;
        talk(&mut mac, &mut phone).await;
        refused.refused_and_closed("ACCOUNT_MISMATCH", 4004).await;
    })
    .await;
    relay.wait_for_audit("account_mismatch", &room, 2).await;
    assert_eq!(relay.audited("account_mismatch", &room), 2, "one line on each node");

    drop((mac, phone));
    relay.a().terminate();
    relay.nodes[0].wait();
    relay.wait_for_audit("repeats=2", &room, 1).await;
}

#[tokio::test]
async fn a_register_that_never_reaches_its_room_is_slowed_too() {
    let (_redis, relay) = Relay::two_nodes(&["--tiers", "default:0:1:1"]);
    let room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    let (guest, second) = (room.with_key(None), room.sibling());
    is_slowed(async |n| guest.register(&relay.nodes[n % 2], json!({})).await.closed(1008).await).await;
    is_slowed(async |n| {
        let mut mac = second.try_open(&relay.nodes[n % 2], None).await.unwrap();
        mac.register(json!({})).await;
        mac.refused_and_closed("ROOM_LIMIT", 4101).await;
    })
    .await;
}

#[tokio::test]
async fn a_message_behind_a_delayed_refusal_waits_its_turn() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    room.mac(relay.a()).await;
    let (old, stranger) = (json!({ "secret_hash": hash("old") }), room.with_key(relay.room().await.key.as_deref()));
    let mut mac = stranger.open(relay.a(), Role::Mac).await;
    for _ in 0..5 {
        mac.register(old.clone()).await;
    }
    mac.send(json!({ "type": "heartbeat" })).await;
    for code in ["AUTH_FAILED", "AUTH_FAILED", "AUTH_FAILED", "STILL_REFUSED", "STILL_REFUSED"] {
        mac.refused(code).await;
    }
    mac.expect(json!({ "type": "heartbeat_ack" })).await;
    let shown = relay.show(&room);
    assert!(shown.contains("termonmac service restart") && shown.contains("room forget"), "{shown}");
}

#[tokio::test]
async fn a_phone_without_a_key_shows_on_its_room_and_hides_no_other_refusal() {
    let (redis, relay) = Relay::two_nodes(&["--auth", "required"]);
    let room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    let refuse =
        async |room: &Room, key| assert_eq!(room.with_key(key).status_of_upgrade(relay.a(), Role::Ios).await, 401);
    let last_refusal = || relay.show(&room).lines().find(|line| line.starts_with("Last refusal")).unwrap().to_owned();

    refuse(&room, Some("rdkey_11111111111111111111111111111111")).await;
    assert!(last_refusal().contains("key_unknown") && relay.show(&room).contains("--auth mac-only"));
    room.refuses_an_impostor(relay.a()).await;
    refuse(&room, None).await;
    assert!(last_refusal().contains("key_mismatch") && relay.show(&room).contains("key_missing"));

    let unpinned = room.sibling();
    refuse(&unpinned, None).await;
    assert!(!format!("{:?}", redis.command(&["KEYS", "*"])).contains(&unpinned.id));
    relay.wait_for_audit("key_missing", &unpinned, 1).await;
    let log = relay.a().log();
    assert_eq!(log.lines().filter(|line| line.contains("WARN") && line.contains("--auth mac-only")).count(), 1);
}
