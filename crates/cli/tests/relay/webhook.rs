//! What reaches the operator's webhook, and what a receiver that fails costs.

use crate::deployment::{PROGRAM, Relay, wait_for_log};
use crate::ends::{Room, random_text, talk};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use std::collections::HashMap;
use std::time::{Duration, Instant};
use tofu_relay_testkit::{ADMIN_TOKEN, PATIENCE, eventually, http};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

const KEY: &[u8] = b"a key of twenty-four bytes";

struct Receiver(TcpListener);

struct Delivery {
    headers: HashMap<String, String>,
    bytes: Vec<u8>,
    body: Value,
}

impl Receiver {
    async fn start() -> (Self, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://relay:p%40ss@{}/secret-path", listener.local_addr().unwrap());
        (Self(listener), url)
    }

    /// Answers the next request with this status, and these further headers.
    async fn answer(&self, status: &str) -> Delivery {
        let (stream, _) = tokio::time::timeout(PATIENCE, self.0.accept()).await.expect("a request").unwrap();
        let (mut lines, mut headers) = (BufReader::new(stream).lines(), HashMap::new());
        while let Some(line) = lines.next_line().await.unwrap().filter(|line| !line.is_empty()) {
            headers.extend(line.split_once(": ").map(|(name, value)| (name.to_owned(), value.to_owned())));
        }
        let (mut stream, mut bytes) = (lines.into_inner(), vec![0; headers["content-length"].parse().unwrap()]);
        stream.read_exact(&mut bytes).await.unwrap();
        stream.write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n").as_bytes()).await.unwrap();
        Delivery { headers, body: serde_json::from_slice(&bytes).unwrap(), bytes }
    }

    async fn next(&self) -> Value {
        self.answer("200 OK").await.body
    }
}

async fn deliveries(relay: &Relay, outcome: &str) -> u64 {
    let text = http::get(relay.a().admin_addr(), "/metrics", None).await.text;
    let series = format!("tofu_relay_webhook_deliveries_total{{outcome=\"{outcome}\"}} ");
    text.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
}

#[tokio::test]
async fn it_gets_admin_actions_new_phones_and_impostors_and_names_stay_text() {
    let (receiver, url) = Receiver::start().await;
    let relay = Relay::embedded(&["--webhook-url", &url]);
    let name = "<!channel> @all https://evil.example";
    let made = http::post(relay.a().admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN), &json!({ "name": name })).await;
    let room = Room::new(made.json["api_key"].as_str().unwrap(), "");
    assert_eq!(receiver.next().await["event"], "account_created");

    let probe = ["probe", &relay.a().url(), "--key", room.key.as_deref().unwrap()];
    assert!(std::process::Command::new(PROGRAM).args(probe).env_clear().output().unwrap().status.success());
    for _ in 0..2 {
        room.pair(relay.a(), relay.a()).await;
    }
    room.join(relay.a(), json!({ "secret_hash": "0".repeat(64) })).await.refused("AUTH_FAILED").await;
    for _ in 0..2 {
        room.refuses_an_impostor(relay.a()).await;
    }
    let (phone, impostor) = (receiver.next().await, receiver.next().await);
    assert_eq!([&phone["event"], &phone["address"], &phone["owner_name"]], ["new_phone", "127.0.0.1", name]);
    assert_eq!([&impostor["event"], &impostor["reason"], &impostor["room_id"]], ["refusal", "key_mismatch", &room.id]);
    for text in [&phone, &impostor].map(|body| body["text"].as_str().unwrap()) {
        assert!(text.contains(&room.id) && text.contains("channel"), "{text}");
        assert!(["<", "@", "://", "evil.example"].iter().all(|markup| !text.contains(markup)), "{text}");
    }
    relay.room().await;
    assert_eq!(receiver.next().await["event"], "account_created", "nothing else came between");
}

#[tokio::test]
async fn a_delivery_is_signed_and_retried_as_asked_unless_that_is_useless() {
    let (receiver, url) = Receiver::start().await;
    let secret = format!("whsec_{}", BASE64_STANDARD.encode(KEY));
    let relay = Relay::embedded(&["--webhook-url", &url, "--webhook-secret", &secret]);
    relay.room().await;
    let (first, refused_at) = (receiver.answer("429 Busy\r\nretry-after: 2").await, Instant::now());
    let Delivery { headers, bytes, .. } = receiver.answer("204 Done").await;
    assert!(refused_at.elapsed() >= Duration::from_secs(2));
    assert_eq!((&first.headers["webhook-id"], &first.bytes), (&headers["webhook-id"], &bytes));
    assert_eq!(headers["authorization"], format!("Basic {}", BASE64_STANDARD.encode("relay:p@ss")));
    let signed = [format!("{}.{}.", headers["webhook-id"], headers["webhook-timestamp"]).into_bytes(), bytes].concat();
    let signature = BASE64_STANDARD.decode(headers["webhook-signature"].strip_prefix("v1,").unwrap()).unwrap();
    hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, KEY), &signed, &signature).unwrap();

    relay.room().await;
    receiver.answer("404 Gone").await;
    eventually("it is given up", || async { deliveries(&relay, "dropped").await == 1 }).await;
    assert_eq!((deliveries(&relay, "delivered").await, deliveries(&relay, "retried").await), (1, 1));
}

#[tokio::test]
async fn a_dead_receiver_holds_up_nobody_and_its_address_stays_out_of_the_log() {
    let (_, url) = Receiver::start().await;
    let mut relay = Relay::embedded(&["--webhook-url", &url, "--drain-timeout", "0s"]);
    let room = relay.room().await;
    drop(room.mac(relay.a()).await);
    for _ in 0..20 {
        room.join(relay.a(), json!({ "public_key": random_text() })).await.is_quiet().await;
    }
    room.join(relay.a(), json!({})).await.is_quiet().await;
    let room = room.sibling();
    let (mut mac, mut phone) = room.pair(relay.a(), relay.a()).await;
    talk(&mut mac, &mut phone).await;
    wait_for_log(relay.a(), "the webhook failed").await;
    assert_eq!(deliveries(&relay, "dropped").await, 22 - 16);
    assert!(deliveries(&relay, "retried").await > 0);

    drop((mac, phone));
    relay.a().terminate();
    assert!(relay.nodes[0].wait().success());
    let log = relay.a().log();
    assert!(log.contains("events=17") && !log.contains("secret-path") && !log.contains("p%40ss"), "{log}");
}
