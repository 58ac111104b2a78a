//! Bad credentials in a loop: the limit that they meet, what they cost, and who still gets through.

use crate::support::{Relay, SIGN_IN, User, call, exchange, guest, submit, talk};
use serde_json::{Value, json};
use std::time::Instant;
use tofu_relay_client::{Mac, Socket};
use tofu_relay_protocol::Role;
use tofu_relay_testkit::http::{self, Method, Response};
use tofu_relay_testkit::{RedisServer, eventually};

on_both_engines!(every_route_answers_a_flood_with_429_and_lets_good_and_expired_keys_through);

const BURST: usize = 60;

/// Credentials in that account's name, which it never had.
fn made_up(user: &User) -> User {
    let spoil = |text: &str| format!("{}{}", &text[..text.len() - 16], "0".repeat(16));
    User { id: user.id.clone(), key: spoil(&user.key), refresh_token: spoil(&user.refresh_token) }
}

async fn upgrade(relay: &Relay, user: &User) -> u16 {
    let opened = Socket::connect(&user.at(relay.a()), &"ROOM".parse().unwrap(), Some(Role::Mac)).await;
    opened.map_or_else(|error| error.status().expect("a status"), |_| 101)
}

/// Returns how many were answered 401 before the first 429.
async fn until_limited(send: impl AsyncFn() -> Response) -> usize {
    for answered in 0..20 * BURST {
        let reply = send().await;
        if reply.status != 401 {
            assert_eq!((reply.status, reply.headers.contains_key("retry-after")), (429, true), "{}", reply.text);
            return answered;
        }
    }
    panic!("there is no limit")
}

/// Comes from a backup in which its key has expired, and its refresh token has not.
async fn expired_user(relay: &Relay) -> User {
    let elsewhere = Relay::embedded();
    let user = elsewhere.account("expired", "default").await;
    let file = elsewhere.folder.path().join("backup");
    elsewhere.run(&["export", file.to_str().unwrap()]).says(&[]);
    let text = std::fs::read_to_string(file).unwrap();
    let mut account: Value = serde_json::from_str(text.lines().find(|line| line.contains(&user.id)).unwrap()).unwrap();
    let keys = account["credentials"].as_array_mut().unwrap().iter_mut().filter(|it| it["kind"] == "key");
    keys.for_each(|key| key["expires"] = json!(1));
    assert_eq!(relay.admin(Method::POST, "/admin/import", Some(json!({ "records": [account] }))).await.status, 200);
    user
}

async fn refusals(relay: &Relay, reason: &str) -> usize {
    let text = http::get(relay.a().admin_addr(), "/metrics", None).await.text;
    let series = format!("tofu_relay_refusals_total{{reason=\"{reason}\"}} ");
    text.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok()).expect(reason)
}

async fn every_route_answers_a_flood_with_429_and_lets_good_and_expired_keys_through(relay: Relay) {
    let (good, expired, node) = (relay.account("good", "default").await, expired_user(&relay).await, relay.a());
    let bad = made_up(&good);
    let answered = until_limited(async || bad.get(node, "/profile").await).await;
    assert!(answered >= BURST);
    assert_eq!(refusals(&relay, "key_unknown").await, answered + 1);
    for later in [
        until_limited(async || bad.call(Method::POST, node, "/auth/revoke").await).await,
        until_limited(async || bad.refresh(node).await).await,
        until_limited(async || exchange(node, "no code").await).await,
        until_limited(async || submit(node, SIGN_IN, &bad.key).await).await,
        until_limited(async || call(Method::GET, node.addr(), "/usage", None, None).await).await,
        until_limited(async || call(Method::GET, node.admin_addr(), "/admin/nodes", Some("wrong"), None).await).await,
    ] {
        assert!(later < BURST, "all routes share one limit");
    }
    eventually("an upgrade is limited", || async { upgrade(&relay, &bad).await == 429 }).await;

    for _ in 0..4 {
        until_limited(async || bad.get(node, "/profile").await).await;
        assert_eq!(upgrade(&relay, &expired).await, 401);
    }
    assert_eq!(refusals(&relay, "key_expired").await, 4);
    assert_eq!(upgrade(&relay, &User::new(&expired.id, &expired.refresh(node).await)).await, 101);
    let mut pair = relay.pair(&good.sign_in(&relay).await).await;
    talk(&mut pair).await;
    relay.audited("refusal", &["too_many_failures", "127.0.0.1"]).await;
}

