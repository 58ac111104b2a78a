//! `--tls-cert` and `--tls-key`.

use crate::deployment::{Relay, health, metric, wait_for_log};
use crate::ends::{hash, introduced, talk};
use serde_json::json;
use std::fs;
use std::time::{Duration, SystemTime};
use tofu_relay_client::Endpoint;
use tofu_relay_testkit::{Certificates, eventually};
use tokio::task::JoinSet;
use tokio::time::sleep;

#[tokio::test]
async fn a_new_certificate_is_served_without_dropping_sockets() {
    let (old, new) = (Certificates::generate(), Certificates::generate());
    let relay = Relay::with_tls(&old);
    let room = relay.room().await;
    let open = |trusted: &Certificates| {
        room.try_open_at(
            Endpoint::new(&format!("wss://{}", relay.a().addr())).unwrap().with_ca_file(&trusted.ca_file).unwrap(),
            None,
        )
    };
    let mut mac = open(&old).await.unwrap();
    mac.register(json!({})).await;
    mac.expect(json!({ "type": "room_registered" })).await;
    assert!(open(&new).await.is_err());

    fs::copy(&new.cert_file, &old.cert_file).unwrap();
    fs::copy(&new.key_file, &old.key_file).unwrap();
    eventually("the new certificate", || async { open(&new).await.is_ok() }).await;
    let mut phone = open(&new).await.unwrap();
    phone.join(json!({})).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;

    // Far more than the TLS layer buffers.
    let large = "x".repeat(900_000);
    let send_all = async {
        for _ in 0..10 {
            mac.relay(&large).await;
        }
    };
    let read_all = async {
        for _ in 0..10 {
            phone.gets(&large).await;
        }
    };
    tokio::join!(send_all, read_all);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_secret_is_refused_while_the_mac_sends_in_every_round_of_a_busy_shard() {
    let issued = Certificates::generate();
    let relay = Relay::with_tls(&issued);
    let endpoint =
        Endpoint::new(&format!("wss://{}", relay.a().addr())).unwrap().with_ca_file(&issued.ca_file).unwrap();
    let (room, mut senders) = (relay.room().await, JoinSet::new());
    for (room, bytes) in (0..8).map(|_| (room.sibling(), 100_000)).chain([(room.clone(), 1)]) {
        let (mut mac, mut phone) = room.pair_at(&endpoint).await;
        senders.spawn(async move { while phone.try_next().await.is_ok() {} });
        senders.spawn(async move {
            loop {
                mac.relay(&"x".repeat(bytes)).await;
                sleep(Duration::from_millis(1)).await;
            }
        });
    }

    let mut stranger = room.try_open_at(endpoint, None).await.unwrap();
    stranger.join(json!({ "secret_hash": hash("wrong") })).await;
    stranger.refused("AUTH_FAILED").await;
}

#[tokio::test]
async fn files_from_windows_are_served_and_sighup_cuts_nobody_off() {
    let files = Certificates::generate();
    for path in [&files.cert_file, &files.key_file, &files.ca_file] {
        let text = format!("\u{feff}{}", fs::read_to_string(path).unwrap().replace('\n', "\r\n"));
        fs::write(path, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    }
    let relay = Relay::with_tls(&files);
    let endpoint = Endpoint::new(&format!("wss://{}", relay.a().addr())).unwrap().with_ca_file(&files.ca_file).unwrap();
    let (mut mac, mut phone) = relay.room().await.pair_at(&endpoint).await;
    relay.a().hang_up();
    wait_for_log(relay.a(), "SIGHUP").await;
    talk(&mut mac, &mut phone).await;
}

#[tokio::test]
async fn a_certificate_warns_before_its_end_and_is_not_ready_after_it() {
    let (now, day) = (SystemTime::now(), Duration::from_secs(24 * 3600));
    let files = Certificates::ending_at(now + day);
    let relay = Relay::with_tls(&files);
    let replace = |new: Certificates| {
        fs::copy(&new.cert_file, &files.cert_file).unwrap();
        fs::copy(&new.key_file, &files.key_file).unwrap();
        relay.a().hang_up();
    };
    wait_for_log(relay.a(), "The TLS certificate expires at").await;
    let end = (now + day).duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() as f64;
    assert_eq!(metric(relay.a(), "tofu_relay_certificate_expiry_timestamp_seconds").await, end);
    assert_eq!(metric(relay.a(), "tofu_relay_certificate_lifetime_seconds").await, 365.0 * 86_400.0);

    replace(Certificates::ending_at(now - day));
    wait_for_log(relay.a(), "The TLS certificate expired at").await;
    assert!(health(relay.a()).contains("The TLS certificate expired at"));
    eventually("the metric follows", || async { metric(relay.a(), "tofu_relay_ready").await == 0.0 }).await;

    replace(Certificates::generate());
    eventually("it is ready again", || async { health(relay.a()) == "ready\n" }).await;
}

#[tokio::test]
async fn a_certificate_that_apple_refuses_is_served_with_a_warning() {
    let files = Certificates::refused_by_apple();
    let relay = Relay::with_tls(&files);
    wait_for_log(relay.a(), "Macs and iPhones refuse the TLS certificate, because it lives 3650 days").await;
    assert_eq!(health(relay.a()), "ready\n");
    let endpoint = Endpoint::new(&format!("wss://{}", relay.a().addr())).unwrap().with_ca_file(&files.ca_file).unwrap();
    let (mut mac, mut phone) = relay.room().await.pair_at(&endpoint).await;
    talk(&mut mac, &mut phone).await;
}
