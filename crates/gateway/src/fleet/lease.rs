//! Renews this node's lease, and acts on what each renewal shows: dead nodes, lost data, and its own death.

use super::doubt::MOST_HELD_UP;
use super::{RENEWAL_INTERVAL, WARY_FOR};
use crate::node::Node;
use crate::shard::Command;
use crate::switchboard::{PATH_PATIENCE, Roster};
use crate::telemetry::metrics;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Close;
use tofu_relay_store::fleet::{self, LONGEST_GAP, Lease, NodeReport, Renewal};
use tofu_relay_store::{StoreError, Timestamp};
use tokio::task::JoinHandle;
use tokio::time::sleep;

/// Nobody watches the lease of a node on the embedded store, and each renewal is a write to disk.
const LONE_RENEWAL_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// How long a node must have had the store before it takes another for dead: time for the others to regain it too.
const STEADY_AFTER: Duration = Duration::from_secs(5);
/// A node that is this late when another starts is about to be taken for dead.
const OVERDUE_AFTER: Duration = Duration::from_secs(8);
/// Rooms are reread this often in any case, which also keeps the pins of connected Macs from expiring.
const REREAD_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Keeper {
    confirmed: Option<Timestamp>,
    steady_since: Instant,
    reread_at: Instant,
    breaks: u64,
    giving_up: Option<JoinHandle<()>>,
    links_are_broken: bool,
}

/// Enters the node in the store. If others have long been silent, it waits until they are back or dead, so that
/// nobody is introduced to their seats.
pub async fn first_lease(node: &Arc<Node>) -> Result<Keeper, StoreError> {
    let now = Instant::now();
    let breaks = node.store.engine().breaks();
    let mut keeper =
        Keeper { confirmed: None, steady_since: now, reread_at: now, breaks, giving_up: None, links_are_broken: false };
    loop {
        let lease = keeper.renew(node).await?;
        if lease.nodes.iter().all(|other| lease.now.since(other.renewed) <= OVERDUE_AFTER) {
            return Ok(keeper);
        }
        sleep(RETRY_INTERVAL).await;
    }
}

pub async fn keep_lease(node: Arc<Node>, mut keeper: Keeper) {
    loop {
        let interval = match (node.fleet.is_reachable() && keeper.giving_up.is_none(), node.fleet.alone) {
            (true, false) => RENEWAL_INTERVAL,
            (true, true) => LONE_RENEWAL_INTERVAL,
            (false, _) => RETRY_INTERVAL,
        };
        node.fleet.renewing.wait_for_turn(interval).await;
        if let Err(error) = keeper.renew(&node).await
            && std::mem::replace(&mut node.fleet.state.lock().reachable, false)
        {
            tracing::warn!(%error, "lost the store");
        }
        keeper.watch_path(&node);
        publish_health(&node);
    }
}

/// Tells the others at once that this node has stopped. If that fails, its lease runs out.
pub async fn retire(node: &Node) {
    let renewal = Renewal { retire: true, alone: node.fleet.alone, ..Renewal::default() };
    let _ = node.run(&fleet::renew_lease(&node.report(), renewal)).await;
}