#[tokio::test]
async fn each_client_of_a_trusted_proxy_has_its_own_limit() {
    let relay = Relay::embedded_with(&["--trusted-proxies", "127.0.0.1/32"]);
    let from = async |address: &str| {
        let request = http::client().get(format!("http://{}/profile", relay.a().addr()));
        request.header("X-Forwarded-For", address).send().await.unwrap().status()
    };
    eventually("the first is limited", || async { from("198.51.100.1").await == 429 }).await;
    assert_eq!(from("198.51.100.2").await, 401);

    let in_one_network = async || from(&format!("2001:db8::{:x}", rand::random_range(1..=u16::MAX))).await;
    eventually("an IPv6 network is limited", || async { in_one_network().await == 429 }).await;
    relay.audited("refusal", &["too_many_failures", "address=2001:db8:: "]).await;
}

#[tokio::test]
async fn an_outage_is_503_beyond_the_limit_too() {
    let mut relay = Relay::redis();
    let good = relay.account("good", "default").await;
    until_limited(async || made_up(&good).get(relay.a(), "/profile").await).await;
    relay.redis.as_mut().unwrap().kill();
    for user in [&made_up(&good), &good] {
        assert_eq!([user.get(relay.a(), "/profile").await.status, user.refresh(relay.a()).await.status], [503; 2]);
    }
}

/// Scripts' own calls count too.
fn calls(redis: &RedisServer, command: &str) -> u64 {
    let all = redis.query::<String>(&["INFO", "commandstats"]);
    let prefix = format!("cmdstat_{command}:calls=");
    all.lines().find_map(|line| line.strip_prefix(&prefix)?.split(',').next()?.parse().ok()).unwrap_or(0)
}

#[tokio::test]
async fn dead_and_made_up_credentials_read_no_others_and_rewrite_no_lease() {
    let relay = Relay::redis();
    let (redis, revoked) = (relay.redis.as_ref().unwrap(), relay.account("user", "default").await);
    assert_eq!(revoked.call(Method::POST, relay.a(), "/auth/revoke").await.status, 200);
    redis.command(&["CONFIG", "RESETSTAT"]);
    let began = Instant::now();
    // The revoked key stays within its own limit.
    for _ in 0..BURST / 2 {
        for user in [&revoked, &made_up(&revoked)] {
            let revocation = user.call(Method::POST, relay.a(), "/auth/revoke").await.status;
            assert_eq!(revocation == 200, user.key == revoked.key);
            for refusal in [user.refresh(relay.a()).await, submit(relay.a(), SIGN_IN, &user.key).await] {
                assert!(matches!(refusal.status, 401 | 429), "{}", refusal.text);
            }
        }
    }
    assert_eq!(calls(redis, "hgetall"), 0);
    // One node writes at most twice a second, and the other once.
    assert!(calls(redis, "set") <= 3 * (began.elapsed().as_secs() + 2));
    assert_eq!(relay.log().lines().filter(|line| line.contains("by=") && line.contains("key_revoked")).count(), 1);
}

#[tokio::test]
async fn keyless_registers_leave_an_address_its_allowance_of_bad_keys() {
    let relay = Relay::embedded_with(&["--auth=mac-only"]);
    let stranger = made_up(&relay.account("user", "default").await);
    for _ in 0..BURST + 10 {
        let mac = Mac::new();
        let mut socket = Socket::connect(&guest(relay.a()), mac.room_id(), None).await.unwrap();
        socket.send(&mac.register_message()).await.unwrap();
        while socket.next().await.is_ok() {}
    }
    assert!(until_limited(async || stranger.get(relay.a(), "/profile").await).await >= BURST);
}
