//! Flow control by pings. A client that stops reading is a link as slow as any, so these tests shape no traffic.
//! `socket::send_queue` has the tests with rates and round trips.

use crate::deployment::Relay;
use crate::ends::End;
use crate::raw_socket::Raw;
use serde_json::{Value, json};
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

async fn payloads_before_the_answer(reader: &mut End) -> (usize, Value) {
    for count in 0.. {
        let next = reader.try_next().await.unwrap();
        if next["type"] == "heartbeat_ack" {
            return (count, next);
        }
        assert!(next["payload"] == payload(count));
    }
    unreachable!()
}

pub async fn only_an_answer_overtakes_payloads(mut sender: End, mut reader: End) {
    warm_up(&mut sender, &mut reader).await;
    queue_up(&mut sender).await;
    reader.send(json!({ "type": "heartbeat" })).await;
    sender.socket.close().await.unwrap();

    let (count, _) = payloads_before_the_answer(&mut reader).await;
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
async fn a_phone_is_not_told_that_its_mac_has_left_ahead_of_the_macs_output() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    warm_up(&mut mac, &mut phone).await;
    queue_up(&mut mac).await;
    mac.socket.close().await.unwrap();
    phone.send(json!({ "type": "heartbeat" })).await;
    let (count, answer) = payloads_before_the_answer(&mut phone).await;
    assert!(count < QUEUED && answer["mac_connected"] == true);
}

async fn keep_sending(end: &mut End, message: Value, pause_ms: u64) {
    loop {
        end.send(message.clone()).await;
        sleep(Duration::from_millis(pause_ms)).await;
    }
}

#[tokio::test]
async fn a_phone_that_sends_keeps_its_window_through_a_gap_in_its_pongs() {
    let relay = Relay::embedded(&[]);
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.a()).await;
    warm_up(&mut mac, &mut phone).await;
    queue_up(&mut mac).await;
    let seven_seconds_of_it = async {
        for _ in 0..14 {
            mac.gets(&payload(0)).await;
        }
    };
    tokio::select! {
        () = keep_sending(&mut phone, json!({ "type": "relay", "payload": payload(0) }), 500) => {}
        () = seven_seconds_of_it => {}
    }
    phone.send(json!({ "type": "heartbeat" })).await;
    assert!(payloads_before_the_answer(&mut phone).await.0 < QUEUED / 5);
}

#[tokio::test]
async fn a_reader_that_has_stopped_is_closed_whatever_it_sends() {
    let relay = Relay::embedded(&[]);
    let stops = async |message: Value, pause_ms| {
        let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.a()).await;
        warm_up(&mut mac, &mut phone).await;
        let (mut sender, mut receiver) = mac.socket.split();
        let leaves = async { while !receiver.next_text().await.unwrap().contains("peer_disconnected") {} };
        tokio::select! {
            () = keep_sending(&mut phone, message, pause_ms) => {}
            () = send_all(&mut sender, usize::MAX) => {}
            left = timeout(PATIENCE, leaves) => left.expect("the phone is closed"),
        }
        let close = loop {
            if let Err(close) = phone.try_next().await {
                break close;
            }
        };
        assert_eq!(close.close_code(), Some(4104), "{close}");
    };
    let upload = json!({ "type": "relay", "payload": "x".repeat(9000) });
    tokio::join!(stops(json!({ "type": "heartbeat" }), 500), stops(upload.clone(), 500), stops(upload, 5000));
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