impl Node {
    pub fn report(&self) -> NodeReport {
        let draining = self.fleet.state.lock().draining;
        let mut held_up: Vec<_> = self.fleet.rotating.lock().iter().copied().take(MOST_HELD_UP).collect();
        held_up.extend(self.fleet.held_up.lock().iter().take(MOST_HELD_UP - held_up.len()));
        NodeReport {
            id: self.fleet.id,
            address: self.config.listen.to_string(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            started: self.fleet.started,
            sockets: self.capacity.sockets() as u64,
            draining,
            held_up,
            renewed: self.fleet.now(),
        }
    }

    /// The live nodes, as of their last renewals.
    pub fn nodes(&self) -> Vec<NodeReport> {
        let mut nodes = self.fleet.state.lock().nodes.clone();
        nodes.retain(|node| node.id != self.fleet.id);
        nodes.push(self.report());
        nodes
    }
}

pub fn publish_health(node: &Node) {
    let ready = node.fleet.unreadiness().is_none();
    let state = node.fleet.state.lock();
    metrics().set_health(ready, state.reachable, state.hearing, state.nodes.len() as u64);
}

impl Keeper {
    async fn renew(&mut self, node: &Arc<Node>) -> Result<Lease, StoreError> {
        let (began, alone) = (Instant::now(), node.fleet.alone);
        let report = node.report_after_roll_call().await;
        let last_renewal = node.fleet.state.lock().clock.1;
        let has_had_gap = || !alone && last_renewal.elapsed() > LONGEST_GAP;
        let renewal = Renewal {
            confirmed: self.confirmed.filter(|_| !alone),
            steady: !has_had_gap() && self.steady_since.elapsed() >= STEADY_AFTER,
            alone,
            revive: self.giving_up.as_ref().is_some_and(JoinHandle::is_finished),
            retire: false,
        };
        let lease = node.run(&fleet::renew_lease(&report, renewal)).await?;

        let breaks = node.store.engine().breaks();
        let was_interrupted = has_had_gap() || !node.fleet.is_reachable() || breaks != self.breaks;
        // A loss too short to take this node's last renewal with it may have taken another's.
        let lost_data = lease.lost || lease.doubt_until > node.fleet.state.lock().doubt_until;
        let regained = self.confirmed.is_some() && (was_interrupted || lost_data);
        if regained {
            tracing::warn!(lost_data, "regained the store");
            self.steady_since = Instant::now();
        }
        // The loss may be so recent that the others are still putting rooms back.
        let starts_in_doubt = self.confirmed.is_none() && !alone && lease.doubt_until > lease.now;
        // After an outage, a missing node may only be slower to come back.
        let is_complete = self.confirmed.is_none() || self.steady_since.elapsed() >= STEADY_AFTER;
        (self.confirmed, self.breaks) = (Some(lease.now), breaks);
        self.record(node, &lease, regained || starts_in_doubt, is_complete);
        node.fleet.renewing.finish(began);

        if regained || self.reread_at.elapsed() >= REREAD_INTERVAL {
            self.reread_at = Instant::now();
            node.ledger.recheck_all();
            node.shards.broadcast(|| Command::CatchUp);
        }
        if !lease.dead {
            self.giving_up = None;
        } else if self.giving_up.is_none() {
            tracing::warn!("the other nodes took this one for dead; giving up its seats");
            node.shards.broadcast(|| Command::BreakLinks);
            let node = node.clone();
            let give_up = async move { node.shards.vacate(Close::SeatLost, Duration::ZERO).await };
            self.giving_up = Some(tokio::spawn(give_up));
        }
        Ok(lease)
    }

    fn record(&self, node: &Node, lease: &Lease, turns_wary: bool, is_complete: bool) {
        let mut state = node.fleet.state.lock();
        let mut live: Vec<_> = lease.nodes.iter().map(|node| node.id).chain([node.fleet.id]).collect();
        if node.fleet.alone {
            state.roster.complete_at = Timestamp::MAX;
        } else if is_complete {
            state.roster.complete_at = lease.now;
        } else {
            live.extend(&state.roster.live);
        }
        live.sort_unstable();
        live.dedup();
        state.roster = Roster { live, ..state.roster };
        if turns_wary {
            state.wary_until = Instant::now() + WARY_FOR;
        }
        (state.reachable, state.dead, state.doubt_until) = (true, lease.dead, lease.doubt_until);
        (state.clock, state.nodes) = ((lease.now, Instant::now()), lease.nodes.clone());
        node.shards.broadcast(|| Command::Roster(state.roster.clone()));
    }

    /// Links notice an outage only while they have data to send. This closes the idle ones too.
    fn watch_path(&mut self, node: &Node) {
        let is_down = node.fleet.state.lock().heard_at.elapsed() >= PATH_PATIENCE;
        if is_down && !self.links_are_broken {
            node.shards.broadcast(|| Command::BreakLinks);
        }
        self.links_are_broken = is_down;
    }
}
