//! `cargo xtask cluster-test`: the Compose cluster under traffic and faults, reached only through its HAProxy.

mod compose;
mod faults;
mod pins;

use crate::rooms::Rooms;
use anyhow::{Context, Result, anyhow, ensure};
use compose::Compose;
use futures_util::FutureExt;
use pins::OfflineRooms;
use serde_json::json;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::time::Instant;
use tofu_relay_client::Endpoint;
use tofu_relay_testkit::{eventually, http};
use tokio::signal::unix::{SignalKind, signal};

/// In percent, while every gateway is up. A balancer that ignores the room gives about 33.
const LEAST_SHARE_ON_ONE_NODE: usize = 90;

#[derive(clap::Args)]
#[command(override_usage = "cargo xtask cluster-test [OPTIONS]")]
pub struct Options {
    /// Rooms under traffic: enough that every gateway has some
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u16).range(30..))]
    rooms: u16,
    /// Use the stand-ins of deploy/stand-ins/build instead of the public base images
    #[arg(long)]
    stand_ins: bool,
    /// Put a debug build of the relay in the image, which is quicker to make
    #[arg(long)]
    debug: bool,
    /// Test this image of the relay instead of building one
    #[arg(long, value_name = "NAME", conflicts_with = "debug")]
    image: Option<String>,
    /// Leave the cluster up, and print how to reach it
    #[arg(long)]
    keep: bool,
}

pub async fn run(options: &Options) -> Result<()> {
    let compose = Compose::prepare(options).await?;
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // However the test ends, the containers are dealt with below.
    let outcome = tokio::select! {
        outcome = AssertUnwindSafe(test(&compose, options.rooms.into())).catch_unwind() => {
            outcome.unwrap_or_else(|_| Err(anyhow!("the test panicked")))
        }
        _ = interrupt.recv() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("terminated")),
    };
    if outcome.is_err() {
        compose.print_logs().await;
    }
    if options.keep {
        compose.print_directions();
        return outcome;
    }
    let removal = compose.down().await;
    if let (Err(_), Err(error)) = (&outcome, &removal) {
        eprintln!("{error:#}");
    }
    outcome.and(removal)
}

async fn test(compose: &Compose, count: usize) -> Result<()> {
    compose.up().await?;
    let token = compose.admin_token().await?;
    let balancer = Balancer { relay: compose.relay_port.addr(), admin: compose.admin_port.addr(), token };
    let offline = OfflineRooms::pin(balancer.new_account().await).await?;
    let mut rooms = Rooms::start(count, async || vec![balancer.new_account().await]).await;
    rooms.wait_until_all_flow().await?;
    let share = balancer.share_on_one_node(&rooms).await?;
    println!("{count} rooms flow through HAProxy; {share}% of the pairs landed on one node");
    ensure!(share >= LEAST_SHARE_ON_ONE_NODE, "HAProxy does not keep a room's seats together");

    println!("{:<26}{:>10}{:>16}{:>19}", "fault", "seconds", "sockets closed", "pairs on one node");
    for fault in faults::PLAN {
        let (began, closed_before) = (Instant::now(), rooms.tally.closes());
        fault.inflict(compose, &rooms).await.with_context(|| fault.to_string())?;
        // Open sockets flow again before HAProxy's health checks let a new request through.
        eventually("HAProxy has a ready gateway", || balancer.is_ready()).await;
        let (seconds, closed) = (began.elapsed().as_secs_f64(), rooms.tally.closes() - closed_before);
        let share = balancer.share_on_one_node(&rooms).await?;
        println!("{:<26}{seconds:>10.1}{closed:>16}{share:>18}%", fault.to_string());
        fault.account_for(closed, &rooms)?;
    }

    rooms.finish().await?;
    let pins = pins::check(&rooms, &offline).await;
    rooms.tally.report().and(pins)
}

/// HAProxy's two ports.
struct Balancer {
    relay: SocketAddr,
    admin: SocketAddr,
    token: String,
}

impl Balancer {
    async fn is_ready(&self) -> bool {
        http::get(self.relay, "/readyz", None).await.status == 200
    }

    async fn new_account(&self) -> Endpoint {
        let account = json!({ "name": "Cluster test" });
        let reply = http::post(self.admin, "/admin/accounts", Some(&self.token), &account).await;
        let key = reply.json["api_key"].as_str().unwrap_or_else(|| panic!("no account was made: {}", reply.text));
        Endpoint::new(&format!("ws://{}", self.relay)).and_then(|it| it.with_key(key)).expect("a URL and a key")
    }

    /// In percent, by the seats in the store.
    async fn share_on_one_node(&self, rooms: &Rooms) -> Result<usize> {
        let mut together = 0;
        for room in &rooms.all {
            let reply = http::get(self.admin, &format!("/admin/rooms/{}", room.id), Some(&self.token)).await;
            let [mac, phone] = ["mac", "ios"].map(|role| reply.json["seats"][role]["node_id"].as_str());
            ensure!(mac.is_some() && phone.is_some(), "{} lacks a seat: {} {}", room.id, reply.status, reply.text);
            together += usize::from(mac == phone);
        }
        Ok(100 * together / rooms.all.len())
    }
}
