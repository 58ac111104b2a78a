//! What events cost the store, by the nodes' own counts of scripts, and how a node behaves when the store is too slow.

use crate::changes::NOTICE_LIMIT;
use crate::deployment::{Relay, metric, wait_for_log};
use crate::ends::{End, Room, talk};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::http::{self, Method};
use tofu_relay_testkit::{ADMIN_TOKEN, FaultProxy, RedisServer, RelayNode, eventually};
use tokio::time::{sleep, timeout};

/// A room's place in the quota is trusted once it is this old.
const UNTIL_SETTLED: Duration = Duration::from_secs(7);
/// After a break, what was written this long before is reread.
const UNTIL_NOT_RECENT: Duration = Duration::from_secs(13);

async fn scripts(node: &RelayNode, names: &[&str]) -> u64 {
    let text = http::get(node.admin_addr(), "/metrics", None).await.text;
    let counts = text.lines().filter(|line| line.starts_with("tofu_relay_store_call_duration_seconds_count"));
    let named = counts.filter(|line| names.iter().any(|name| line.contains(&format!("script=\"{name}\""))));
    named.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

async fn rereads(node: &RelayNode) -> u64 {
    scripts(node, &["sync_room", "settle_account", "read_endings"]).await
}

/// Each in an account of its own, which has made its first report.
async fn idle_macs(relay: &Relay, count: usize) -> Vec<(Room, End)> {
    let seat = async |_| {
        let room = relay.room().await;
        let mac = room.mac(relay.a()).await;
        (room, mac)
    };
    let macs = stream::iter(0..count).map(seat).buffered(8).collect().await;
    let have_reported = || async { scripts(relay.a(), &["settle_account"]).await >= count as u64 };
    eventually("every account has reported", have_reported).await;
    macs
}

#[tokio::test]
async fn the_stop_or_death_of_a_node_has_only_its_own_rooms_reread() {
    let redis = RedisServer::start();
    let mut relay = Relay::on(&[&redis.url(), &redis.url(), &redis.url()], &["--drain-timeout", "1s"]);
    let mut macs = idle_macs(&relay, 20).await;
    let (room, mac) = &mut macs[0];
    let _phone = room.join(relay.b(), json!({})).await;
    mac.expect(json!({ "type": "peer_joined" })).await;
    let before = rereads(relay.a()).await;

    relay.nodes[1].terminate();
    relay.nodes[2].kill();
    mac.loses_peer("node_lost").await;
    eventually("one node is left", || async { metric(relay.a(), "tofu_relay_nodes").await == 1.0 }).await;
    let polls = scripts(relay.a(), &["read_changes"]).await;
    eventually("the change log is read", || async { scripts(relay.a(), &["read_changes"]).await > polls }).await;
    assert_eq!((rereads(relay.a()).await, scripts(relay.a(), &["leave_room"]).await), (before, 1));
}

#[tokio::test]
async fn only_a_node_that_starts_with_other_tiers_reads_the_accounts() {
    let redis = RedisServer::start();
    let start = |tiers| Relay::on(&[&redis.url()], &["--tiers", tiers]);
    let first = start("free:5:1:1");
    let account = json!({ "name": "Guest", "tier": "free" });
    assert_eq!(http::post(first.a().admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN), &account).await.status, 201);

    let second = start("pro:9:1:1");
    wait_for_log(second.a(), "the tier \"free\" is not configured").await;
    let third = start("pro:7:2:2");
    eventually("it has run for a while", || async { scripts(third.a(), &["renew_lease"]).await > 2 }).await;
    assert!(!third.a().log().contains("is not configured"));
}

#[tokio::test]
async fn a_stall_has_only_what_was_just_written_reread() {
    let redis = RedisServer::start();
    let relay = Relay::on(&[&redis.url()], &[]);
    let _old = idle_macs(&relay, 20).await;
    sleep(UNTIL_NOT_RECENT).await;
    let _new = relay.room().await.mac(relay.a()).await;
    let before = rereads(relay.a()).await;

    redis.pause();
    // A node is unready as soon as its subscription is silent, but only a call that fails has it reread.
    wait_for_log(relay.a(), "lost the store").await;
    redis.resume();
    eventually("the new room is reread", || async { scripts(relay.a(), &["sync_room"]).await > 0 }).await;
    let polls = scripts(relay.a(), &["read_changes"]).await;
    eventually("the change log is read", || async { scripts(relay.a(), &["read_changes"]).await > polls }).await;
    let count = rereads(relay.a()).await - before;
    assert!(count < 10, "{count} rereads");
}

