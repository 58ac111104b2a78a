//! `--tls-cert` and `--tls-key`.

use crate::deployment::Relay;
use crate::ends::{hash, introduced, talk};
use serde_json::json;
use std::fs;
use std::time::Duration;
use tofu_relay_client::Endpoint;
use tofu_relay_testkit::{Certificates, eventually};
use tokio::task::JoinSet;
use tokio::time::sleep;

#[tokio::test]
async fn a_new_certificate_is_served_without_dropping_sockets() {
    let (old, new) = (Certificates::generate(), Certificates::generate());
    let relay =
        Relay::embedded(&["--tls-cert", old.cert_file.to_str().unwrap(), "--tls-key", old.key_file.to_str().unwrap()]);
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
    let (cert, key) = (issued.cert_file.to_str().unwrap(), issued.key_file.to_str().unwrap());
    let relay = Relay::embedded(&["--tls-cert", cert, "--tls-key", key]);
    let endpoint =
        Endpoint::new(&format!("wss://{}", relay.a().addr())).unwrap().with_ca_file(&issued.ca_file).unwrap();
    let (room, mut senders) = (relay.room().await, JoinSet::new());
    for (room, bytes) in (0..8).map(|_| (room.sibling(), 100_000)).chain([(room.clone(), 1)]) {
        let mut mac = room.try_open_at(endpoint.clone(), None).await.unwrap();
        mac.register(json!({})).await;
        mac.expect(json!({ "type": "room_registered" })).await;
        let mut phone = room.try_open_at(endpoint.clone(), None).await.unwrap();
        phone.join(json!({})).await;
        introduced(&mut mac, &mut phone).await;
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
