//! What an operator is told when Redis is not what the URL says, or could lose pins.

use tofu_relay_store::engine::Engine;
use tofu_relay_testkit::{Certificates, Port, RedisServer, SecureRedis};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::support::*;

pub async fn assert_refused(url: &str, advice: &str) {
    let error = setup_error(Engine::redis(url).await);
    assert!(error.contains(advice), "{url}: {error}");
    assert!(!error.contains("hunter2") && !error.contains(SecureRedis::PASSWORD), "{error}");
}

#[tokio::test]
async fn a_bad_url_or_an_absent_server() {
    let port = Port::reserve();
    assert_refused("redis://:hunter2@", "the Redis URL is not valid").await;
    for (scheme, path) in [("redis", ""), ("redis+cluster", ""), ("redis+sentinel", "/relay")] {
        let url = format!("{scheme}://:hunter2@{}{path}", port.addr());
        assert_refused(&url, &format!("cannot reach Redis at {}", port.addr())).await;
    }
}

#[tokio::test]
async fn a_wrong_login_database_or_topology() {
    let redis = RedisServer::builder().password("right").start();
    let addr = redis.addr();
    assert_refused(&format!("redis://:hunter2@{addr}"), "refused the login").await;
    assert_refused(&format!("redis://nobody:hunter2@{addr}"), "refused the login").await;
    assert_refused(&format!("redis://{addr}"), "refused the login").await;
    assert_refused(&format!("redis://:right@{addr}/99"), "DB index").await;
    assert_refused(&format!("redis+cluster://:right@{addr}"), "not a cluster").await;
    assert_refused(&format!("redis+sentinel://{addr}/relay?sentinel_password=right"), "not a sentinel").await;
    redis.pause();
    assert_refused(&redis.url(), "cannot reach").await;
}

#[tokio::test]
async fn a_server_without_hello_is_too_old() {
    let redis = RedisServer::builder().args(["--rename-command", "HELLO", ""]).start();
    assert_refused(&format!("redis://:hunter2@{}", redis.addr()), "use Redis 7.0 or later").await;
}

#[tokio::test]
async fn redis_6_is_too_old() {
    // No such server can be installed beside the others, so this one only answers HELLO as that would.
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
        while let Ok(Some(line)) = lines.next_line().await {
            if line == "HELLO" {
                lines.get_mut().write_all(b"%1\r\n$7\r\nversion\r\n$6\r\n6.2.14\r\n").await.unwrap();
            }
        }
    });
    assert_refused(&url, "6.2.14").await;
}

#[tokio::test]
#[ignore = "needs a Redis built with TLS"]
async fn tls_trusts_only_the_given_authority() {
    let (redis, stranger) = (SecureRedis::start(), Certificates::generate());
    let url = redis.url();
    let (without_ca, _) = url.split_once('?').unwrap();
    assert_refused(without_ca, "ca_file").await;
    assert_refused(&format!("{without_ca}?ca_file={}", stranger.ca_file.display()), "ca_file").await;
    assert_refused(&format!("{without_ca}?ca_file={}", stranger.key_file.display()), "holds no certificate").await;
    assert_refused(&format!("{without_ca}?ca_file={}.gone", stranger.ca_file.display()), "cannot read").await;
    assert_refused(&without_ca.replace("rediss", "redis"), "wants TLS").await;
}

#[tokio::test]
#[ignore = "needs a Redis built with TLS"]
async fn a_client_certificate_is_shown_on_every_connection() {
    let redis = SecureRedis::start();
    redis.server.command(&["CONFIG", "SET", "tls-auth-clients", "yes"]);
    assert_refused(&redis.url(), "TLS").await;

    let (cert, key) = (redis.certificates.cert_file.display(), redis.certificates.key_file.display());
    let engine = connect(&format!("{}&cert_file={cert}&key_file={key}", redis.url())).await;
    Subscriber::on(&engine, CHANNEL).await.expect_delivery(&engine).await;
}

#[tokio::test]
async fn settings_that_lose_pins_are_warned_of() {
    let redis = RedisServer::builder().args(["--appendonly", "no", "--maxmemory-policy", "volatile-lru"]).start();
    let warnings = connect(&redis.url()).await.warnings().await;
    let [eviction, persistence] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(eviction.contains("volatile-lru") && eviction.contains("noeviction"), "{eviction}");
    assert!(persistence.contains("appendonly yes"), "{persistence}");
}
