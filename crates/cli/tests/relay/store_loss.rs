//! A store that is emptied or rolled back under open sockets.

use crate::deployment::Relay;
use crate::ends::{Room, Traffic, hash, introduced, talk, token};
use crate::settings::complaint;
use serde_json::json;
use std::time::Duration;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{RedisCluster, RedisServer, eventually};

async fn wait_until_key_works(relay: &Relay, room: &Room) {
    let works = || async {
        let status = room.status_of_upgrade(relay.b(), Role::Mac).await;
        assert!([101, 503].contains(&status), "a good key got {status}");
        status == 101
    };
    eventually("the key works again", works).await;
}

async fn wait_for_renewals(redis: &RedisServer) {
    let leases = || redis.query::<Vec<u8>>(&["GET", "tr:{fleet}:nodes"]);
    for _ in 0..4 {
        let before = leases();
        eventually("a lease is renewed", || async { leases() != before }).await;
    }
}

/// Without breaking a connection, as behind a proxy that hides a failover. Only the lost leases can show it.
async fn roll_back_to_last_save(redis: &RedisServer) {
    wait_for_renewals(redis).await;
    redis.command(&["DEBUG", "RELOAD", "NOSAVE"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_emptied_store_gets_its_live_rooms_back() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let (room, absent) = (relay.room().await, relay.room().await);
    let traffic = Traffic::start(room.pair(relay.a(), relay.b()).await);
    redis.command(&["FLUSHALL"]);

    wait_until_key_works(&relay, &room).await;
    assert_eq!(absent.status_of_upgrade(relay.a(), Role::Mac).await, 503, "a key that was lost is not called bad");
    relay.wait_for_audit("restoration", &room, 1).await;
    room.refuses_an_impostor(relay.b()).await;
    let (mut old, mut phone) = traffic.finish().await;
    let mut mac = room.mac(relay.b()).await;
    old.closed(4001).await;
    introduced(&mut mac, &mut phone).await;
}

/// Two nodes on a cluster, a room, and a primary that holds the room and its account but no lease.
pub async fn room_apart_from_the_leases(cluster: &RedisCluster) -> (Relay, Room, &RedisServer) {
    let relay = Relay::on(&[&cluster.url(), &cluster.url()], &[]);
    let room = relay.room().await;
    let account = cluster.servers.iter().flat_map(|it| it.query::<Vec<String>>(&["KEYS", "tr:account:*"])).next();
    let apart = (cluster.owner_of("fleet") + 1) % cluster.servers.len();
    for key in [&account.unwrap(), &room.id] {
        while cluster.owner_of(key) != apart {
            cluster.move_slot_of(key);
        }
    }
    // By chance, a hash slot that moved may also hold an inbox.
    eventually("both nodes are subscribed", || async { cluster.channels().len() == 2 }).await;
    relay.wait_for_readiness(200).await;
    (relay, room, &cluster.servers[apart])
}

#[tokio::test(flavor = "multi_thread")]
async fn one_emptied_primary_of_a_cluster_blames_no_key() {
    let cluster = RedisCluster::start();
    let (relay, room, primary) = room_apart_from_the_leases(&cluster).await;
    primary.command(&["FLUSHALL"]);
    assert_eq!(room.status_of_upgrade(relay.a(), Role::Mac).await, 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_emptied_primary_of_a_cluster_gets_its_live_rooms_back() {
    let cluster = RedisCluster::start();
    let (relay, room, primary) = room_apart_from_the_leases(&cluster).await;
    let _idle = room.pair(relay.a(), relay.b()).await;
    primary.command(&["FLUSHALL"]);

    relay.wait_for_audit("restoration", &room, 1).await;
    wait_until_key_works(&relay, &room).await;
    room.refuses_an_impostor(relay.b()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_is_rolled_back_is_noticed_during_the_grace_period_of_a_worse_loss() {
    let cluster = RedisCluster::start_with(RedisServer::builder().args(["--enable-debug-command", "local"]));
    let (relay, mut room, primary) = room_apart_from_the_leases(&cluster).await;
    let with_leases = &cluster.servers[cluster.owner_of("fleet")];
    let mut mac = room.mac(relay.a()).await;
    primary.command(&["FLUSHALL"]);
    relay.wait_for_audit("restoration", &room, 1).await;
    wait_for_renewals(with_leases).await;

    primary.command(&["SAVE"]);
    room.rotate(&mut mac).await;
    relay.wait_for_audit("rotation", &room, 1).await;
    wait_for_renewals(with_leases).await;
    primary.command(&["DEBUG", "RELOAD", "NOSAVE"]);
    relay.wait_for_audit("restoration", &room, 2).await;
    wait_until_key_works(&relay, &room).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn a_node_that_starts_after_a_loss_does_not_yet_call_a_secret_wrong() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    redis.command(&["SAVE"]);
    roll_back_to_last_save(&redis).await;
    // By now the others have reported the loss, so the newcomer hears no news of it.
    wait_for_renewals(&redis).await;

    let newcomer = Relay::on(&[&redis.url()], &[]);
    room.register(newcomer.a(), json!({ "secret_hash": hash("rotated") })).await.closed(1013).await;
}

#[tokio::test]
async fn a_store_that_is_rolled_back_gets_the_rotation_and_the_spent_token_back() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let (mut room, (offer, by_token)) = (relay.room().await, token(300));
    let mut mac = room.mac_with(relay.a(), offer).await;
    redis.command(&["SAVE"]);
    let mut phone = room.join(relay.b(), by_token.clone()).await;
    introduced(&mut mac, &mut phone).await;
    room.rotate(&mut mac).await;
    relay.wait_for_audit("rotation", &room, 1).await;
    roll_back_to_last_save(&redis).await;

    relay.wait_for_audit("restoration", &room, 1).await;
    talk(&mut mac, &mut phone).await;
    assert_eq!(room.join(relay.a(), by_token).await.refused("AUTH_FAILED").await, "Pairing token already used");
    room.mac(relay.b()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn leases_that_are_rolled_back_do_not_count_as_run_out() {
    const LONGER_THAN_A_LEASE: Duration = Duration::from_secs(9);
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    redis.command(&["SAVE"]);
    let traffic = Traffic::start(room.pair(relay.a(), relay.b()).await);
    tokio::time::sleep(LONGER_THAN_A_LEASE).await;
    redis.command(&["DEBUG", "RELOAD", "NOSAVE"]);

    let both_noticed = || async { relay.nodes.iter().all(|node| node.log().contains("lost_data=true")) };
    eventually("both nodes notice the loss", both_noticed).await;
    traffic.finish().await;
    assert!(relay.nodes.iter().all(|node| !node.log().contains("for dead")));
}

#[tokio::test]
async fn a_mac_whose_rotation_was_just_lost_is_not_refused() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    redis.command(&["SAVE"]);
    room.rotate(&mut mac).await;
    relay.wait_for_audit("rotation", &room, 1).await;
    roll_back_to_last_save(&redis).await;

    let reconnects = || async {
        match room.register(relay.b(), json!({})).await.try_next().await {
            Ok(answer) => answer["type"] == "room_registered" || panic!("{answer}"),
            Err(closed) => closed.close_code() != Some(1013) && panic!("{closed}"),
        }
    };
    eventually("the Mac reconnects", reconnects).await;
}

#[tokio::test]
async fn the_older_pin_wins_over_one_made_while_it_was_lost() {
    let (redis, relay) = Relay::two_nodes(&[]);
    let room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    let mut squatter = room.open(relay.b(), Role::Mac).await;
    relay.a().pause();
    redis.command(&["FLUSHALL"]);
    squatter.register(json!({ "public_key": "another" })).await;
    squatter.expect(json!({ "type": "room_registered" })).await;
    relay.a().resume();

    squatter.closed(4001).await;
    mac.is_quiet().await;
    wait_until_key_works(&relay, &room).await;
    room.refuses_an_impostor(relay.b()).await;
}

#[tokio::test]
async fn a_store_that_evicts_is_refused_and_one_without_an_append_only_file_is_warned_of() {
    let redis = RedisServer::builder().args(["--appendonly", "no", "--maxmemory-policy", "volatile-lru"]).start();
    let flags = ["--redis-url", &redis.url(), "--log-level=error", "--check"];
    for flags in [&flags[..3], &flags] {
        assert!(complaint(flags, &[]).contains("set it to noeviction"));
    }
    redis.command(&["CONFIG", "SET", "maxmemory-policy", "noeviction"]);
    let relay = Relay::on(&[&redis.url()], &[]);
    eventually("the warning", || async { relay.a().log().contains("appendonly") }).await;
}
