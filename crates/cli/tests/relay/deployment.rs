//! Starts relay nodes on a store.

use crate::ends::Room;
use serde_json::json;
use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use tempfile::TempDir;
use tofu_relay_testkit::{ADMIN_TOKEN, Certificates, RedisServer, RelayNode, eventually, http};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_tofu-relay");

pub struct Relay {
    pub nodes: Vec<RelayNode>,
    _folder: Option<TempDir>,
}

impl Relay {
    pub fn embedded(flags: &[&str]) -> Self {
        Self::in_folder(tempfile::tempdir().unwrap(), flags)
    }

    pub fn with_tls(files: &Certificates) -> Self {
        Self::embedded(&[
            "--tls-cert",
            files.cert_file.to_str().unwrap(),
            "--tls-key",
            files.key_file.to_str().unwrap(),
        ])
    }

    pub fn in_folder(folder: TempDir, flags: &[&str]) -> Self {
        let node = RelayNode::start(PROGRAM, &[&["--data-dir", folder.path().to_str().unwrap()], flags].concat());
        Self { nodes: vec![node], _folder: Some(folder) }
    }

    /// A new relay on the embedded store, which has imported an export of this one.
    pub fn restored_from_a_backup(&self, flags: &[&str]) -> Self {
        let (folder, backups) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (backup, admin) = (backups.path().join("backup").display().to_string(), self.a().admin_addr().to_string());
        let export = ["export", &backup, "--admin-listen", &admin, "--admin-token", ADMIN_TOKEN];
        for args in [&export[..], &["import", &backup, "--data-dir", folder.path().to_str().unwrap()]] {
            let output = std::process::Command::new(PROGRAM).args(args).env_clear().output().unwrap();
            assert!(output.status.success(), "{output:?}");
        }
        Self::in_folder(folder, flags)
    }

    pub fn of(node: RelayNode) -> Self {
        Self { nodes: vec![node], _folder: None }
    }

    /// One node for each URL.
    pub fn on(urls: &[&str], flags: &[&str]) -> Self {
        let start = |url: &&str| RelayNode::start(PROGRAM, &[&["--redis-url", url], flags].concat());
        Self { nodes: urls.iter().map(start).collect(), _folder: None }
    }

    pub fn two_nodes(flags: &[&str]) -> (RedisServer, Self) {
        let redis = RedisServer::builder().args(["--enable-debug-command", "local"]).start();
        let relay = Self::on(&[&redis.url(), &redis.url()], flags);
        (redis, relay)
    }

    /// Two nodes, and a way to say which keys the first may touch, as an ACL pattern.
    pub fn two_nodes_with_rights_for_a() -> (Self, impl Fn(&str)) {
        let redis = RedisServer::start();
        let urls = [format!("redis://a:a@{}", redis.addr()), redis.url()];
        let allow = move |keys: &str| {
            drop(redis.command(&["ACL", "SETUSER", "a", "on", ">a", "+@all", "&*", "resetkeys", keys]))
        };
        allow("~*");
        (Self::on(&[&urls[0], &urls[1]], &[]), allow)
    }

    pub fn a(&self) -> &RelayNode {
        &self.nodes[0]
    }

    /// Another node than `a`, where there is one.
    pub fn b(&self) -> &RelayNode {
        self.nodes.last().unwrap()
    }

    /// A room, not yet registered, of a new account.
    pub async fn room(&self) -> Room {
        let email = format!("{}@example.test", rand::random::<u64>());
        let body = json!({ "name": "Test", "email": email });
        let reply = http::post(self.a().admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN), &body).await;
        assert_eq!(reply.status, 201, "{}", reply.text);
        Room::new(reply.json["api_key"].as_str().unwrap(), &email)
    }

    pub async fn admin(&self, method: http::Method, path: &str) -> http::Response {
        http::request(method, self.a().admin_addr(), &format!("/admin{path}"), Some(ADMIN_TOKEN), None).await
    }

    /// What `tofu-relay room show` prints.
    pub fn show(&self, room: &Room) -> String {
        let admin = self.a().admin_addr().to_string();
        let mut command = std::process::Command::new(PROGRAM);
        command.args(["room", "show", &room.id, "--admin-listen", &admin, "--admin-token", ADMIN_TOKEN]);
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// How many audit lines of that kind name the room.
    pub fn audited(&self, event: &str, room: &Room) -> usize {
        let is_match = |line: &&str| line.contains("audit") && line.contains(event) && line.contains(&room.id);
        self.nodes.iter().map(|node| node.log().lines().filter(is_match).count()).sum()
    }

    pub async fn wait_for_audit(&self, event: &str, room: &Room, count: usize) {
        eventually(event, || async { self.audited(event, room) >= count }).await;
    }

    pub async fn wait_for_readiness(&self, status: u16) {
        for node in &self.nodes {
            wait_for_readiness(node, status).await;
        }
    }
}

/// What `tofu-relay health` prints, on either stream.
pub fn health(node: &RelayNode) -> String {
    let mut command = std::process::Command::new(PROGRAM);
    let output =
        command.args(["health", "--admin-listen", &node.admin_addr().to_string()]).env_clear().output().unwrap();
    assert_eq!(output.status.success(), output.stdout == b"ready\n", "{output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// Every file under a folder, with its mode and its contents.
pub fn files_in(folder: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.metadata().unwrap() {
        entry if entry.is_dir() => files_in(&path),
        entry => [(path.clone(), (entry.mode() & 0o777, fs::read(path).unwrap()))].into(),
    };
    paths.flat_map(read).collect()
}

pub async fn wait_for_log(node: &RelayNode, words: &str) {
    eventually(words, || async { node.log().contains(words) }).await;
}

pub async fn wait_for_readiness(node: &RelayNode, status: u16) {
    eventually("/readyz", || async { http::get(node.addr(), "/readyz", None).await.status == status }).await;
}

/// The sum of all series of a metric.
pub async fn metric(node: &RelayNode, name: &str) -> f64 {
    metric_at(node.admin_addr(), name).await
}

pub async fn metric_at(admin: SocketAddr, name: &str) -> f64 {
    let text = http::get(admin, "/metrics", None).await.text;
    let series = text.lines().filter(|line| line.strip_prefix(name).is_some_and(|rest| rest.starts_with(['{', ' '])));
    let values: Vec<f64> = series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
    assert!(!values.is_empty(), "there is no metric {name}");
    values.iter().sum()
}

pub async fn buffered_bytes(relay: &Relay) -> usize {
    metric(relay.a(), "tofu_relay_buffered_bytes").await as usize
}
