//! Slot moves and failovers on Redis Cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tofu_relay_store::engine::{CALL_TIMEOUT, SubscriptionEvent};
use tofu_relay_store::membership::{Loss, renew_canary};
use tofu_relay_store::{NodeId, Store, Timestamp};
use tofu_relay_testkit::{RedisCluster, RedisServer, SecureRedis, eventually};

use crate::setup::assert_refused;
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_channel_is_followed_from_slot_owner_to_slot_owner() {
    for builder in [RedisServer::builder(), RedisServer::builder().valkey()] {
        let cluster = RedisCluster::start_with(builder);
        let (engine, other) = (connect(&cluster.url()).await, connect(&cluster.url()).await);
        let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
        for _ in 0..3 {
            cluster.move_slot_of(CHANNEL);
            subscriber.expect_recovery().await;
            subscriber.expect_delivery_soon(&other).await;
            subscriber.expect_delivery(&engine).await;
            let owner = &cluster.servers[cluster.owner_of(CHANNEL)];
            assert_eq!(owner.query::<Vec<String>>(&["PUBSUB", "SHARDCHANNELS"]), [CHANNEL]);
        }
        assert!(cluster.servers.iter().all(|server| server.info("cmdstat_spublish").is_some()));
        assert_eq!((engine.breaks(), other.breaks()), (0, 0));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_script_follows_its_keys_through_each_step_of_a_move() {
    // No server has a host name, so the second announces `?`. The third announces no host at all.
    for endpoints in ["ip", "hostname", "unknown-endpoint"] {
        let builder = RedisServer::builder().args(["--cluster-preferred-endpoint-type", endpoints]);
        follow_a_move(RedisCluster::start_with(builder)).await;
    }
}

async fn follow_a_move(cluster: RedisCluster) {
    const KEYS: [&str; 2] = ["tr:{room}:a", "tr:{room}:b"];
    assert_refused(&cluster.servers[0].url(), "redis+cluster://").await;
    let engine = connect(&cluster.url()).await;
    let count = || run(&engine, &COUNT, &KEYS, &[]);
    assert_eq!(count().await.unwrap(), "1");

    let moving = cluster.begin_move(cluster.slot_of(KEYS[0]));
    assert_eq!(count().await.unwrap(), "2");
    cluster.move_keys(&moving, &KEYS[..1]);
    assert_unavailable(count().await, "TRYAGAIN");

    // This call waits while its keys are apart, and then is asked over to a server that lacks the script.
    let source = &cluster.servers[cluster.owner_of(KEYS[0])];
    let refusals = source.info("errorstat_TRYAGAIN");
    let (counted, ()) = tokio::join!(count(), async {
        eventually("the call is put off", || async { source.info("errorstat_TRYAGAIN") != refusals }).await;
        cluster.move_keys(&moving, &KEYS[1..]);
    });
    assert_eq!(counted.unwrap(), "3");

    cluster.finish_move(moving);
    assert_eq!(count().await.unwrap(), "4");
    Subscriber::on(&engine, CHANNEL).await.expect_delivery(&engine).await;
    assert_eq!(engine.breaks(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn no_call_is_lost_or_repeated_while_every_slot_moves() {
    let cluster = RedisCluster::start();
    let engine = connect(&cluster.url()).await;
    let keys: Vec<_> = (0..20).map(|n| format!("tr:{{{n}}}")).collect();
    for key in &keys {
        set(&engine, key, "0").await.unwrap();
    }
    let done = Arc::new(AtomicBool::new(false));
    let traffic = tokio::spawn({
        let (engine, keys, done) = (engine.clone(), keys.clone(), done.clone());
        async move {
            for round in 1.. {
                let is_last = done.load(Ordering::SeqCst);
                for key in &keys {
                    assert_eq!(run(&engine, &COUNT, &[key], &[]).await.unwrap(), round.to_string());
                }
                if is_last {
                    break;
                }
            }
        }
    });
    for _ in 0..2 {
        assert_eq!(cluster.move_occupied_slots(), keys.len());
    }
    done.store(true, Ordering::SeqCst);
    traffic.await.unwrap();
    assert_eq!(scan_all(&engine, "tr:").await.len(), keys.len());
    assert_eq!(engine.breaks(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn failovers_are_followed_whether_planned_or_not() {
    let mut cluster = RedisCluster::start();
    let (engine, other) = (connect(&cluster.url()).await, connect(&cluster.url()).await);
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    let (key, owner) = (format!("tr:{{{CHANNEL}}}"), cluster.owner_of(CHANNEL));
    set(&engine, &key, "v").await.unwrap();

    for fail_over in [RedisCluster::fail_over, RedisCluster::fail_over_by_kill] {
        let breaks = engine.breaks();
        fail_over(&mut cluster, owner);
        eventually("the key is back", || async { run(&engine, &GET, &[&key], &[]).await.is_ok_and(|v| v == "v") })
            .await;
        breaks_rise_above(&engine, breaks).await;
        subscriber.expect_recovery().await;
        subscriber.expect_delivery_soon(&other).await;
        subscriber.expect_delivery(&engine).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_silent_primary_delays_no_call_to_another() {
    let cluster = RedisCluster::start();
    let engine = connect(&cluster.url()).await;
    let (moved, source) = ("tr:{moved}", cluster.owner_of("tr:{moved}"));
    // So that the engine has to read the layout again while the third primary is silent.
    cluster.move_slot_of(moved);
    let silent = (0..3).find(|index| ![source, cluster.owner_of(moved)].contains(index)).unwrap();
    let stuck = (0..).map(|n| format!("tr:{{{n}}}")).find(|key| cluster.owner_of(key) == silent).unwrap();
    cluster.servers[silent].command(&["CLIENT", "PAUSE", "120000", "ALL"]);

    let calls_to_the_silent = async {
        for _ in 0..2 {
            assert_unavailable(set(&engine, &stuck, "v").await, "");
        }
    };
    let other_calls = async {
        loop {
            tokio::time::timeout(CALL_TIMEOUT / 2, set(&engine, moved, "v")).await.expect("no delay").unwrap();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        () = calls_to_the_silent => {}
        () = other_calls => {}
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_publisher_gives_up_a_primary_that_has_stopped_answering() {
    let cluster = RedisCluster::start();
    let engine = connect(&cluster.url()).await;
    let owner = &cluster.servers[cluster.owner_of(CHANNEL)];
    let publisher = || {
        let clients = clients_of(owner, SecureRedis::USER);
        let line = clients.iter().find(|line| line.contains("cmd=spublish"))?;
        line.split(' ').next().map(String::from)
    };
    engine.publish(CHANNEL, b"first".to_vec());
    eventually("the publisher connects", || async { publisher().is_some() }).await;
    let first = publisher();

    // This holds back writes and publishing, while the cluster itself stays well.
    owner.command(&["CLIENT", "PAUSE", "120000", "WRITE"]);
    eventually("another connection takes its place", || async {
        engine.publish(CHANNEL, b"unanswered".to_vec());
        publisher().is_some_and(|id| Some(id) != first)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_cluster_that_is_down_is_unavailable_until_it_is_back() {
    let mut cluster = RedisCluster::start();
    let engine = connect(&cluster.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    let key = format!("tr:{{{CHANNEL}}}");
    let bystander = (cluster.owner_of(CHANNEL) + 1) % cluster.servers.len();

    cluster.servers[bystander].kill();
    eventually("the cluster is down", || async { set(&engine, &key, "v").await.is_err() }).await;
    assert_unavailable(set(&engine, &key, "v").await, "CLUSTERDOWN");
    cluster.servers[bystander].restart();
    eventually("the cluster is back", || async { set(&engine, &key, "v").await.is_ok() }).await;
    subscriber.expect_delivery_soon(&engine).await;
    assert_eq!(subscriber.next().await, Some(SubscriptionEvent::Alive));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_canary_key_on_each_primary_shows_what_that_one_has_lost() {
    let cluster = RedisCluster::start_with(RedisServer::builder().args(["--enable-debug-command", "local"]));
    let store = Store::open(connect(&cluster.url()).await).await.unwrap();
    let tags = store.engine().primary_tags();
    assert_eq!(Vec::from_iter(tags.iter().map(|tag| cluster.owner_of(tag))), [0, 1, 2]);
    let mut confirmed = [None; 3];
    let mut renew_all = async || {
        let mut losses = Vec::new();
        for (tag, confirmed) in tags.iter().zip(&mut confirmed) {
            let canary = store.run(&renew_canary(tag, NodeId(1), *confirmed, false)).await.unwrap();
            *confirmed = Some(canary.at);
            losses.push(canary.loss);
        }
        losses
    };

    assert_eq!(renew_all().await, [None; 3]);
    cluster.servers[1].command(&["SAVE"]);
    assert_eq!(renew_all().await, [None; 3]);
    cluster.servers[1].command(&["DEBUG", "RELOAD", "NOSAVE"]);
    cluster.servers[2].command(&["FLUSHALL"]);
    assert_eq!(renew_all().await, [None, Some(Loss::RolledBack), Some(Loss::Emptied)]);
    assert_eq!(renew_all().await, [None; 3]);

    let long_expired = store.run(&renew_canary(&tags[0], NodeId(2), Some(Timestamp(1)), false)).await.unwrap();
    assert_eq!(long_expired.loss, None);
}
