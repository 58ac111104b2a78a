//! A whole fleet on Redis Cluster, through a quiet time, a rolling restart, a node's death and a storm.

mod end;
pub mod generator;
mod generators;

use crate::machine;
use crate::servers::new_key;
use anyhow::{Result, ensure};
use generator::{Order, Status};
use generators::Generators;
use reqwest::blocking::Client;
use std::path::Path;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};
use tofu_relay_testkit::{ADMIN_TOKEN, RedisCluster, RelayNode};

/// How long the rooms have to pair after any one event.
const PAIRING_LIMIT: Duration = Duration::from_secs(300);
/// By then a dead node has been noticed, and what was logged as it died has been read.
const AFTERMATH: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Each room has an account of its own. Nothing is pinned to a core, and there is no TLS.
#[derive(clap::Args)]
pub struct Options {
    /// Each has two sockets
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(10..=500_000))]
    rooms: u32,
    /// In a rolling restart, one node comes to hold twice its share of the sockets
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u32).range(2..=64))]
    nodes: u32,
    /// How long the quiet time lasts. An idle account costs one script in ten minutes
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..=3600))]
    quiet_seconds: u64,
}

struct Fleet {
    nodes: Vec<RelayNode>,
    generators: Generators,
    redis: RedisCluster,
    rooms: usize,
}

pub fn run(relay: &Path, options: &Options) -> Result<()> {
    let (rooms, node_count) = (options.rooms as usize, options.nodes as usize);
    machine::allow_sockets((4 * rooms / node_count).max(2 * rooms.min(generators::ROOMS_OF_EACH)))?;
    machine::kill_children_at_a_panic();
    let redis = RedisCluster::start();
    for server in &redis.servers {
        // Redis's default, in place of the tests' short one.
        server.command(&["CONFIG", "SET", "cluster-node-timeout", "15000"]);
    }
    // What starts from here on gives way to Redis, which would have machines of its own.
    rustix::process::nice(10)?;
    let flags = ["--redis-url", &redis.url(), "--drain-timeout", "10s", "--log-level", "warn"];
    let nodes = Vec::from_iter((0..node_count).map(|_| RelayNode::start(relay, &flags)));
    let empty = memory(&nodes, &redis)?;
    let generators = Generators::start(&new_keys(&nodes, rooms)?, &Vec::from_iter(nodes.iter().map(RelayNode::addr)))?;
    let mut fleet = Fleet { nodes, generators, redis, rooms };

    println!("| Event | Seconds | Scripts | Redis commands | Redis CPU, s | Nodes' CPU, s | What clients saw |");
    println!("|---|---|---|---|---|---|---|");
    fleet.measure("first pairing", |fleet| fleet.order_and_pair(&Order::Begin))?;
    sleep(AFTERMATH);
    fleet.stay_quiet("quiet", Duration::from_secs(options.quiet_seconds))?;
    let full = memory(&fleet.nodes, &fleet.redis)?;
    fleet.measure("rolling restart", Fleet::restart_all)?;
    sleep(AFTERMATH);
    fleet.measure("a node's death", Fleet::kill_one)?;
    fleet.stay_quiet("its aftermath", AFTERMATH)?;
    fleet.measure("storm", |fleet| fleet.order_and_pair(&Order::DropAll))?;

    let [in_nodes, in_redis] = [0, 1].map(|at| (full[at] - empty[at]) / rooms as f64);
    println!(
        "\nA socket takes {:.0} B in its node, and a room with its account {in_redis:.0} B in Redis.",
        in_nodes / 2.0
    );
    fleet.judge()
}

