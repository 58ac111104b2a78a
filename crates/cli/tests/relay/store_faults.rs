//! Redis killed, stalled, cut off, read-only or full, under open sockets.

use crate::deployment::{Relay, metric, wait_for_readiness};
use crate::ends::{Traffic, hash, talk};
use serde_json::json;
use std::time::Duration;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{FaultProxy, Port, RedisServer, eventually, http};
use tokio::time::sleep;

/// Far longer than a lease, and just within what links must survive.
const LONG_OUTAGE: Duration = Duration::from_secs(25);
const TIME_TO_BE_STEADY: Duration = Duration::from_secs(7);

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_stays_whole_through_a_long_outage_and_a_slow_load() {
    let redis =
        RedisServer::builder().args(["--key-load-delay", "20000", "--loading-process-events-interval-bytes", "1024"]);
    let mut redis = redis.start();
    let relay = Relay::on(&[&redis.url(), &redis.url()], &[]);
    let room = relay.room().await;
    let traffic = Traffic::start(room.pair(relay.a(), relay.b()).await);
    redis.kill();
    let outage = sleep(LONG_OUTAGE - Duration::from_secs(5));
    relay.wait_for_readiness(503).await;
    assert_eq!(http::get(relay.a().addr(), "/healthz", None).await.status, 200);
    assert_eq!(room.status_of_upgrade(relay.a(), Role::Mac).await, 503);
    outage.await;
    redis.restart();
    traffic.finish().await;
    relay.wait_for_readiness(200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_stays_whole_through_a_long_stall() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let traffic = Traffic::start(relay.room().await.pair(relay.a(), relay.b()).await);
    // The renewal that the stall catches must be one that is entitled to take other nodes for dead.
    sleep(TIME_TO_BE_STEADY).await;
    redis.pause();
    tokio::join!(relay.wait_for_readiness(503), sleep(LONG_OUTAGE));
    redis.resume();
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_stays_whole_while_subscribers_are_cut() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let traffic = Traffic::start(relay.room().await.pair(relay.a(), relay.b()).await);
    let cut_until_resent = || async {
        redis.command(&["CLIENT", "KILL", "TYPE", "pubsub"]);
        redis.command(&["SCRIPT", "FLUSH"]);
        metric(relay.a(), "tofu_relay_resends_total").await >= 3.0
    };
    eventually("payloads are lost and resent", cut_until_resent).await;
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn half_open_connections_are_found() {
    let redis = RedisServer::start();
    let proxy = FaultProxy::start(redis.addr());
    let relay = Relay::on(&[&proxy.redis_url(), &redis.url()], &[]);
    let traffic = Traffic::start(relay.room().await.pair(relay.a(), relay.b()).await);
    proxy.black_hole();
    eventually("the silence is noticed", || async {
        metric(relay.a(), "tofu_relay_subscriber_breaks_total").await > 0.0
    })
    .await;
    traffic.finish().await;
    wait_for_readiness(relay.a(), 200).await;
}

#[tokio::test]
async fn past_30_s_pairs_across_nodes_close_and_pairs_on_one_node_carry_on() {
    let (mut redis, relay) = Relay::two_nodes(&[]);
    let account = relay.room().await;
    let (mut mac, mut phone) = account.pair(relay.a(), relay.a()).await;
    let mut busy = account.sibling().pair(relay.a(), relay.b()).await;
    let mut idle = account.sibling().pair(relay.a(), relay.b()).await;
    redis.kill();
    busy.0.relay("never delivered").await;
    for end in [&mut busy.0, &mut busy.1, &mut idle.0, &mut idle.1] {
        end.closed(1013).await;
    }
    talk(&mut mac, &mut phone).await;
    redis.restart();
    relay.wait_for_readiness(200).await;
    talk(&mut mac, &mut phone).await;
}

#[tokio::test]
async fn a_read_only_store_blames_no_client_and_gets_the_rotation_later() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    let mut early = room.open(relay.b(), Role::Mac).await;
    let nobody = Port::reserve();
    redis.command(&["REPLICAOF", "127.0.0.1", &nobody.number().to_string()]);

    room.rotate(&mut mac).await;
    talk(&mut mac, &mut phone).await;
    assert_eq!(room.status_of_upgrade(relay.b(), Role::Mac).await, 503);
    early.register(json!({ "secret_hash": hash(&room.secret) })).await;
    early.closed(1013).await;
    mac.socket.close().await.unwrap();
    phone.loses_peer("client_left").await;

    redis.command(&["REPLICAOF", "NO", "ONE"]);
    relay.wait_for_audit("rotation", &room, 1).await;
    relay.wait_for_readiness(200).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn a_full_store_blames_no_client_and_still_takes_rotations_and_leaves() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);

    room.sibling().register(relay.a(), json!({})).await.closed(1013).await;
    room.rotate(&mut mac).await;
    talk(&mut mac, &mut phone).await;
    drop(mac);
    phone.loses_peer("client_left").await;

    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn after_an_outage_a_new_secret_is_not_yet_called_wrong() {
    let (mut redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    redis.kill();
    relay.wait_for_readiness(503).await;
    redis.restart();
    relay.wait_for_readiness(200).await;

    let rotated = || room.register(relay.b(), json!({ "secret_hash": hash("rotated") }));
    rotated().await.closed(1013).await;
    room.refuses_an_impostor(relay.b()).await;
    let is_refused =
        || async { rotated().await.try_next().await.is_ok_and(|it| it["code"] == "AUTH_FAILED" || panic!("{it}")) };
    eventually("the guard ends", is_refused).await;
}

#[tokio::test]
async fn a_rotation_on_a_node_that_is_cut_off_is_not_called_wrong_elsewhere() {
    let redis = RedisServer::start();
    let proxy = FaultProxy::start(redis.addr());
    let relay = Relay::on(&[&proxy.redis_url(), &redis.url()], &[]);
    let mut room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    proxy.refuse();
    room.rotate(&mut mac).await;
    room.register(relay.b(), json!({})).await.closed(1013).await;

    proxy.heal();
    relay.wait_for_audit("rotation", &room, 1).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn a_rotation_that_fails_while_its_node_renews_is_not_called_wrong_elsewhere() {
    let (relay, allow) = Relay::two_nodes_with_rights_for_a();
    let mut room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    allow("~tr:{fleet}*");
    room.rotate(&mut mac).await;
    mac.is_quiet().await;
    room.register(relay.b(), json!({})).await.closed(1013).await;

    allow("~*");
    relay.wait_for_audit("rotation", &room, 1).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn wrong_secrets_that_are_being_looked_into_do_not_hold_the_mac_up() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let _old = room.mac(relay.a()).await;
    let (guest, mut guessers) = (room.with_key(None), Vec::new());
    for _ in 0..20 {
        guessers.push(guest.open(relay.b(), Role::Ios).await);
    }
    // Each guess now waits as long as it may for a sign of life from that node.
    relay.a().pause();
    for guesser in &mut guessers {
        guesser.join(json!({ "secret_hash": hash("guess") })).await;
    }
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn a_replaced_mac_is_closed_though_the_notice_is_lost() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let (mut old, mut new) = (room.mac(relay.a()).await, room.open(relay.b(), Role::Mac).await);
    relay.a().pause();
    redis.command(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    new.register(json!({})).await;
    new.expect(json!({ "type": "room_registered" })).await;
    relay.a().resume();
    old.closed(4001).await;
}

#[tokio::test]
async fn seated_heartbeats_and_same_node_payloads_make_no_redis_command() {
    const EXCHANGES: u64 = 1000;
    let redis = RedisServer::start();
    let relay = Relay::on(&[&redis.url()], &[]);
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.a()).await;
    let calls = |command: &str| {
        let stats: String = redis.query(&["INFO", "commandstats"]);
        let count = stats.split_once(&format!("cmdstat_{command}:calls=")).and_then(|(_, rest)| rest.split_once(','));
        count.map_or(0, |(count, _)| count.parse::<u64>().unwrap())
    };
    redis.command(&["CONFIG", "RESETSTAT"]);
    let began = std::time::Instant::now();
    for _ in 0..EXCHANGES {
        talk(&mut mac, &mut phone).await;
        mac.is_quiet().await;
        phone.is_quiet().await;
    }
    // What runs by the clock: a lease and a probe each second, and a usage batch every three.
    let (scripts, publishes) = (calls("evalsha") + calls("eval"), calls("publish"));
    let all: u64 = redis.info("total_commands_processed").unwrap().parse().unwrap();
    let seconds = began.elapsed().as_secs() + 2;
    assert!(
        scripts <= 2 * seconds && publishes <= seconds,
        "{scripts} scripts and {publishes} publishes in {seconds} s"
    );
    assert!(all <= 15 * seconds, "{all} commands in {seconds} s");
}
