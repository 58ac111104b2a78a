//! Bytes that no real client sends.

use crate::deployment::{PROGRAM, Relay, buffered_bytes};
use crate::ends::talk;
use crate::raw_socket::Raw;
use serde_json::json;
use std::time::Duration;
use tofu_relay_testkit::raw::{CLOSE, FIRST_FRAGMENT, LAST_FRAGMENT, MIDDLE_FRAGMENT, PING, TEXT, frame, header};
use tofu_relay_testkit::{PATIENCE, RedisServer, RelayNode, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

#[tokio::test]
async fn broken_frames_get_their_close_codes() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let split_character = [frame(FIRST_FRAGMENT, b"\"\xc3"), frame(LAST_FRAGMENT, b"")].concat();
    for (what, bytes, code) in [
        ("unmasked", vec![TEXT, 1, b'x'], 1002),
        ("a reserved bit", frame(TEXT | 0x40, b"x"), 1002),
        ("an unknown opcode", frame(0x83, b""), 1002),
        ("a long ping", frame(PING, &[0; 126]), 1002),
        ("a stray fragment", frame(LAST_FRAGMENT, b"x"), 1002),
        ("not UTF-8", frame(TEXT, b"\xff"), 1007),
        ("half a character", split_character, 1007),
        ("over 4 KiB without a seat", header(TEXT, 4097), 1009),
        ("a close", frame(CLOSE, &1000_u16.to_be_bytes()), 1000),
    ] {
        assert_eq!(Raw::open(relay.a(), &room, &bytes).await.close_code().await, code, "{what}");
    }
}

#[tokio::test]
async fn a_huge_length_is_refused_before_any_of_it_arrives() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let fragments = [frame(FIRST_FRAGMENT, &[b' '; 1 << 20]), header(LAST_FRAGMENT, (7 << 20) + 1)].concat();
    for bytes in [header(TEXT, (8 << 20) + 1), header(TEXT, u64::MAX), fragments] {
        let mut mac = Raw::seated(relay.a(), &room).await;
        mac.send(&bytes).await;
        assert_eq!(mac.close_code().await, 1009);
    }
}

