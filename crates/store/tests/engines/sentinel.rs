//! Failovers under Sentinel.

use std::time::{Duration, Instant};

use tofu_relay_store::engine::SubscriptionEvent;
use tofu_relay_testkit::{RedisServer, SecureRedis, SentinelSet, eventually};

use crate::setup::assert_refused;
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_replaced_primary_is_left_while_it_still_takes_writes() {
    let mut set = SentinelSet::start();
    let engine = connect(&set.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    run(&engine, &COUNT, &["tr:n"], &[]).await.unwrap();
    set.wait_for_replica();

    // So the sentinels can never demote it, or cut its clients: the engine has to leave by itself.
    set.primary().command(&["ACL", "SETUSER", "default", "-replicaof", "-slaveof", "-client|kill"]);
    set.fail_over();
    subscriber.expect_recovery().await;
    let old = set.replica();
    eventually("no connection is left", || async { clients_of(old, SecureRedis::USER).is_empty() }).await;
    assert_eq!(old.info("role").unwrap(), "master");

    assert_eq!(run(&engine, &COUNT, &["tr:n"], &[]).await.unwrap(), "2");
    assert_eq!(set.primary().query::<u32>(&["GET", "tr:n"]), 2);
    subscriber.expect_delivery(&engine).await;
    assert_eq!(engine.breaks(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_killed_primary_is_followed_although_a_sentinel_is_silent() {
    let mut set = SentinelSet::start();
    let engine = connect(&set.url()).await;
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    run(&engine, &COUNT, &["tr:n"], &[]).await.unwrap();
    set.wait_for_replica();

    set.sentinels[0].pause();
    let silent = set.sentinels.remove(0);
    set.fail_over_by_kill();
    subscriber.expect_recovery().await;
    assert_eq!(get(&engine, "tr:n").await, "1");
    subscriber.expect_delivery(&engine).await;

    // It wakes believing in the old primary, and must not lead the engine back.
    let breaks = engine.breaks();
    assert!(breaks > 0);
    silent.resume();
    for _ in 0..2 {
        assert_eq!(subscriber.next().await, Some(SubscriptionEvent::Alive));
    }
    assert_eq!(engine.breaks(), breaks);
}

#[tokio::test]
async fn mistakes_are_named_and_the_sentinels_are_needed_only_for_news() {
    let mut set = SentinelSet::start();
    let url = set.url();
    assert_refused(&url.replace("/relay?", "/other?"), "knows no service \"other\"").await;
    assert_refused(&url.replace(SentinelSet::SENTINEL_PASSWORD, "hunter2"), "sentinel_password").await;
    assert_refused(&url.replace(SecureRedis::PASSWORD, "hunter2"), "refused the login").await;
    assert_refused(&set.sentinels[0].url(), "redis+sentinel://").await;

    set.sentinels[0].kill();
    let engine = connect(&format!("{url}&sentinel_username=default")).await;
    set.sentinels.clear();
    set.primary().command(&["CLIENT", "KILL", "USER", SecureRedis::USER]);
    breaks_rise_above(&engine, 0).await;
    Subscriber::on(&engine, CHANNEL).await.expect_delivery(&engine).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_primary_that_is_cut_off_from_the_sentinels_and_its_replica_is_not_used() {
    let set = SentinelSet::start();
    let engine = connect(&set.url()).await;
    let count = async || run(&engine, &COUNT, &["tr:n"], &[]).await;
    set.sentinels.iter().for_each(RedisServer::pause);
    let paused = Instant::now();
    while paused.elapsed() < Duration::from_secs(6) {
        count().await.expect("a replica that follows shows that there was no failover");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }

    set.replica().pause();
    let is_fenced = || async { count().await.is_err_and(|error| error.to_string().contains("may have been replaced")) };
    eventually("the primary is no longer believed", is_fenced).await;
    set.sentinels.iter().for_each(RedisServer::resume);
    eventually("the sentinels vouch for it again", || async { count().await.is_ok() }).await;
}
