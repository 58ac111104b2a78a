//! Flow control by pings. A client that stops reading is a link as slow as any, so these tests need no clock.
//! `socket::send_queue` has the tests with rates and round trips.

use crate::deployment::Relay;
use crate::ends::End;
use crate::raw_socket::Raw;
use serde_json::json;
use std::time::Duration;
use tofu_relay_client::{Receiver, Sender};
use tofu_relay_testkit::PATIENCE;
use tofu_relay_testkit::raw::{PING, TEXT};
use tokio::time::{sleep, timeout};

/// So many fit in what the relay queues for one reader, so their sender is still read.
const QUEUED: usize = 100;

fn payload(n: usize) -> String {
    format!("{n:08}{}", "x".repeat(4000))
}

fn message(n: usize) -> String {
    format!(r#"{{"type":"relay","payload":"{}"}}"#, payload(n))
}

async fn send_all(sender: &mut Sender, count: usize) {
    for n in 0..count {
        sender.send_text(message(n)).await.unwrap();
    }
}

async fn read_all(receiver: &mut Receiver, count: usize) {
    for n in 0..count {
        assert!(timeout(PATIENCE, receiver.next_text()).await.expect("a payload").unwrap() == message(n), "{n}");
    }
}

/// A burst just long enough for the relay to see that `reader` answers pings.
async fn warm_up(sender: &mut End, reader: &mut End) {
    for n in 0..3 {
        sender.relay(&payload(n)).await;
        reader.gets(&payload(n)).await;
    }
}

async fn queue_up(sender: &mut End) {
    for n in 0..QUEUED {
        sender.relay(&payload(n)).await;
    }
    sender.is_quiet().await;
}

pub async fn only_an_answer_overtakes_payloads(mut sender: End, mut reader: End) {
    warm_up(&mut sender, &mut reader).await;
    queue_up(&mut sender).await;
    reader.send(json!({ "type": "heartbeat" })).await;
    sender.socket.close().await.unwrap();

    let mut count = 0;
    while let Some(text) = reader.try_next().await.unwrap()["payload"].as_str() {
        assert!(text == payload(count));
        count += 1;
    }
    assert!(count < QUEUED / 5, "the answer came behind {count} payloads");
    for n in count..QUEUED {
        reader.gets(&payload(n)).await;
    }
    reader.loses_peer("client_left").await;
    reader.is_quiet().await;
}

#[tokio::test]
async fn only_an_answer_overtakes_payloads_for_either_seat_on_one_node_or_two() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    for node in &relay.nodes {
        let (mac, phone) = relay.room().await.pair(relay.a(), node).await;
        only_an_answer_overtakes_payloads(mac, phone).await;
        let (mac, phone) = relay.room().await.pair(relay.a(), node).await;
        only_an_answer_overtakes_payloads(phone, mac).await;
    }
}

#[tokio::test]
async fn typing_brings_no_ping_and_a_client_that_answers_none_gets_everything() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let mut mac = Raw::seated(relay.a(), &room).await;
    let mut phone = room.join(relay.a(), json!({})).await;
    assert!(mac.text().await.contains("peer_joined"));
    for _ in 0..30 {
        phone.relay(&"k".repeat(120)).await;
        assert!(mac.text().await.contains("kkk"));
    }

    let (mut sender, _receiver) = phone.socket.split();
    let read = async {
        for n in 0..1000 {
            let mut next = mac.next().await;
            while next.0 == PING {
                next = mac.next().await;
            }
            assert!(next == (TEXT, message(n).into_bytes()));
        }
    };
    tokio::join!(send_all(&mut sender, 1000), read);
}

#[tokio::test]
async fn heartbeats_do_not_keep_a_reader_that_has_stopped() {
    let relay = Relay::embedded(&[]);
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.a()).await;
    warm_up(&mut mac, &mut phone).await;
    queue_up(&mut mac).await;
    let beat = async {
        loop {
            phone.send(json!({ "type": "heartbeat" })).await;
            sleep(Duration::from_millis(500)).await;
        }
    };
    tokio::select! {
        () = beat => {}
        () = mac.loses_peer("timeout") => {}
    }
    let close = loop {
        if let Err(close) = phone.try_next().await {
            break close;
        }
    };
    assert_eq!(close.close_code(), Some(4104), "{close}");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_ends_that_both_send_without_pause_do_not_wait_for_each_other() {
    const COUNT: usize = 5000;
    let (_redis, relay) = Relay::two_nodes(&[]);
    for node in &relay.nodes {
        let (mut mac, mut phone) = relay.room().await.pair(relay.a(), node).await;
        warm_up(&mut mac, &mut phone).await;
        warm_up(&mut phone, &mut mac).await;
        let exchange = async |end: End| {
            let (mut sender, mut receiver) = end.socket.split();
            tokio::join!(send_all(&mut sender, COUNT), read_all(&mut receiver, COUNT));
            (sender, receiver)
        };
        tokio::join!(exchange(mac), exchange(phone));
    }
}

/// The sender's pongs are behind its own payloads, which the relay takes only as fast as `slow` reads.
async fn a_held_up_sender_gets_what_is_sent_to_it(mut sender: End, mut slow: End) {
    warm_up(&mut slow, &mut sender).await;
    warm_up(&mut sender, &mut slow).await;
    let ((mut uploads, mut downloads), (mut replies, mut slowly)) = (sender.socket.split(), slow.socket.split());
    let mut begun = 0;
    while timeout(Duration::from_millis(500), uploads.send_text(message(begun))).await.is_ok() {
        begun += 1;
    }
    let trickle = async {
        loop {
            slowly.next_text().await.unwrap();
            sleep(Duration::from_millis(500)).await;
        }
    };
    tokio::select! {
        () = trickle => {}
        _ = async { tokio::join!(send_all(&mut replies, QUEUED), read_all(&mut downloads, QUEUED)) } => {}
    }
}

#[tokio::test]
async fn a_held_up_mac_or_phone_gets_what_is_sent_to_it() {
    let relay = Relay::embedded(&[]);
    let (mac, phone) = relay.room().await.pair(relay.a(), relay.a()).await;
    a_held_up_sender_gets_what_is_sent_to_it(mac, phone).await;
    let (mac, phone) = relay.room().await.pair(relay.a(), relay.a()).await;
    a_held_up_sender_gets_what_is_sent_to_it(phone, mac).await;
}
