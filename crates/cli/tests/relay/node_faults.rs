//! Nodes killed, frozen and drained.

use crate::deployment::{Relay, wait_for_readiness};
use crate::ends::{introduced, talk};
use futures_util::future::join_all;
use serde_json::json;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Role;

#[tokio::test]
async fn the_peers_of_a_killed_node_are_told_and_nobody_meets_its_seats() {
    let (_redis, mut relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let (_mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    let lonely = room.sibling();
    let _lonely_mac = lonely.mac(relay.a()).await;
    relay.nodes[0].kill();

    phone.loses_peer("node_lost").await;
    assert_eq!(lonely.join(relay.b(), json!({})).await.is_quiet().await["mac_connected"], false);
    let mut mac = room.mac(relay.b()).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
}

#[tokio::test]
async fn a_frozen_node_gives_up_its_seats_when_it_wakes() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    let mut lonely_mac = room.sibling().mac(relay.a()).await;
    relay.a().pause();
    phone.loses_peer("node_lost").await;
    relay.a().resume();

    mac.closed(1013).await;
    lonely_mac.closed(1013).await;
    wait_for_readiness(relay.a(), 200).await;
    phone.is_quiet().await;
    let mut mac = room.mac(relay.a()).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
}

#[tokio::test]
async fn sigterm_spreads_the_closes_and_delivers_what_was_accepted() {
    let (redis, mut relay) = Relay::two_nodes(&["--drain-timeout", "6s"]);
    // Each shard spreads only its own rooms, and there is one for each core.
    let shards = std::thread::available_parallelism().unwrap().get();
    let rooms = join_all((0..4 * shards).map(|_| relay.room())).await;
    let mut pairs = join_all(rooms.iter().map(|room| room.pair(relay.a(), relay.b()))).await;
    // With Redis stalled, these are accepted but cannot be delivered before the signal.
    redis.pause();
    for (mac, _) in &mut pairs {
        mac.relay("accepted").await;
        mac.is_quiet().await;
    }
    relay.a().terminate();
    let began = Instant::now();
    wait_for_readiness(relay.a(), 503).await;
    redis.resume();
    assert_eq!(rooms[0].status_of_upgrade(relay.a(), Role::Mac).await, 503);

    let closings = pairs.into_iter().map(|(mut mac, mut phone)| async move {
        mac.closed(1001).await;
        let closed_after = began.elapsed();
        phone.gets("accepted").await;
        phone.loses_peer("client_left").await;
        closed_after
    });
    // A slow machine can only make the last one later.
    assert!(join_all(closings).await.into_iter().max().unwrap() > Duration::from_secs(3));
    assert!(relay.nodes[0].wait().success());
}
