//! `tofu-relay probe`, against sound deployments and against each fault that it names.

use crate::invocation::{Finished, PROGRAM, invoke};
use serde_json::json;
use std::net::SocketAddr;
use std::process::Stdio;
use tempfile::TempDir;
use tofu_relay_client::{Endpoint, Mac};
use tofu_relay_testkit::{ADMIN_TOKEN, Certificates, Port, RedisServer, RelayNode, eventually, http};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;

/// A debug build on a busy machine needs longer than the default for the large batch.
const PATIENT: (&str, &str) = ("TOFU_RELAY_STEP_TIMEOUT", "50s");

struct Deployment {
    node: RelayNode,
    key: String,
    _data: TempDir,
}

async fn deploy(flags: &[&str]) -> Deployment {
    let data = tempfile::tempdir().unwrap();
    let node = RelayNode::start(PROGRAM, &[&["--data-dir", data.path().to_str().unwrap()], flags].concat());
    Deployment { key: new_key(&node).await, node, _data: data }
}

async fn new_key(node: &RelayNode) -> String {
    let account = http::post(node.admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN), &json!({"name": "Probe"})).await;
    account.json["api_key"].as_str().unwrap().to_owned()
}

async fn probe(url: &str, key: &str) -> Finished {
    let probe = invoke(&["probe", url], &[("TOFU_RELAY_KEY", key), PATIENT]).await;
    assert!(!probe.stdout.contains(key) && !probe.stderr.contains(key), "{probe:?}");
    probe
}

#[track_caller]
fn assert_works(probe: &Finished) {
    assert_eq!((probe.code, probe.lines_with("ok "), probe.lines_with("FAIL")), (Some(0), 7, 0), "{probe:?}");
}

#[track_caller]
fn assert_blames(probe: &Finished, cause: &str) {
    assert_eq!((probe.code, probe.lines_with("FAIL")), (Some(1), 1), "{probe:?}");
    assert!(probe.stderr.contains(cause), "{probe:?}");
}

/// A proxy that passes each request's head through `edit`, which also says where it goes.
async fn proxy(edit: impl Fn(String) -> (SocketAddr, String) + Copy + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (mut client, mut head) = (BufReader::new(client), String::new());
                while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await? > 0 {}
                let (address, head) = edit(head);
                let mut relay = TcpStream::connect(address).await?;
                relay.write_all(head.as_bytes()).await?;
                copy_bidirectional(&mut client, &mut relay).await
            });
        }
    });
    url
}

#[tokio::test]
async fn a_sound_relay_passes_and_keeps_no_room() {
    let relay = deploy(&[]).await;
    assert_works(&invoke(&["probe", &format!("http://{}/", relay.node.addr()), "--key", &relay.key], &[PATIENT]).await);
    assert_eq!(http::get(relay.node.addr(), "/api/rooms", Some(&relay.key)).await.json["rooms"], json!([]));
}

#[tokio::test]
async fn tls_passes_with_the_authority_and_is_blamed_without() {
    probe_over_tls(Certificates::generate(), "not signed by a trusted authority").await;
}

#[tokio::test]
async fn a_self_signed_certificate_passes_as_its_own_ca_file() {
    probe_over_tls(Certificates::self_signed(), "is self-signed").await;
}

#[tokio::test]
async fn a_certificate_that_apple_refuses_is_blamed() {
    let files = Certificates::refused_by_apple();
    let [cert, key] = [&files.cert_file, &files.key_file].map(|path| path.to_str().unwrap());
    let relay = deploy(&["--tls-cert", cert, "--tls-key", key]).await;
    let url = format!("wss://{}", relay.node.addr());
    let probe = invoke(&["probe", &url, "--key", &relay.key, "--ca-file", cert], &[PATIENT]).await;
    assert_eq!((probe.code, probe.lines_with("The relay works")), (Some(1), 0), "{probe:?}");
    assert!(probe.stderr.contains("it lives 3650 days and lacks the usage serverAuth: issue one with"), "{probe:?}");
}

