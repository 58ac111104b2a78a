//! One Redis that is killed, stalled, cut off, full or read-only.

use std::time::Instant;

use tofu_relay_store::StoreError;
use tofu_relay_store::engine::{CALL_TIMEOUT, MAX_PUBLISH_BACKLOG, SubscriptionEvent};
use tofu_relay_testkit::{FaultProxy, Port, RedisServer, SecureRedis, eventually};

use crate::support::*;

fn calls(redis: &RedisServer, command: &str) -> u64 {
    let stats = redis.info(&format!("cmdstat_{command}"));
    stats.map_or(0, |stats| stats.split(['=', ',']).nth(1).unwrap().parse().unwrap())
}

#[tokio::test]
async fn a_call_is_one_command_and_an_idle_engine_sends_only_its_probe() {
    let redis = RedisServer::start();
    let engine = connect(&redis.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    get(&engine, "k").await;
    redis.command(&["CONFIG", "RESETSTAT"]);
    let started = Instant::now();
    for _ in 0..10 {
        get(&engine, "k").await;
    }
    for _ in 0..3 {
        assert_eq!(subscriber.next().await, Some(SubscriptionEvent::Alive));
    }
    let stats: String = redis.query(&["INFO", "commandstats"]);
    let names = stats.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split([':', '|']).next());
    let mut names: Vec<_> = names.filter(|name| !["config", "client"].contains(name)).collect();
    names.sort_unstable();
    assert_eq!(names, ["evalsha", "get", "publish"]);
    assert_eq!(calls(&redis, "evalsha"), 10);
    assert!(calls(&redis, "publish") <= started.elapsed().as_secs() + 1);
}

