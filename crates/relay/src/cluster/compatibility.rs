//! Keeps a starting node away from live nodes that speak other messages. It only reads, so they notice nothing.

use super::lease::STEADY_AFTER;
use std::time::Duration;
use tofu_relay_store::membership::{self, NodeReport};
use tofu_relay_store::{Store, StoreError};
use tofu_relay_switchboard::PROTOCOL;
use tokio::time::sleep;

/// As in `renew_lease.lua`.
pub const LEASE: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(200);

/// Names each such node. One that has crashed is still listed, so it counts only if it renews its lease.
pub async fn incompatible_nodes(store: &Store) -> Result<Vec<String>, StoreError> {
    let mut first_look = None;
    loop {
        let mut live = store.run(&membership::live_nodes()).await?;
        live.nodes.retain(|node| node.protocol != PROTOCOL);
        let began = *first_look.get_or_insert(live.now);
        if live.nodes.iter().any(|node| node.renewed > began) {
            return Ok(live.nodes.iter().map(describe).collect());
        }
        // The store itself may only just be back.
        let is_dead = |node: &NodeReport| live.now > node.renewed + LEASE && live.now > began + STEADY_AFTER;
        if live.nodes.iter().all(is_dead) {
            return Ok(Vec::new());
        }
        sleep(POLL).await;
    }
}

pub(super) fn describe(NodeReport { id, address, release, .. }: &NodeReport) -> String {
    format!("the node {id} (release {release}, at {address})")
}
