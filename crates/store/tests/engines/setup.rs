//! What an operator is told when Redis is not what the URL says, or could lose pins.

use tofu_relay_store::Store;
use tofu_relay_store::engine::Engine;
use tofu_relay_testkit::{FaultProxy, Port, RedisServer, SecureRedis};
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
async fn a_server_with_resp3_turned_off() {
    // Redis answers NOPROTO to a version that it does not know, as Redis Cloud does to one that is turned off.
    let redis = RedisServer::start();
    let proxy = FaultProxy::rewriting(redis.addr(), |command| command[1] = b"4".into());
    for (scheme, path) in [("redis", ""), ("redis+cluster", ""), ("redis+sentinel", "/relay")] {
        assert_refused(&format!("{scheme}://:hunter2@{}{path}", proxy.addr()), "has RESP3 turned off").await;
    }
}

#[tokio::test]
async fn a_server_that_cannot_run_the_scripts() {
    let redis = RedisServer::start();
    // Like Dragonfly, Redis then gives the `#!lua` line to Lua itself.
    let proxy = FaultProxy::rewriting(redis.addr(), |command| {
        if command[0] == b"EVAL" {
            command[1].insert(0, b'\n');
        }
    });
    let without_scripts = RedisServer::builder().args(["--rename-command", "EVALSHA", ""]).start();
    redis.command(&["ACL", "SETUSER", "u", "on", ">p", "~*", "+@all", "-@scripting"]);
    let without_rights = format!("redis://u:p@{}", redis.addr());
    for (url, cause) in [
        (proxy.redis_url(), "unexpected symbol"),
        (without_scripts.url(), "unknown command"),
        (without_rights, "NOPERM"),
    ] {
        let error = setup_error(Engine::redis(&url).await);
        assert!(error.contains("cannot run the relay's Lua scripts") && error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_wrong_port_for_tls() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("rediss://{}", listener.local_addr().unwrap());
    let answer = async {
        let (mut socket, _) = listener.accept().await.unwrap();
        socket.write_all(b"-ERR unknown command\r\n").await.unwrap();
        socket
    };
    tokio::join!(answer, assert_refused(&url, "what the server sent is not TLS"));
}

#[tokio::test]
async fn an_eviction_policy_that_cannot_be_read_is_warned_of() {
    let redis = SecureRedis::without_tls();
    redis.server.command(&["ACL", "SETUSER", SecureRedis::USER, "-info"]);
    let proxy = FaultProxy::rewriting(redis.server.addr(), |command| {
        if command[0] == b"INFO" {
            command.push(b"server".into());
        }
    });
    let short_info = redis.server.url().replace(&redis.server.addr().to_string(), &proxy.addr().to_string());
    for (url, why) in [(redis.url(), "NOPERM"), (short_info, "INFO leaves it out")] {
        let warnings = connect(&url).await.warnings().await;
        let [warning] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(warning.contains("cannot read the maxmemory-policy") && warning.contains(why), "{warning}");
    }
}

#[tokio::test]
async fn a_server_that_ignores_select_is_refused() {
    let redis = SecureRedis::without_tls();
    let url = format!("{}/3", redis.url());
    let engine = connect(&url).await;
    engine.check_settings(true).await.unwrap();
    set(&engine, "tr:k", "v").await.unwrap();
    assert_eq!(redis.server.query::<u32>(&["DBSIZE"]), 0, "database 0 stays empty");

    let proxy = FaultProxy::rewriting(redis.server.addr(), |command| {
        if command[0] == b"SELECT" {
            command[1] = b"0".into();
        }
    });
    let url = url.replace(&redis.server.addr().to_string(), &proxy.addr().to_string());
    let error = Store::open(connect(&url).await).await.err().unwrap().to_string();
    assert!(error.contains("ignores SELECT") && error.contains("leave the number out"), "{error}");
}

#[tokio::test]
async fn settings_that_lose_pins_are_warned_of() {
    let redis = RedisServer::builder().args(["--appendonly", "no", "--maxmemory-policy", "volatile-lru"]).start();
    let warnings = connect(&redis.url()).await.warnings().await;
    let [eviction, persistence] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(eviction.contains("volatile-lru") && eviction.contains("noeviction"), "{eviction}");
    assert!(persistence.contains("appendonly yes"), "{persistence}");
}

#[tokio::test]
async fn a_server_that_may_evict_is_refused_but_can_be_read() {
    for policy in ["volatile-lru", "allkeys-lfu"] {
        let redis = RedisServer::builder().args(["--maxmemory-policy", policy]).start();
        let engine = connect(&redis.url()).await;
        let error = Store::open(engine.clone()).await.err().unwrap().to_string();
        assert!(error.contains(policy) && error.contains("noeviction"), "{error}");
        assert!(Store::open_unchanged(engine).await.is_ok());
    }
}

#[tokio::test]
async fn a_server_that_is_out_of_memory_or_cannot_save_is_named() {
    let redis = RedisServer::builder().args(["--appendonly", "no", "--save", "3600 1"]).start();
    let engine = connect(&redis.url()).await;
    assert_eq!(engine.lack_of_space().await, None);
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    assert!(engine.lack_of_space().await.unwrap().contains("out of memory"));
    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);

    std::fs::create_dir(redis.dir().join("dump.rdb")).unwrap();
    redis.command(&["BGSAVE"]);
    let is_named = || async { engine.lack_of_space().await.is_some_and(|lack| lack.contains("disk")) };
    tofu_relay_testkit::eventually("the failed save shows", is_named).await;
}
