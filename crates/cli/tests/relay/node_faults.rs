//! Nodes killed, frozen and drained.

use crate::deployment::{PROGRAM, Relay, wait_for_readiness};
use crate::ends::{hash, introduced, talk};
use futures_util::future::join_all;
use serde_json::json;
use std::process::Command;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Role;
use tofu_relay_store::engine::Engine;
use tofu_relay_store::membership::{self, NodeReport, Renewal};
use tofu_relay_store::{NodeId, Store};
use tofu_relay_testkit::{ADMIN_TOKEN, RedisServer, eventually};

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
async fn a_node_that_was_stopped_is_not_waited_for() {
    let (_redis, mut relay) = Relay::two_nodes(&["--drain-timeout", "1s"]);
    let room = relay.room().await;
    drop(room.mac(relay.a()).await);
    relay.a().terminate();
    assert!(relay.nodes[0].wait().success());

    // In its first 5 s a node drops nobody from its roster, and answers 1013.
    let is_refused = || async {
        let answer = room.register(relay.b(), json!({ "secret_hash": hash("wrong") })).await.try_next().await;
        answer.is_ok_and(|answer| answer["code"] == "AUTH_FAILED")
    };
    eventually("AUTH_FAILED", is_refused).await;
}

/// The lease of a node that speaks other messages.
async fn renew_as_stranger(store: &Store) {
    let (id, address, release) = (NodeId(1), "127.0.0.1:7".to_owned(), "0.1.0".to_owned());
    let (started, renewed) = Default::default();
    let report = NodeReport {
        id,
        address,
        release,
        protocol: 0,
        started,
        sockets: 0,
        draining: false,
        rereading: false,
        tiers: 0,
        renewed,
    };
    store.run(&membership::renew_lease(&report, Renewal::default())).await.unwrap();
}

const STRANGER: &str = "the node 000000000001 (release 0.1.0, at 127.0.0.1:7)";

#[tokio::test]
async fn a_node_stays_out_beside_one_that_speaks_other_messages_and_leaves_no_trace() {
    let redis = RedisServer::start();
    let store = Store::open(Engine::redis(&redis.url()).await.unwrap()).await.unwrap();
    renew_as_stranger(&store).await;

    let mut serve = Command::new(PROGRAM);
    serve.args(["serve", "--redis-url", &redis.url(), "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
    serve.args(["--admin-token", ADMIN_TOKEN]).env_clear();
    let serving = tokio::task::spawn_blocking(move || serve.output().unwrap());
    eventually("the node gives up", || async {
        renew_as_stranger(&store).await;
        serving.is_finished()
    })
    .await;
    let output = serving.await.unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains(&format!("cannot talk to {STRANGER}: stop")), "{said}");
    let count = "return #cmsgpack.unpack(redis.call('GET', KEYS[1])).nodes";
    assert_eq!(redis.query::<u32>(&["EVAL", count, "1", "tr:{fleet}:nodes"]), 1, "not even a tombstone");
}

#[tokio::test]
async fn a_node_waits_out_the_lease_of_a_crashed_one_that_spoke_other_messages_and_names_it_if_it_returns() {
    let redis = RedisServer::start();
    let store = Store::open(Engine::redis(&redis.url()).await.unwrap()).await.unwrap();
    renew_as_stranger(&store).await;
    let relay = Relay::on(&[&redis.url()], &[]);
    relay.room().await.pair(relay.a(), relay.a()).await;

    redis.command(&["DEL", "tr:{fleet}:nodes"]);
    eventually("the node names it", || async {
        renew_as_stranger(&store).await;
        relay.a().log().contains(&format!("{STRANGER} cannot talk to this node"))
    })
    .await;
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
