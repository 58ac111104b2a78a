//! The task that renews this node's lease, and acts on what each renewal shows.

use crate::cluster::{LEASE, ROUND_INTERVAL};
use crate::mailbox::Command;
use crate::node::Node;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Close;
use tofu_relay_store::StoreError;
use tofu_relay_switchboard::PATH_PATIENCE;
use tokio::task::JoinHandle;
use tokio::time::sleep;

/// Nobody watches the lease of a node on the embedded store.
const LONE_RENEWAL_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

pub struct Upkeep {
    node: Arc<Node>,
    giving_up_seats: Option<JoinHandle<()>>,
}

impl Upkeep {
    /// Enters the node in the store. If others have long been silent, it waits until they are back or dead, so that
    /// nobody is introduced to their seats.
    pub async fn start(node: Arc<Node>) -> Result<Self, StoreError> {
        let mut upkeep = Self { node, giving_up_seats: None };
        loop {
            upkeep.renew().await?;
            let now = upkeep.node.cluster.now();
            if upkeep.node.cluster.nodes().iter().all(|node| now.since(node.renewed) <= LEASE) {
                return Ok(upkeep);
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    pub async fn keep_renewing(mut self) {
        let mut links_are_broken = false;
        loop {
            let interval =
                match (self.node.cluster.is_reachable() && self.giving_up_seats.is_none(), self.node.cluster.alone) {
                    (true, false) => ROUND_INTERVAL,
                    (true, true) => LONE_RENEWAL_INTERVAL,
                    (false, _) => RETRY_INTERVAL,
                };
            self.node.cluster.renewals.wait_for_next(interval).await;
            // The cluster logs a failure, and the next round tries again.
            let _ = self.renew().await;
            // Links notice an outage only while they have data to send. This closes the idle ones too.
            let is_path_down = self.node.cluster.silence() >= PATH_PATIENCE;
            if is_path_down && !links_are_broken {
                self.node.shards.broadcast(|| Command::BreakLinks);
            }
            links_are_broken = is_path_down;
            self.node.cluster.publish_health();
        }
    }

    async fn renew(&mut self) -> Result<(), StoreError> {
        let (Node { cluster, shards, .. }, giving_up_seats) = (&*self.node, &mut self.giving_up_seats);
        let (began, revive) = (Instant::now(), giving_up_seats.as_ref().is_some_and(JoinHandle::is_finished));
        let (roster, duties) = cluster.renew(revive).await?;
        // In this order, whoever waits for the renewal finds the shards with its roster.
        shards.broadcast(|| Command::Roster(roster.clone()));
        cluster.renewals.finish(began);

        if let Some(what) = duties.reread {
            self.node.reread(what);
        }
        if duties.sweep {
            self.node.sweep_is_due.notify_one();
        }
        if !duties.give_up_seats {
            *giving_up_seats = None;
        } else if giving_up_seats.is_none() {
            tracing::warn!("the other nodes took this one for dead; giving up its seats");
            shards.broadcast(|| Command::BreakLinks);
            let shards = shards.clone();
            *giving_up_seats = Some(tokio::spawn(async move { shards.drain(Close::SeatLost, Duration::ZERO).await }));
        }
        Ok(())
    }
}
