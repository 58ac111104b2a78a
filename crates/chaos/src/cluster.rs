//! Three nodes and their store.

use crate::target::Target;
use serde_json::json;
use std::cell::OnceCell;
use std::path::Path;
use std::sync::Arc;
use tofu_relay_client::Endpoint;
use tofu_relay_testkit::{
    ADMIN_TOKEN, Certificates, FaultProxy, RedisCluster, RedisServer, RelayNode, SentinelSet, eventually, http,
};

const NODES: usize = 3;
const SPARE_SOCKETS: usize = 200;
/// `DEBUG RELOAD` is how a server is rolled back.
const ALLOW_DEBUG: [&str; 2] = ["--enable-debug-command", "local"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Topology {
    Single,
    Sentinel,
    Cluster,
}

pub enum Store {
    /// The first node reaches it through the proxy.
    Single(Box<RedisServer>, FaultProxy),
    Sentinel(Box<SentinelSet>),
    Cluster(RedisCluster),
}

pub struct Cluster {
    pub nodes: Vec<RelayNode>,
    pub store: Store,
    /// Of each node. One can hold every room, with sockets to spare.
    pub max_sockets: usize,
    /// What every node shows, in a run with TLS.
    certificates: Option<Arc<Certificates>>,
}

impl Cluster {
    pub fn start(relay: &Path, topology: Topology, rooms: usize, tls: bool) -> Self {
        let max_sockets = 3 * rooms + SPARE_SOCKETS;
        let store = match topology {
            Topology::Single => {
                // With these, a restart spends a while answering LOADING.
                let slow_load = ["--key-load-delay", "100", "--loading-process-events-interval-bytes", "1024"];
                let redis = RedisServer::builder().args(ALLOW_DEBUG).args(slow_load).start();
                let proxy = FaultProxy::start(redis.addr());
                Store::Single(Box::new(redis), proxy)
            }
            Topology::Sentinel => Store::Sentinel(Box::new(SentinelSet::start())),
            Topology::Cluster => Store::Cluster(RedisCluster::start_with(RedisServer::builder().args(ALLOW_DEBUG))),
        };
        let certificates = tls.then(|| Arc::new(Certificates::generate()));
        let tls_flags: Vec<_> = certificates
            .iter()
            .flat_map(|it| [("--tls-cert", &it.cert_file), ("--tls-key", &it.key_file)])
            .flat_map(|(flag, file)| [flag, file.to_str().expect("a UTF-8 path")])
            .collect();
        let start = |node| {
            let url = match &store {
                Store::Single(_, proxy) if node == 0 => proxy.redis_url(),
                Store::Single(redis, _) => redis.url(),
                Store::Sentinel(set) => set.url(),
                Store::Cluster(cluster) => cluster.url(),
            };
            let flags = ["--drain-timeout", "3s", "--tiers", "default:0:1000000:1", "--log-level", "warn"];
            let budgets = ["--max-sockets", &max_sockets.to_string(), "--max-buffered-bytes", "128MiB"];
            RelayNode::start(relay, &[&["--redis-url", &url], &flags[..], &budgets, &tls_flags].concat())
        };
        Self { nodes: (0..NODES).map(start).collect(), store, max_sockets, certificates }
    }

    /// The key of a new account.
    pub async fn new_key(&self) -> String {
        let account = json!({ "name": "Chaos" });
        let key = OnceCell::new();
        let is_created = || async {
            let reply = http::post(self.nodes[0].admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN), &account).await;
            // A node without rooms may still be recovering from the last fault when all rooms flow again.
            assert!(matches!(reply.status, 201 | 503), "no new account: {}", reply.text);
            reply.json["api_key"].as_str().is_some_and(|text| key.set(text.to_owned()).is_ok())
        };
        eventually("a new account", is_created).await;
        key.into_inner().expect("it was created")
    }

    /// Every node, with the key of a new account.
    pub async fn endpoints(&self) -> Vec<Endpoint> {
        let key = self.new_key().await;
        self.nodes.iter().map(|node| self.target(node).endpoint(&key)).collect()
    }

    pub fn target(&self, node: &RelayNode) -> Target {
        Target::new(node.addr(), self.certificates.clone())
    }

    pub fn primaries(&self) -> Vec<&RedisServer> {
        match &self.store {
            Store::Single(redis, _) => vec![redis],
            Store::Sentinel(set) => vec![set.primary()],
            Store::Cluster(cluster) => cluster.servers.iter().collect(),
        }
    }

    pub fn print_warnings(&self) {
        for (number, node) in self.nodes.iter().enumerate() {
            let log = node.log();
            let last: Vec<_> = log.lines().rev().take(20).collect();
            last.iter().rev().for_each(|line| eprintln!("node {number}: {line}"));
        }
    }
}