#[tokio::test]
async fn tiny_fragments_are_buffered_at_the_size_of_their_payloads() {
    const SPACES: usize = 50_000;
    let relay = Relay::embedded(&[]);
    let mut mac = Raw::seated(relay.a(), &relay.room().await).await;
    let spaces = [frame(MIDDLE_FRAGMENT, b" "), frame(MIDDLE_FRAGMENT, b"")].concat().repeat(SPACES);
    mac.send(&[frame(FIRST_FRAGMENT, br#"{"type":"#), spaces].concat()).await;
    eventually("the fragments are counted", || async { buffered_bytes(&relay).await >= SPACES }).await;
    // A buffer grows by doubling. With their headers, the fragments would take 13 times as much.
    assert!(buffered_bytes(&relay).await < 3 * SPACES);

    mac.send(&frame(LAST_FRAGMENT, br#""heartbeat"}"#)).await;
    assert!(mac.text().await.contains("heartbeat_ack"));
    eventually("the buffer is freed", || async { buffered_bytes(&relay).await == 0 }).await;
}

#[tokio::test]
async fn deep_nesting_is_refused() {
    let relay = Relay::embedded(&[]);
    let mut mac = Raw::seated(relay.a(), &relay.room().await).await;
    let deep = format!(r#"{{"type":"relay","payload":"a","x":{}{}}}"#, "[".repeat(500_000), "]".repeat(500_000));
    mac.send(&frame(TEXT, deep.as_bytes())).await;
    assert!(mac.text().await.contains("recursion limit"));
}

#[tokio::test]
async fn a_batch_of_a_million_empty_payloads_is_split_like_any_other() {
    const COUNT: usize = 1_000_000;
    let relay = Relay::embedded(&[]);
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.a()).await;
    let batch = format!(r#"{{"type":"relay_batch","payloads":[{}""],"x":["y"]}}"#, r#""","#.repeat(COUNT - 1));
    mac.socket.send_text(batch).await.unwrap();
    let mut received = 0;
    while received < COUNT {
        received += phone.socket.next_text().await.unwrap().matches(r#""""#).count();
    }
    assert_eq!(received, COUNT);
}

#[tokio::test]
async fn a_message_that_never_ends_times_out_despite_pings() {
    let relay = Relay::embedded(&["--heartbeat-timeout", "2s"]);
    let mut raw = Raw::open(relay.a(), &relay.room().await, &frame(FIRST_FRAGMENT, b"{")).await;
    let trickle = async {
        loop {
            raw.send(&[frame(MIDDLE_FRAGMENT, b""), frame(PING, b"")].concat()).await;
            if raw.next().await.0 == TEXT {
                break;
            }
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(PATIENCE, trickle).await.expect("the heartbeat timeout");
    assert_eq!(raw.close_code().await, 4000);
}

#[tokio::test]
async fn a_flood_of_pings_is_read_only_as_fast_as_its_pongs() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    let mut flooder = Raw::open(relay.a(), &room, &[]).await;
    let pings = frame(PING, &[0; 125]).repeat(8000);
    let mut megabytes = 0;
    while timeout(Duration::from_secs(2), flooder.send(&pings)).await.is_ok() {
        megabytes += 1;
        assert!(megabytes < 100, "the relay reads on");
    }
    assert!(buffered_bytes(&relay).await < 1_000_000);
    talk(&mut mac, &mut phone).await;
}

#[tokio::test]
async fn a_rotation_that_waits_behind_floods_is_not_called_wrong_elsewhere() {
    let redis = RedisServer::start();
    // With one thread, the lease depends on the shard giving way.
    let flooded = RelayNode::start_with_env(PROGRAM, &["--redis-url", &redis.url()], &[("TOKIO_WORKER_THREADS", "1")]);
    let mut relay = Relay::on(&[&redis.url()], &[]);
    relay.nodes.insert(0, flooded);
    let mut room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;
    let mut flooders = Vec::new();
    for _ in 0..250 {
        flooders.push(Raw::open(relay.a(), &room, &frame(FIRST_FRAGMENT, b"")).await);
    }
    let flood = frame(MIDDLE_FRAGMENT, b"").repeat(25_000);
    for flooder in &mut flooders {
        flooder.send(&flood).await;
    }
    room.rotate(&mut mac).await;

    let is_seated = || async {
        match room.register(relay.b(), json!({})).await.try_next().await {
            Ok(answer) => answer["type"] == "room_registered" || panic!("{answer}"),
            Err(error) => error.close_code() != Some(1013) && panic!("{error}"),
        }
    };
    eventually("the new secret is taken", is_seated).await;
    assert!(!relay.a().log().contains("regained the store"), "the floods held up the lease");
}

/// All that the relay says before it hangs up.
async fn reply_to(relay: &Relay, request: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(relay.a().addr()).await.unwrap(), Vec::new());
    stream.write_all(request.as_bytes()).await.unwrap();
    let _ = timeout(PATIENCE, stream.read_to_end(&mut reply)).await.expect("the relay hangs up");
    String::from_utf8(reply).unwrap()
}

#[tokio::test]
async fn slow_headers_are_cut_off() {
    let relay = Relay::embedded(&[]);
    let replies = tokio::join!(reply_to(&relay, ""), reply_to(&relay, "GET /healthz HTTP/1.1\r\nX: "));
    assert!([replies.0, replies.1].iter().all(|reply| !reply.contains(" 200 ")));
}

#[tokio::test]
async fn headers_are_served_up_to_16_kib() {
    let relay = Relay::embedded(&[]);
    for (padding, status) in [((16 << 10) - 100, "HTTP/1.1 200"), (16 << 10, "HTTP/1.1 431")] {
        let request = format!("GET /healthz HTTP/1.1\r\nConnection: close\r\nX: {}\r\n\r\n", "a".repeat(padding));
        let reply = reply_to(&relay, &request).await;
        assert!(reply.starts_with(status), "{} bytes got {reply:?}", request.len());
    }
}

#[tokio::test]
async fn a_forwarding_header_counts_only_from_a_configured_proxy() {
    for (proxies, address) in [("10.0.0.0/8", "127.0.0.1"), ("127.0.0.0/8", "198.51.100.7")] {
        let relay = Relay::embedded(&["--trusted-proxies", proxies]);
        let room = relay.room().await;
        Raw::seated(relay.a(), &room).await;
        relay.wait_for_audit(&format!("address={address}"), &room, 1).await;
    }
}

#[tokio::test]
async fn an_idle_connection_outlives_the_limit_on_its_first_request() {
    let relay = Relay::embedded(&[]);
    let (mut kept, mut replies) = (TcpStream::connect(relay.a().addr()).await.unwrap(), String::new());
    kept.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").await.unwrap();
    kept.readable().await.unwrap();
    // This later connection sends nothing, so it ends when that limit has passed.
    reply_to(&relay, "").await;
    kept.write_all(b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n").await.unwrap();
    kept.read_to_string(&mut replies).await.unwrap();
    assert_eq!(replies.matches("HTTP/1.1 200").count(), 2, "{replies}");
}
