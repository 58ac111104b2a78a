//! What every engine promises, on every topology. On Sentinel and Cluster too, its user has only the relay's ACL.

use futures_util::future::join_all;
use tofu_relay_store::StoreError;
use tofu_relay_store::engine::{Engine, MAX_PUBLISH_BACKLOG, SubscriptionEvent};
use tofu_relay_testkit::{RedisCluster, RedisServer, SecureRedis, SentinelSet};

use crate::support::*;

#[tokio::test]
async fn embedded() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::embedded(dir.path()).unwrap();
    assert!(engine.is_embedded());
    keeps_the_contract(engine).await;
}

#[tokio::test]
async fn redis() {
    let redis = RedisServer::builder().password("secret").start();
    let engine = connect(&format!("{}/3", redis.url())).await;
    assert!(!engine.is_embedded());
    keeps_the_contract(engine).await;
    assert_eq!((redis.info("db0").is_some(), redis.info("db3").is_some()), (false, true));
}

#[tokio::test]
async fn valkey() {
    let valkey = RedisServer::valkey();
    keeps_the_contract(connect(&valkey.url()).await).await;
}

#[tokio::test]
#[ignore = "needs a Redis built with TLS"]
async fn tls_with_an_acl_user() {
    let redis = SecureRedis::start();
    keeps_the_contract(connect(&redis.url()).await).await;
    assert_eq!(redis.server.command(&["ACL", "LOG"]), redis::Value::Array(Vec::new()), "the ACL refused nothing");
}

#[tokio::test]
async fn an_acl_user_who_may_neither_turn_replies_off_nor_read_settings() {
    let redis = SecureRedis::without_tls();
    redis.server.command(&["ACL", "SETUSER", SecureRedis::USER, "-client", "-info"]);
    redis.server.command(&["CONFIG", "SET", "appendonly", "no"]);
    keeps_the_contract_and_warns(connect(&redis.url()).await, 1).await;
}

#[tokio::test]
async fn sentinel() {
    let set = SentinelSet::start();
    keeps_the_contract(connect(&set.url()).await).await;
}

#[tokio::test]
#[ignore = "needs a Redis built with TLS"]
async fn sentinel_over_tls() {
    let set = SentinelSet::start_with_tls();
    keeps_the_contract(connect(&set.url()).await).await;
}

#[tokio::test]
#[ignore = "needs a Redis built with TLS"]
async fn cluster_over_tls() {
    let cluster = RedisCluster::start_with_tls();
    keeps_the_contract(connect(&cluster.url()).await).await;
    assert!(cluster.servers.iter().all(|server| server.query::<u32>(&["DBSIZE"]) > 0));
}

#[tokio::test]
async fn valkey_cluster() {
    let cluster = RedisCluster::start_with(RedisServer::builder().valkey());
    keeps_the_contract(connect(&cluster.url()).await).await;
}

async fn keeps_the_contract(engine: Engine) {
    keeps_the_contract_and_warns(engine, 0).await;
}

async fn keeps_the_contract_and_warns(engine: Engine, warnings: usize) {
    // Spawned, to show that the engine's futures can move between threads.
    let checks = async move {
        runs_scripts_one_at_a_time(&engine).await;
        offers_every_command(&engine).await;
        reports_a_broken_script(&engine).await;
        scans_by_literal_prefix(&engine).await;
        delivers_messages_in_order(&engine).await;
        assert_eq!(engine.warnings().await.len(), warnings);
        assert_eq!(engine.breaks(), 0);
    };
    tokio::spawn(checks).await.unwrap();
}

async fn runs_scripts_one_at_a_time(engine: &Engine) {
    let counts = join_all((0..200).map(|_| run(engine, &COUNT, &["tr:{n}:a", "tr:{n}:b"], &[]))).await;
    let mut counts: Vec<u32> = counts.into_iter().map(|count| count.unwrap().parse().unwrap()).collect();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=200));

    let every_byte: Vec<u8> = (0..=255).collect();
    assert_eq!(engine.run(script("#!lua\nreturn ARGV[1]"), &[], &[&every_byte]).await.unwrap(), every_byte);
}

async fn offers_every_command(engine: &Engine) {
    let all = script(
        "#!lua
        local call, key = redis.call, KEYS[1]
        call('SET', key, 1) call('PEXPIRE', key, 9999) call('DEL', key)
        call('HSET', key, 'a', 1) call('HGET', key, 'a') call('HGETALL', key) call('HLEN', key) call('HDEL', key, 'a')
        call('ZADD', key, 1, 'a', 2, 'b') call('ZSCORE', key, 'a') call('ZCARD', key) call('ZCOUNT', key, 0, 9)
        call('ZRANGE', key, 0, 9, 'BYSCORE') call('ZREM', key, 'a', 'b')
        return not call('GET', key) and call('TIME')[1]",
    );
    let seconds: u64 = run(engine, all, &["tr:{all}"], &[]).await.unwrap().parse().unwrap();
    assert!(seconds.abs_diff(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()) < 60);
    assert_eq!(run(engine, script("#!lua\nreturn {'a', 'b'}"), &["tr:{all}"], &[]).await.unwrap(), "ab");
}

async fn reports_a_broken_script(engine: &Engine) {
    for source in [
        "#!lua\nerror('oops')",
        "#!lua\nreturn redis.error_reply('ERR oops')",
        "#!lua\nreturn 1",
        "#!lua\nreturn {'a', 1}",
        "#!lua\nnot lua",
        "#!lua\nreturn tostring(undefined)",
        "#!lua\nundefined = 1 return ''",
        "#!lua\nstring.extra = 1 return ''",
        "#!lua flags=no-writes\nredis.call('DEL', KEYS[1]) return ''",
    ] {
        let result = run(engine, script(source), &["tr:{broken}"], &[]).await;
        assert!(matches!(result, Err(StoreError::Script { name: "test", .. })), "{source}: {result:?}");
    }
}

async fn scans_by_literal_prefix(engine: &Engine) {
    let prefix = r"tr:[a]*?\:{";
    let mut keys: Vec<_> = (0..3500).map(|n| format!("{prefix}{}}}{n}", n / 100)).collect();
    for same_tag in keys.chunks(100) {
        engine.run(&COUNT, same_tag, &[]).await.unwrap();
    }
    set(engine, "tr:a-would-match-a-glob:{1}", "").await.unwrap();
    keys.sort();
    assert_eq!(scan_all(engine, prefix).await, keys);
    assert_eq!(scan_all(engine, "tr:nothing").await, [""; 0]);
    assert!(matches!(engine.scan(prefix, Some("nonsense")).await, Err(StoreError::Setup(_))));
}

async fn delivers_messages_in_order(engine: &Engine) {
    let mut subscriber = Subscriber::on(engine, CHANNEL).await;
    let mut other = Subscriber::on(engine, "tr:inbox:other").await;
    subscriber.expect_delivery(engine).await;

    // The large ones are more than a socket takes at once.
    let message = |n: usize| format!("{n}\r\n").repeat(if n % 250 == 1 { 300_000 } else { 1 });
    engine.publish(CHANNEL, Vec::new());
    engine.publish(CHANNEL, vec![0; MAX_PUBLISH_BACKLOG + 1]);
    (0..1000).for_each(|n| engine.publish(CHANNEL, message(n).into_bytes()));
    for n in 0..1000 {
        subscriber.expect(message(n)).await;
    }
    assert_eq!(subscriber.next().await, Some(SubscriptionEvent::Alive));

    other.subscription = None;
    assert_eq!(other.next_change().await, None, "it got nothing of the first channel, and was let go");
}