#[tokio::test]
async fn a_restart_is_noticed_unasked_and_the_next_call_succeeds() {
    let mut redis = RedisServer::start();
    let engine = connect(&redis.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    set(&engine, "k", "v").await.unwrap();
    assert_eq!(get(&engine, "k").await, "v");

    redis.kill();
    breaks_rise_above(&engine, 0).await;
    assert_eq!(subscriber.next_change().await, Some(SubscriptionEvent::Down));
    engine.publish(CHANNEL, b"dropped".to_vec());
    assert_unavailable(set(&engine, "k", "lost").await, "refused");

    redis.restart();
    assert_eq!(get(&engine, "k").await, "v");
    assert_eq!(subscriber.next_change().await, Some(SubscriptionEvent::Up));
    subscriber.expect_delivery(&engine).await;
    assert_eq!(engine.breaks(), 1);
}

#[tokio::test]
async fn cut_subscribers_and_flushed_scripts_are_no_break() {
    let redis = RedisServer::start();
    let engine = connect(&redis.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    for _ in 0..5 {
        redis.command(&["CLIENT", "KILL", "TYPE", "pubsub"]);
        redis.command(&["SCRIPT", "FLUSH"]);
        subscriber.expect_recovery().await;
        subscriber.expect_delivery(&engine).await;
    }
    assert_eq!(engine.breaks(), 0);
}

#[tokio::test]
async fn a_script_whose_reply_is_lost_is_not_sent_again() {
    let redis = RedisServer::start();
    let engine = connect(&redis.url()).await;
    run(&engine, &COUNT, &["n"], &[]).await.unwrap();

    // The script runs, and then Redis closes the connection in place of sending so large a reply.
    redis.command(&["CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0"]);
    let count = script("#!lua\nredis.call('INCR', KEYS[1]) return string.rep('x', 2 ^ 21)");
    assert_unavailable(run(&engine, count, &["n"], &[]).await, "");
    assert_eq!((get(&engine, "n").await.as_str(), engine.breaks()), ("2", 1));
}

#[tokio::test]
async fn a_stalled_server_times_out_and_gets_a_bounded_backlog() {
    let redis = RedisServer::start();
    let engine = connect(&redis.url()).await;
    engine.publish(CHANNEL, b"opens the connection".to_vec());
    eventually("the first message is in", || async { calls(&redis, "publish") == 1 }).await;

    redis.pause();
    const MESSAGE: usize = 1 << 20;
    let flood = 8 * MAX_PUBLISH_BACKLOG / MESSAGE;
    (0..flood).for_each(|_| engine.publish(CHANNEL, vec![0; MESSAGE]));
    let started = Instant::now();
    assert_unavailable(set(&engine, "k", "v").await, "no answer");
    assert!(started.elapsed() >= CALL_TIMEOUT);
    assert_eq!(engine.breaks(), 1);

    redis.resume();
    // Its probe travels behind the backlog.
    let mut subscriber = Subscriber::on(&engine, "tr:behind").await;
    let published = calls(&redis, "publish") as usize;
    assert!((MAX_PUBLISH_BACKLOG / MESSAGE..flood).contains(&published), "{published}");
    engine.publish("tr:behind", b"the stream is still whole".to_vec());
    subscriber.expect("the stream is still whole").await;
    set(&engine, "k", "v").await.unwrap();
}

#[tokio::test]
async fn a_server_that_is_slow_but_answers_is_waited_for_and_keeps_its_connection() {
    let redis = RedisServer::start();
    let engine = connect(&redis.url()).await;
    let half_a_second = script(
        "#!lua\nlocal function now() local time = redis.call('TIME') return time[1] + time[2] / 1e6 end \
         local began = now() while now() < began + tonumber(ARGV[1]) do end return ''",
    );
    run(&engine, half_a_second, &["k"], &["0"]).await.unwrap();
    // Redis reads 16 KiB at a time, and answers what it has read before it reads on.
    let (padding, started) = ("x".repeat(20_000), Instant::now());
    let call = async |_| run(&engine, half_a_second, &["k"], &["0.5", &padding]).await;
    assert!(futures_util::future::join_all((0..6).map(call)).await.iter().all(Result::is_ok));
    assert!(started.elapsed() > CALL_TIMEOUT && engine.breaks() == 0);
}

#[tokio::test]
async fn half_open_connections_are_found_and_replaced() {
    let redis = RedisServer::start();
    let proxy = FaultProxy::start(redis.addr());
    let engine = connect(&proxy.redis_url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;

    proxy.black_hole();
    assert_unavailable(set(&engine, "k", "lost").await, "no answer");
    assert_eq!((get(&engine, "k").await.as_str(), engine.breaks()), ("", 1));
    subscriber.expect_recovery().await;
    subscriber.expect_delivery(&engine).await;
}

#[tokio::test]
async fn a_half_open_publisher_is_found_while_other_nodes_messages_still_arrive() {
    let redis = RedisServer::start();
    let proxy = FaultProxy::start(redis.addr());
    let (engine, other) = (connect(&proxy.redis_url()).await, connect(&redis.url()).await);
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    eventually("scripts, subscriber and publisher remain", || async { proxy.connections() == 3 }).await;

    proxy.black_hole_one(2);
    let chatter = async {
        loop {
            other.publish(CHANNEL, b"chatter".to_vec());
            if subscriber.next_change().await == Some(SubscriptionEvent::Down) {
                break;
            }
        }
    };
    tokio::time::timeout(tofu_relay_testkit::PATIENCE, chatter).await.unwrap();
    while subscriber.next_change().await != Some(SubscriptionEvent::Up) {}
    subscriber.expect_delivery(&engine).await;
    assert_eq!(engine.breaks(), 0);
}

#[tokio::test]
async fn reconnecting_outlasts_refusals() {
    let redis = RedisServer::start();
    let proxy = FaultProxy::start(redis.addr());
    let engine = connect(&proxy.redis_url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;

    proxy.refuse();
    for _ in 0..50 {
        assert_unavailable(set(&engine, "k", "v").await, "");
    }
    assert_eq!(subscriber.next_change().await, Some(SubscriptionEvent::Down));
    proxy.heal();
    assert_eq!(subscriber.next_change().await, Some(SubscriptionEvent::Up));
    subscriber.expect_delivery(&engine).await;
    assert_eq!(engine.breaks(), 1);

    proxy.cut();
    subscriber.expect_recovery().await;
    breaks_rise_above(&engine, 1).await;
}

#[tokio::test]
async fn a_name_that_moves_to_a_new_primary_takes_every_connection_along() {
    let (old, new) = (RedisServer::start(), RedisServer::start());
    let name = FaultProxy::start(old.addr());
    let engine = connect(&name.redis_url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;

    old.command(&["REPLICAOF", "127.0.0.1", &new.port().to_string()]);
    name.retarget(new.addr());
    assert_unavailable(set(&engine, "k", "v").await, "READONLY");
    set(&engine, "k", "v").await.unwrap();
    assert_eq!(engine.breaks(), 1);
    subscriber.expect_recovery().await;
    subscriber.expect_delivery(&engine).await;
    assert_eq!(new.query::<Vec<String>>(&["PUBSUB", "CHANNELS"]), [CHANNEL]);
}

#[tokio::test]
async fn a_server_that_takes_no_writes_is_unavailable_whenever_it_says_so() {
    let nowhere = Port::reserve();
    let port = nowhere.number().to_string();
    // Without a `#!lua` line, Redis refuses the write itself, inside the script.
    let refused_inside = script("return redis.call('SET', KEYS[1], 'v').ok");
    let tidy = script("#!lua flags=allow-oom\nredis.call('DEL', KEYS[1]) return ''");
    for redis in [RedisServer::start(), RedisServer::valkey()] {
        let engine = connect(&redis.url()).await;
        for (code, fault, cure) in [
            ("OOM", &["CONFIG", "SET", "maxmemory", "1"][..], &["CONFIG", "SET", "maxmemory", "0"][..]),
            (
                "NOREPLICAS",
                &["CONFIG", "SET", "min-replicas-to-write", "1"],
                &["CONFIG", "SET", "min-replicas-to-write", "0"],
            ),
            ("READONLY", &["REPLICAOF", "127.0.0.1", &port], &["REPLICAOF", "NO", "ONE"]),
        ] {
            redis.command(fault);
            assert_unavailable(set(&engine, "k", "v").await, code);
            assert_unavailable(run(&engine, refused_inside, &["k"], &[]).await, code);
            assert_eq!(run(&engine, tidy, &["k"], &[]).await.is_ok(), code == "OOM");
            get(&engine, "k").await;
            redis.command(cure);
            set(&engine, "k", "v").await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_server_that_cannot_save_is_unavailable() {
    let redis = RedisServer::builder().args(["--save", "3600 1"]).start();
    let engine = connect(&redis.url()).await;
    std::fs::create_dir(redis.dir().join("dump.rdb")).unwrap();
    redis.command(&["BGSAVE"]);
    eventually("the save fails", || async { redis.info("rdb_last_bgsave_status").unwrap() == "err" }).await;
    assert_unavailable(set(&engine, "k", "v").await, "MISCONF");
}

#[tokio::test]
async fn a_busy_server_is_unavailable() {
    let redis = RedisServer::builder().args(["--busy-reply-threshold", "10"]).start();
    let (engine, hog) = (connect(&redis.url()).await, connect(&redis.url()).await);
    tokio::spawn(async move { run(&hog, script("#!lua flags=no-writes\nwhile true do end"), &[], &[]).await });
    eventually("the server is busy", || async { redis.try_query::<()>(&["PING"]).is_err() }).await;
    assert_unavailable(set(&engine, "k", "v").await, "BUSY");
}

#[tokio::test]
async fn a_loading_server_is_unavailable() {
    let slowly = ["--key-load-delay", "10000", "--loading-process-events-interval-bytes", "1024"];
    let redis =
        RedisServer::builder().args(["--enable-debug-command", "yes", "--rdbcompression", "no"]).args(slowly).start();
    let engine = connect(&redis.url()).await;
    redis.command(&["DEBUG", "POPULATE", "10000", "key", "1024"]);
    let mut admin = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    admin.send_packed_command(&redis::cmd("DEBUG").arg("RELOAD").get_packed_command()).unwrap();
    eventually("the server is loading", || async { redis.info("loading").unwrap() == "1" }).await;
    assert_unavailable(set(&engine, "k", "v").await, "LOADING");
}

#[tokio::test]
async fn a_revoked_permission_keeps_the_subscription_down_until_it_is_given_back() {
    let redis = SecureRedis::without_tls();
    let engine = connect(&redis.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    redis.server.command(&["ACL", "SETUSER", SecureRedis::USER, "resetchannels", "resetkeys"]);
    assert_eq!(subscriber.next_change().await, Some(SubscriptionEvent::Down));
    assert!(matches!(set(&engine, "tr:k", "v").await, Err(StoreError::Unavailable(_))));
    redis.server.command(&["ACL", "SETUSER", SecureRedis::USER, "&tr:*", "~tr:*"]);
    assert_eq!(subscriber.next_change().await, Some(SubscriptionEvent::Up));
}

#[tokio::test]
async fn dropping_the_engine_closes_its_connections() {
    let redis = SecureRedis::without_tls();
    let engine = connect(&redis.url()).await;
    let subscriber = Subscriber::on(&engine, CHANNEL).await;
    let clients = || clients_of(&redis.server, SecureRedis::USER).len();
    eventually("there are three", || async { clients() == 3 }).await;
    drop((engine, subscriber));
    eventually("there are none", || async { clients() == 0 }).await;
}