#[tokio::test]
async fn a_mac_that_comes_back_needs_no_claim_and_no_report() {
    let redis = RedisServer::start();
    let relay = Relay::on(&[&redis.url()], &[]);
    let (room, mac) = idle_macs(&relay, 1).await.remove(0);
    sleep(UNTIL_SETTLED).await;
    drop(mac);
    eventually("it has left", || async { scripts(relay.a(), &["leave_room"]).await == 1 }).await;
    let _mac = room.mac(relay.a()).await;
    let renewals = scripts(relay.a(), &["renew_lease"]).await;
    eventually("three seconds pass", || async { scripts(relay.a(), &["renew_lease"]).await > renewals + 3 }).await;
    assert_eq!(scripts(relay.a(), &["claim_quota", "settle_account"]).await, 2, "those of its first register");
}

#[tokio::test]
async fn a_room_that_is_given_up_between_its_upgrade_and_its_register_does_not_escape_the_quota() {
    let (_redis, relay) = Relay::two_nodes(&["--tiers", "default:0:1:1"]);
    let (room, mac) = idle_macs(&relay, 1).await.remove(0);
    drop(mac);
    sleep(UNTIL_SETTLED).await;

    let mut mac = room.open(relay.a(), Role::Mac).await;
    assert_eq!(
        http::delete(relay.b().addr(), &format!("/api/rooms/{}", room.id), room.key.as_deref()).await.status,
        200
    );
    let _other = room.sibling().mac(relay.b()).await;
    mac.register(json!({})).await;
    let ends = async { while mac.try_next().await.unwrap()["code"] != "ROOM_LIMIT" {} };
    timeout(NOTICE_LIMIT, ends).await.expect("it is found to be over the quota");
    mac.closed(4101).await;
}

/// Tries again, as a Mac does. Only the upgrade may turn it away.
async fn come_back(room: &Room, node: &RelayNode) -> End {
    loop {
        match room.try_open(node, Some(Role::Mac)).await {
            Ok(mut mac) => {
                mac.register(json!({})).await;
                mac.expect(json!({ "type": "room_registered" })).await;
                return mac;
            }
            Err(refusal) => assert_eq!(refusal.status(), Some(503)),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_storm_on_a_slow_store_is_shed_at_the_upgrade_and_holds_up_no_lease_or_logout() {
    const SCRIPT_TIME: Duration = Duration::from_millis(20);
    let (redis, is_slow) = (RedisServer::start(), Arc::<AtomicBool>::default());
    let slowed = is_slow.clone();
    let proxy = FaultProxy::rewriting(redis.addr(), move |command| {
        if command[0].starts_with(b"EVAL") && slowed.load(SeqCst) {
            std::thread::sleep(SCRIPT_TIME);
        }
    });
    let relay = Relay::on(&[&proxy.redis_url()], &[]);
    let mut macs = idle_macs(&relay, 250).await;
    let (leaver, mut leavers_mac) = macs.remove(0);

    is_slow.store(true, SeqCst);
    let storm = join_all(macs.iter().map(|(room, _)| come_back(room, relay.a())));
    let logout = async {
        eventually("calls are shed", || async { metric(relay.a(), "tofu_relay_store_calls_shed_total").await > 0.0 })
            .await;
        let reply = http::request(Method::POST, relay.a().addr(), "/auth/revoke", leaver.key.as_deref(), None).await;
        assert_eq!(reply.status, 200);
        leavers_mac.closed(4103).await;
        scripts(relay.a(), &["register_room"]).await
    };
    let (_back, registers_by_then) = tokio::join!(storm, logout);
    assert!(registers_by_then < 2 * macs.len() as u64, "the logout waited for the storm to end");
    assert!(!relay.a().log().contains("lost the store"));
}

#[tokio::test]
async fn usage_on_the_embedded_store_shows_at_once_and_reaches_the_disk_with_the_next_pin_or_stop() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("store.redb");
    let mut relay = Relay::in_folder(folder, &[]);
    let room = relay.room().await;
    let messages = async |relay: &Relay| {
        let history = http::get(relay.a().addr(), "/usage/history", room.key.as_deref()).await.json;
        history["history"].as_array().unwrap().iter().map(|it| it["message_tokens"].as_u64().unwrap()).sum::<u64>()
    };
    let mut count = 0;
    for is_killed in [true, false] {
        let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
        let before = std::fs::read(&file).unwrap();
        talk(&mut mac, &mut phone).await;
        eventually("the usage shows", || async { messages(&relay).await > count }).await;
        count = messages(&relay).await;
        assert!(std::fs::read(&file).unwrap() == before, "usage alone was written at once");
        if is_killed {
            let _pinned = room.sibling().mac(relay.a()).await;
        } else {
            drop((mac, phone));
            relay.a().terminate();
            assert!(relay.nodes[0].wait().success());
        }
        relay.nodes[0].restart();
        assert!(messages(&relay).await >= count);
    }
}
