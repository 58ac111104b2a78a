//! Runs real relay nodes on loopback, mistreats them for a set time, and reports. Start it with `cargo xtask chaos`.
//! `cargo xtask cluster-test` sets the same Macs and phones on the Compose cluster.

mod abuse;
mod bystander;
mod churn;
mod cluster;
mod cluster_test;
mod crowds;
mod end;
mod faults;
mod messages;
mod notices;
mod pairings;
mod payloads;
mod rooms;
mod second_phone;
mod shared;
mod tally;
mod target;
mod tokens;

use anyhow::{Context, Result};
use clap::Parser;
use cluster::{Cluster, Topology};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rooms::Rooms;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(Parser)]
#[command(bin_name = "cargo xtask chaos", args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
struct Options {
    #[command(subcommand)]
    other_task: Option<OtherTask>,
    /// The tofu-relay program
    #[arg(long, hide = true)]
    relay: Option<PathBuf>,
    /// No new fault begins after this time
    #[arg(long, default_value = "1m", value_parser = humantime::parse_duration)]
    duration: Duration,
    #[arg(long, default_value_t = 200)]
    rooms: usize,
    #[arg(long, value_enum, default_value = "single")]
    topology: Topology,
    /// Every node terminates TLS itself, and every client speaks it
    #[arg(long)]
    tls: bool,
    /// Decides the order and the length of the faults. By default, a random one
    #[arg(long)]
    seed: Option<u64>,
    /// Instead of faults: let this many rooms come and go, and check that nothing is left of them
    #[arg(long, value_name = "ROOMS")]
    churn: Option<usize>,
}

#[derive(clap::Subcommand)]
enum OtherTask {
    /// Bring the Compose cluster up, and break each of its parts under traffic
    #[command(hide = true)]
    ClusterTest(cluster_test::Options),
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    if let Some(OtherTask::ClusterTest(options)) = &options.other_task {
        return cluster_test::run(options).await;
    }
    let relay = options.relay.context("start this with `cargo xtask chaos`")?;
    // The rooms and a crowd together need more descriptors than the usual soft limit. Without them, a fault will say so.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let mut cluster = Cluster::start(&relay, options.topology, options.rooms, options.tls);
    if let Some(rooms) = options.churn {
        return churn::run(&cluster, rooms).await;
    }

    let seed = options.seed.unwrap_or_else(rand::random);
    let (nodes, transport) = (cluster.nodes.len(), if options.tls { "TLS" } else { "plaintext" });
    println!("seed {seed}, {} rooms on {nodes} nodes, {:?} Redis, {transport}", options.rooms, options.topology);
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut rooms = Rooms::start(options.rooms, async || cluster.endpoints().await).await;
    rooms.wait_until_all_flow().await?;
    rooms.start_pairings();

    let (began, mut remaining) = (Instant::now(), Vec::new());
    let mut outcome = Ok(());
    while outcome.is_ok() && began.elapsed() < options.duration {
        // Drawn without replacement, so that a long run has every kind.
        if remaining.is_empty() {
            remaining = faults::possible_on(options.topology);
            remaining.shuffle(&mut rng);
        }
        let (fault, at, closed_before) =
            (remaining.pop().expect("it was refilled"), began.elapsed(), rooms.tally.closes());
        fault.inflict(&mut cluster, &rooms, &mut rng).await;
        rooms.count_lost_notices().await;
        outcome = rooms.wait_until_all_flow().await;
        let closed = rooms.tally.closes() - closed_before;
        println!(
            "{:>5} s  {fault:?}: {:.1} s until all flowed again, {closed} sockets closed",
            at.as_secs(),
            (began.elapsed() - at).as_secs_f64()
        );
        if !fault.may_close_sockets() {
            rooms.tally.count_needless_closes(closed);
        }
    }
    let outcome = outcome.and(rooms.finish().await).and(rooms.tally.report());
    if outcome.is_err() {
        cluster.print_warnings();
    }
    outcome
}
