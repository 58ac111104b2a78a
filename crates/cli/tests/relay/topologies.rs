//! The room suite on each kind of store, and changes of topology under traffic.

use crate::deployment::{Relay, wait_for_readiness};
use crate::ends::{Room, Traffic};
use crate::rooms::run_suite;
use serde_json::json;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{RedisCluster, RedisServer, SecureRedis, SentinelSet, eventually};

fn two_nodes_on(url: &str) -> Relay {
    Relay::on(&[url, url], &[])
}

#[tokio::test]
async fn rooms_on_the_embedded_store() {
    run_suite(&Relay::embedded(&[])).await;
}

#[tokio::test]
async fn rooms_on_two_nodes_with_redis() {
    let (redis, relay) = Relay::two_nodes(&[]);
    run_suite(&relay).await;
    // The sweep removes what has expired from these.
    let is_swept = |key: &String| key == "tr:{fleet}:rooms" || key.starts_with("tr:history:");
    for key in redis.query::<Vec<String>>(&["KEYS", "tr:*room*"]).into_iter().filter(|key| !is_swept(key)) {
        assert_ne!(redis.query::<i64>(&["PTTL", &key]), -1, "{key} never expires");
    }
}

#[tokio::test]
async fn rooms_on_valkey() {
    let valkey = RedisServer::valkey();
    run_suite(&two_nodes_on(&valkey.url())).await;
}

#[tokio::test]
#[ignore = "needs a Redis built with TLS"]
async fn rooms_over_tls_as_a_user_with_the_least_rights() {
    let redis = SecureRedis::start();
    run_suite(&two_nodes_on(&redis.url())).await;
}

/// Pairs across both nodes, with traffic running.
async fn busy_rooms(relay: &Relay) -> Vec<(Room, Traffic)> {
    let (account, mut rooms) = (relay.room().await, Vec::new());
    for _ in 0..4 {
        let room = account.sibling();
        rooms.push((room.clone(), Traffic::start(room.pair(relay.a(), relay.b()).await)));
    }
    rooms
}

/// The streams are whole, the pins hold, and a notice still reaches the other node.
async fn all_is_well(relay: &Relay, rooms: Vec<(Room, Traffic)>) {
    for (room, traffic) in rooms {
        let (mut old_mac, _phone) = traffic.finish().await;
        let replace = || async {
            let Ok(mut mac) = room.try_open(relay.b(), None).await.inspect_err(|e| assert_eq!(e.status(), Some(503)))
            else {
                return false;
            };
            mac.register(json!({})).await;
            mac.try_next().await.is_ok_and(|answer| answer["type"] == "room_registered" || panic!("{answer}"))
        };
        eventually("the Mac reconnects", replace).await;
        old_mac.closed(4001).await;
        room.refuses_an_impostor(relay.b()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rooms_on_sentinel_and_through_its_failovers() {
    let mut set = SentinelSet::start();
    let relay = two_nodes_on(&set.url());
    run_suite(&relay).await;

    let rooms = busy_rooms(&relay).await;
    set.fail_over();
    // The old primary still works, so nothing else shows whether the nodes have left it.
    let inboxes = || set.primary().query::<Vec<String>>(&["PUBSUB", "CHANNELS", "tr:*"]);
    eventually("both nodes follow", || async { inboxes().len() == 2 }).await;
    relay.wait_for_readiness(200).await;
    all_is_well(&relay, rooms).await;

    set.rejoin();
    let rooms = busy_rooms(&relay).await;
    set.wait_for_replica();
    set.fail_over_by_kill();
    all_is_well(&relay, rooms).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rooms_on_cluster_and_while_its_slots_move() {
    let cluster = RedisCluster::start();
    let relay = two_nodes_on(&cluster.url());
    run_suite(&relay).await;

    let rooms = busy_rooms(&relay).await;
    let inboxes = cluster.channels();
    assert_eq!(inboxes.len(), 2);
    inboxes.iter().for_each(|inbox| cluster.move_slot_of(inbox));
    rooms.iter().for_each(|(room, _)| cluster.move_slot_of(&room.id));
    cluster.move_slot_of("fleet");
    cluster.move_occupied_slots();
    all_is_well(&relay, rooms).await;
    assert!(relay.nodes.iter().all(|node| !node.log().contains("lost_data=true")), "a move is no loss");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_is_not_ready_while_no_server_claims_its_inbox() {
    let cluster = RedisCluster::start();
    let mut relay = Relay::on(&[&cluster.url()], &[]);
    let inbox = cluster.channels().pop().unwrap();
    relay.nodes.extend(Relay::on(&[&cluster.url()], &[]).nodes);
    let rooms = busy_rooms(&relay).await;

    let moving = cluster.begin_move(cluster.slot_of(&inbox));
    cluster.strand(&moving);
    wait_for_readiness(relay.a(), 503).await;
    assert_eq!(rooms[0].0.status_of_upgrade(relay.a(), Role::Mac).await, 503);
    cluster.finish_move(moving);
    all_is_well(&relay, rooms).await;
    relay.wait_for_readiness(200).await;
}
