//! An ordinary user of a node that others abuse. It never retries, so any refusal or long wait is a fault.

use crate::cluster::Cluster;
use crate::tally::Tally;
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::time::{Duration, Instant};
use tofu_relay_client::{Endpoint, Mac, Pair};
use tofu_relay_testkit::eventually;
use tokio::time::{sleep, timeout};

/// For a keystroke and its echo. A busy machine alone can cost a part of it.
const KEYSTROKE_LIMIT: Duration = Duration::from_secs(1);
/// For a request, and for a whole first pairing.
const ERRAND_LIMIT: Duration = Duration::from_secs(3);
const PACE: Duration = Duration::from_millis(50);

pub struct Bystander {
    pub key: String,
    /// The abused node, where the Mac is, and another for the phone.
    endpoints: [Endpoint; 2],
    pair: Pair,
}

impl Bystander {
    pub async fn on(cluster: &Cluster, node: usize) -> Self {
        let key = cluster.new_key().await;
        let endpoints =
            [node, (node + 1) % cluster.nodes.len()].map(|node| cluster.target(&cluster.nodes[node]).endpoint(&key));
        let pair = || Pair::first(Mac::new(), &endpoints[0], &endpoints[1]);
        eventually("the nodes have recovered from the last fault", || async { pair().await.is_ok() }).await;
        Self { pair: pair().await.expect("a pair before the abuse"), key, endpoints }
    }

    /// Types, calls the API and pairs anew for that long, and counts what it notices.
    pub async fn carry_on(mut self, length: Duration, tally: &Tally) {
        let (until, [here, there]) = (Instant::now() + length, &self.endpoints);
        let Pair { at_mac, at_phone, .. } = &mut self.pair;
        let keystroke = async || {
            at_phone.send(&json!({ "type": "input" })).await?;
            let typed = at_mac.receive().await?;
            at_mac.send(&typed).await?;
            Ok(at_phone.receive().await.map(drop)?)
        };
        let requests = async || {
            for path in ["/readyz", "/api/rooms"] {
                let status = here.get(path).await?.status;
                ensure!(status == 200, "{path} gave {status}");
            }
            Ok(())
        };
        let pairing = async || Ok(Pair::first(Mac::new(), here, there).await.map(drop)?);
        let (keystrokes, requests, pairings) = tokio::join!(
            slowest("a keystroke", KEYSTROKE_LIMIT, until, keystroke),
            slowest("a request", ERRAND_LIMIT, until, requests),
            slowest("a pairing", ERRAND_LIMIT, until, pairing),
        );
        let mut counts = tally.0.lock();
        counts.slowest_keystroke = counts.slowest_keystroke.max(*keystrokes.as_ref().unwrap_or(&KEYSTROKE_LIMIT));
        for fault in [keystrokes, requests, pairings].into_iter().filter_map(Result::err) {
            println!("the bystander noticed: {fault:#}");
            counts.bystander_noticed += 1;
        }
    }
}

async fn slowest(
    what: &str,
    limit: Duration,
    until: Instant,
    mut work: impl AsyncFnMut() -> Result<()>,
) -> Result<Duration> {
    let mut slowest = Duration::ZERO;
    while let began = Instant::now()
        && began < until
    {
        let outcome = timeout(limit, work()).await.with_context(|| format!("{what} took over {limit:?}"))?;
        outcome.with_context(|| format!("{what} failed"))?;
        slowest = slowest.max(began.elapsed());
        sleep(PACE).await;
    }
    Ok(slowest)
}