async fn probe_over_tls(certificates: Certificates, complaint: &str) {
    let (data, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    // Not a `RelayNode`, which waits for readiness over plain HTTP.
    let mut serve = Command::new(PROGRAM);
    serve.args(["serve", "--listen", &port.addr().to_string(), "--admin-listen", "127.0.0.1:0"]);
    serve.arg("--tls-cert").arg(&certificates.cert_file).arg("--tls-key").arg(&certificates.key_file);
    serve.arg("--data-dir").arg(data.path()).env_clear().stdout(Stdio::piped()).stderr(Stdio::null());
    let mut relay = serve.kill_on_drop(true).spawn().unwrap();
    let mut welcome = BufReader::new(relay.stdout.as_mut().unwrap()).lines();
    while !welcome.next_line().await.unwrap().expect("a new relay names its key's file").ends_with("first-key") {}
    let key = std::fs::read_to_string(data.path().join("first-key")).unwrap().trim().to_owned();

    let (url, ca_file) = (format!("wss://{}", port.addr()), certificates.ca_file.to_str().unwrap());
    assert_works(&invoke(&["probe", &url, "--key", &key, "--ca-file", ca_file], &[PATIENT]).await);
    let untrusted = probe(&url, &key).await;
    assert_blames(&untrusted, "a bad certificate");
    assert!(untrusted.stdout.contains(complaint), "{untrusted:?}");
    assert_blames(&probe(&format!("ws://{}", port.addr()), &key).await, "use wss://");
}

#[tokio::test]
async fn a_wrong_url_is_blamed() {
    let relay = deploy(&[]).await;
    assert_blames(&probe(&format!("ws://{}", Port::reserve().addr()), &relay.key).await, "nothing listens");
    let plain = probe(&format!("wss://{}", relay.node.addr()), &relay.key).await;
    assert_blames(&plain, "does not speak TLS");
    assert!(plain.stdout.contains("what the server sent is not TLS"), "{plain:?}");
    assert_blames(&probe(&format!("{}/ws", relay.node.url()), &relay.key).await, "without /ws");
}

#[tokio::test]
async fn a_bad_or_missing_key_is_blamed() {
    for flags in [&[][..], &["--auth", "required"]] {
        let relay = deploy(flags).await;
        assert_blames(&probe(&relay.node.url(), &format!("rdkey_{}", "0".repeat(32))).await, "a bad key");
        assert_blames(&invoke(&["probe", &relay.node.url()], &[]).await, "wants a key");

        let address = relay.node.addr();
        let url = proxy(move |head| (address, head.replace("authorization:", "x-dropped:"))).await;
        assert_blames(&probe(&url, &relay.key).await, "drops the Authorization header");
    }
}

#[tokio::test]
async fn a_proxy_that_drops_the_upgrade_is_blamed() {
    let relay = deploy(&[]).await;
    let address = relay.node.addr();
    let url = proxy(move |head| (address, head.replace("upgrade: websocket\r\n", ""))).await;
    assert_blames(&probe(&url, &relay.key).await, "drops the WebSocket upgrade");
}

#[tokio::test]
async fn a_proxy_that_does_not_pass_the_api_is_blamed() {
    let relay = deploy(&[]).await;
    let address = relay.node.addr();
    let url = proxy(move |head| (address, head.replace("/api/", "/elsewhere/"))).await;
    assert_blames(&probe(&url, &relay.key).await, "the probe's room is left");
}

#[tokio::test]
async fn nodes_on_separate_stores_are_blamed() {
    let (one, other) = (deploy(&[]).await, deploy(&[]).await);
    let addresses = [one.node.addr(), other.node.addr()];
    let url = proxy(move |head| (addresses[usize::from(head.contains("role=ios"))], head)).await;
    assert_blames(&probe(&url, &one.key).await, "do not share one store");
}

#[tokio::test]
async fn the_room_limit_is_blamed() {
    let relay = deploy(&["--tiers", "default:0:1:1"]).await;
    let endpoint = Endpoint::new(&relay.node.url()).unwrap().with_key(&relay.key).unwrap();
    let _seated = Mac::new().register(&endpoint).await.unwrap();
    assert_blames(&probe(&relay.node.url(), &relay.key).await, "room limit");
}

#[tokio::test]
async fn a_spent_quota_is_blamed() {
    let relay = deploy(&["--tiers", "default:1:32:32"]).await;
    // Usage is counted in batches, so the first probes spend the credit and may still pass.
    eventually("the quota is blamed", async || {
        probe(&relay.node.url(), &relay.key).await.stderr.contains("spent its quota")
    })
    .await;
}

#[tokio::test]
async fn a_store_that_is_down_is_blamed() {
    let mut redis = RedisServer::start();
    let node = RelayNode::start(PROGRAM, &["--redis-url", &redis.url()]);
    let key = new_key(&node).await;
    assert_works(&probe(&node.url(), &key).await);
    redis.kill();
    assert_blames(&probe(&node.url(), &key).await, "the store is down");
}
