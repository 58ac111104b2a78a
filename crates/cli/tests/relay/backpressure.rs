//! Readers that pause, and a node's budgets.

use crate::deployment::{Relay, metric};
use crate::ends::{End, hash, random_text, talk};
use futures_util::future::join_all;
use serde_json::json;
use std::time::Duration;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{RelayNode, eventually, http};
use tokio::net::TcpStream;
use tokio::time::timeout;

const MIB: f64 = (1 << 20) as f64;

fn numbered(n: usize) -> String {
    format!(r#"{{"type":"relay","payload":"{n:08}{}"}}"#, "x".repeat(60_000))
}

/// Sends until the relay has taken nothing for a while. Returns how many messages it began.
async fn send_until_stopped(sender: &mut End) -> usize {
    for n in 0..2000 {
        if timeout(Duration::from_secs(2), sender.socket.send_text(numbered(n))).await.is_err() {
            return n + 1;
        }
    }
    panic!("the relay took 120 MB for a reader that reads nothing");
}

async fn a_paused_reader_stops_its_sender_and_only_that(relay: &Relay, phone_node: &RelayNode) {
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), phone_node).await;
    let (mut other_mac, mut other_phone) = room.sibling().pair(relay.a(), phone_node).await;
    let begun = send_until_stopped(&mut mac).await;
    for node in &relay.nodes {
        assert!(metric(node, "tofu_relay_buffered_bytes").await < 4.0 * MIB);
    }
    talk(&mut other_mac, &mut other_phone).await;

    let read_all = async {
        for n in 0..begun {
            assert!(phone.socket.next_text().await.unwrap() == numbered(n), "message {n}");
        }
    };
    tokio::join!(read_all, mac.is_quiet());

    send_until_stopped(&mut mac).await;
    mac.loses_peer("timeout").await;
    let close = loop {
        if let Err(close) = phone.socket.next_text().await {
            break close;
        }
    };
    assert_eq!(close.close_code(), Some(4104), "{close}");
}

#[tokio::test]
async fn a_paused_reader_on_the_same_node() {
    let relay = Relay::embedded(&[]);
    a_paused_reader_stops_its_sender_and_only_that(&relay, relay.a()).await;
}

#[tokio::test]
async fn a_paused_reader_on_another_node() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    a_paused_reader_stops_its_sender_and_only_that(&relay, relay.b()).await;
}

#[tokio::test]
async fn a_rotation_that_waits_behind_payloads_is_not_called_wrong() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let mut room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    let begun = send_until_stopped(&mut mac).await;
    room.secret = random_text();
    let rotation = json!({ "secret_hash": hash(&room.secret) });
    let reconnects = async {
        for node in &relay.nodes {
            room.register(node, json!({})).await.closed(1013).await;
        }
        for _ in 0..begun {
            phone.socket.next_text().await.unwrap();
        }
    };
    tokio::join!(mac.register(rotation), reconnects);
    relay.wait_for_audit("rotation", &room, 1).await;
    room.mac(relay.b()).await;
}

#[tokio::test]
async fn many_busy_rooms_do_not_overrun_the_subscriber_buffer() {
    const MESSAGES: usize = 8;
    let (redis, relay) = Relay::two_nodes(&["--tiers", "default:0:200:1"]);
    // The links' windows add up to 48 MB, so only the bound on all of them together keeps within this.
    redis.command(&["CONFIG", "SET", "client-output-buffer-limit", "pubsub 16mb 0 0"]);
    let account = relay.room().await;
    let mut pairs = Vec::new();
    for _ in 0..100 {
        pairs.push(account.sibling().pair(relay.a(), relay.b()).await);
    }
    relay.b().pause();
    let send_all = pairs.iter_mut().map(|(mac, _)| async move {
        for n in 0..MESSAGES {
            mac.socket.send_text(numbered(n)).await.unwrap();
        }
        mac.is_quiet().await;
    });
    join_all(send_all).await;
    let subscribers: String = redis.query(&["CLIENT", "LIST", "TYPE", "pubsub"]);
    relay.b().resume();
    assert_eq!(subscribers.lines().count(), 2, "Redis cut a subscriber");

    let read_all = pairs.iter_mut().map(|(_, phone)| async move {
        for n in 0..MESSAGES {
            assert!(phone.socket.next_text().await.unwrap() == numbered(n));
        }
    });
    join_all(read_all).await;
}

#[tokio::test]
async fn a_full_node_sheds_at_the_upgrade() {
    let relay = Relay::embedded(&["--max-sockets", "2"]);
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    let Err(tofu_relay_client::Error::Upgrade(reply)) = room.try_open(relay.a(), None).await else {
        panic!("admitted")
    };
    assert_eq!((reply.status, reply.retry_after.is_some()), (503, true));
    talk(&mut mac, &mut phone).await;
    drop(phone);
    eventually("there is room again", || async { room.status_of_upgrade(relay.a(), Role::Ios).await == 101 }).await;
}

#[tokio::test]
async fn sockets_that_never_take_a_seat_are_limited_for_each_account() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let mut idle = Vec::new();
    for _ in 0..256 {
        idle.push(room.open(relay.a(), Role::Mac).await);
    }
    assert_eq!(room.status_of_upgrade(relay.a(), Role::Mac).await, 429);
    assert_eq!(relay.room().await.status_of_upgrade(relay.a(), Role::Mac).await, 101);
    idle[0].register(json!({})).await;
    idle[0].expect(json!({ "type": "room_registered" })).await;
    assert_eq!(room.status_of_upgrade(relay.a(), Role::Mac).await, 101);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn out_of_file_descriptors_it_goes_on_serving() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    relay.a().limit_descriptors(Some(48));

    let _silent = join_all((0..100).map(|_| TcpStream::connect(relay.a().addr()))).await;
    talk(&mut mac, &mut phone).await;
    assert_eq!(http::get(relay.a().addr(), "/readyz", None).await.status, 200);
    room.sibling().mac(relay.a()).await;
}
