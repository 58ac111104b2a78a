//! What the operator is told when Redis or the disk is full, and when a stop loses a rotation.

use crate::deployment::{PROGRAM, Relay, metric, wait_for_log};
use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use tofu_relay_testkit::{ADMIN_TOKEN, RelayNode, eventually, http};

async fn overview(node: &RelayNode) -> String {
    let (client, console) = (http::client(), format!("http://{}/admin/console", node.admin_addr()));
    let signed_in =
        http::send(client.post(format!("{console}/sign-in")).body(format!("token={ADMIN_TOKEN}"))).await.unwrap();
    let cookie = signed_in.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    http::send(client.get(format!("http://{}/admin/", node.admin_addr())).header("cookie", cookie)).await.unwrap().text
}

async fn says_that_it_is_full(node: &RelayNode, words: &str) {
    wait_for_log(node, words).await;
    assert_eq!(metric(node, "tofu_relay_store_full").await, 1.0);
    assert!(overview(node).await.contains(words));
}

async fn has_space(node: &RelayNode) {
    eventually("the metric falls", || async { metric(node, "tofu_relay_store_full").await == 0.0 }).await;
}

#[tokio::test]
async fn a_full_redis_shows_before_any_client_meets_it() {
    let (redis, relay) = Relay::two_nodes(&[]);
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    says_that_it_is_full(relay.b(), "is out of memory").await;
    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    has_space(relay.b()).await;
}

#[tokio::test]
#[ignore = "needs unshare, and the right to mount in a namespace"]
async fn a_full_disk_shows_before_any_client_meets_it() {
    let folder = tempfile::tempdir().unwrap();
    let (program, disk) = (folder.path().join("relay"), folder.path().join("disk"));
    fs::create_dir(&disk).unwrap();
    let mount = format!("mount -t tmpfs -o size=16m none {}", disk.display());
    fs::write(
        &program,
        format!("#!/bin/sh\nexec unshare -rm sh -c '{mount} && exec \"$0\" \"$@\"' {PROGRAM} \"$@\"\n"),
    )
    .unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let node = RelayNode::start(&program, &["--data-dir", disk.to_str().unwrap()]);

    let filler = format!("/proc/{}/root{}/filler", node.pid(), disk.display());
    let error = io::copy(&mut io::repeat(1), &mut fs::File::create(&filler).unwrap()).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    says_that_it_is_full(&node, "is full").await;
    fs::remove_file(filler).unwrap();
    has_space(&node).await;
}

#[tokio::test]
async fn a_stop_that_cannot_store_a_rotation_names_its_room_and_fails() {
    let (redis, mut relay) = Relay::two_nodes(&["--drain-timeout", "1s"]);
    let (mut rotated, untouched) = (relay.room().await, relay.room().await);
    let (mut mac, _other) = (rotated.mac(relay.a()).await, untouched.mac(relay.a()).await);
    redis.command(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    rotated.rotate(&mut mac).await;
    mac.is_quiet().await;
    wait_for_log(relay.a(), "NOREPLICAS").await;

    relay.nodes.iter().for_each(RelayNode::terminate);
    assert_eq!(relay.nodes.iter_mut().map(|node| node.wait().code()).collect::<Vec<_>>(), [Some(1), Some(0)]);
    let log = relay.a().log();
    let (_, last_lines) = log.split_once("draining").unwrap();
    assert!(last_lines.contains(rotated.id.as_str()) && !last_lines.contains(untouched.id.as_str()), "{last_lines}");
}