impl Fleet {
    /// Prints a row, checks that every payload of the pairs that remain has arrived, and returns what clients saw.
    fn measure(&mut self, name: &str, event: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<String>> {
        let (before, seen_before, began) = (self.costs()?, self.generators.status()?.seen, Instant::now());
        event(self)?;
        let (seconds, after) = (began.elapsed().as_secs_f64(), self.costs()?);
        let [scripts, commands, redis_cpu, node_cpu] = std::array::from_fn(|at| after[at] - before[at]);
        let news = self.generators.status()?.seen.into_iter().filter_map(|(what, count)| {
            let more = count - seen_before.get(&what).unwrap_or(&0);
            (more > 0).then(|| format!("{more} {what}"))
        });
        let news = Vec::from_iter(news);
        println!(
            "| {name} | {seconds:.0} | {scripts} | {commands} | {redis_cpu:.1} | {node_cpu:.1} | {} |",
            news.join(", ")
        );
        self.generators.order(&Order::Type(false))?;
        self.wait_until("in step", |status, rooms| status.paired == rooms && status.undelivered == 0)?;
        self.generators.order(&Order::Type(true))?;
        Ok(news)
    }

    fn stay_quiet(&mut self, name: &str, length: Duration) -> Result<()> {
        let news = self.measure(name, |_| {
            sleep(length);
            Ok(())
        })?;
        ensure!(matches!(&news[..], [only] if only.ends_with(" payloads")), "without a fault, clients saw {news:?}");
        Ok(())
    }

    /// Scripts, commands and CPU seconds of all primaries, and the CPU seconds of all nodes that have run.
    fn costs(&self) -> Result<[f64; 4]> {
        let mut costs = [0.0, 0.0, 0.0, machine::ended_children_cpu_micros()? / 1e6];
        for server in &self.redis.servers {
            let stats: String = server.query(&["INFO", "commandstats"]);
            let scripts = stats.lines().filter_map(|line| line.strip_prefix("cmdstat_eval")?.split(['=', ',']).nth(1));
            costs[0] += scripts.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
            costs[1] += server.info("total_commands_processed").unwrap_or_default().parse::<f64>()?;
            costs[2] += machine::cpu_micros(server.pid())? / 1e6;
        }
        costs[3] += self.nodes.iter().map(|node| machine::cpu_micros(node.pid())).sum::<Result<f64>>()? / 1e6;
        Ok(costs)
    }

    fn restart_all(&mut self) -> Result<()> {
        for at in 0..self.nodes.len() {
            self.route_around(Some(at))?;
            self.nodes[at].terminate();
            ensure!(self.nodes[at].wait().success(), "a node did not stop cleanly");
            self.nodes[at].restart();
            self.route_around(None)?;
            self.wait_until("paired", |status, rooms| status.paired == rooms)?;
        }
        Ok(())
    }

    /// The first node is the fullest after a rolling restart.
    fn kill_one(&mut self) -> Result<()> {
        self.route_around(Some(0))?;
        self.nodes[0].restart();
        self.route_around(None)?;
        self.wait_until("paired", |status, rooms| status.paired == rooms)
    }

    fn route_around(&mut self, node: Option<usize>) -> Result<()> {
        self.generators.order(&Order::RouteAround(node)).map(drop)
    }

    fn order_and_pair(&mut self, order: &Order) -> Result<()> {
        self.generators.order(order)?;
        self.wait_until("paired", |status, rooms| status.paired == rooms)
    }

    fn wait_until(&mut self, what: &str, is_so: impl Fn(&Status, usize) -> bool) -> Result<()> {
        let began = Instant::now();
        loop {
            sleep(POLL_INTERVAL);
            let status = self.generators.status()?;
            if is_so(&status, self.rooms) {
                return Ok(());
            }
            ensure!(
                began.elapsed() < PAIRING_LIMIT,
                "the rooms are not all {what} after {PAIRING_LIMIT:?}: {status:?}"
            );
        }
    }

    fn judge(&mut self) -> Result<()> {
        let mut faults = self.generators.status()?.faults;
        let logs = String::from_iter(self.nodes.iter().map(RelayNode::log));
        let false_alarms = logs.lines().filter(|line| line.contains("lost the store") || line.contains("for dead"));
        faults.extend(false_alarms.map(|line| (line.to_owned(), 1)));
        ensure!(faults.is_empty(), "{faults:?}");
        println!(
            "No payload was lost, repeated or reordered, no credential was refused, and no outage or death was imagined."
        );
        Ok(())
    }
}

/// The bytes of all nodes, and of all primaries.
fn memory(nodes: &[RelayNode], redis: &RedisCluster) -> Result<[f64; 2]> {
    let in_nodes = nodes.iter().map(|node| machine::resident_bytes(node.pid())).sum::<Result<f64>>()?;
    let in_redis = redis.servers.iter().map(|server| server.info("used_memory").unwrap_or_default().parse::<f64>());
    Ok([in_nodes, in_redis.sum::<Result<f64, _>>()?])
}

fn new_keys(nodes: &[RelayNode], count: usize) -> Result<Vec<String>> {
    // reqwest wants one even without TLS.
    let _ = tofu_relay_tls::crypto_provider().install_default();
    let (http, share) = (&Client::builder().no_proxy().build()?, count.div_ceil(nodes.len()));
    let keys = thread::scope(|scope| {
        let make = |admin| {
            scope.spawn(move || Result::<Vec<_>>::from_iter((0..share).map(|_| new_key(http, admin, ADMIN_TOKEN))))
        };
        let threads = Vec::from_iter(nodes.iter().map(RelayNode::admin_addr).map(make));
        Result::<Vec<_>>::from_iter(threads.into_iter().map(|thread| thread.join().expect("it does not panic")))
    })?;
    Ok(keys.into_iter().flatten().take(count).collect())
}
