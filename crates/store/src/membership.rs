//! The calls by which nodes know of each other.

use crate::{Call, FORMAT, NodeId, Timestamp, keys};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A longer time between two renewals counts as an outage, whatever caused it.
pub const LONGEST_GAP: Duration = Duration::from_millis(2500);

/// What a node says of itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeReport {
    /// New at each start.
    pub id: NodeId,
    /// Where it listens for clients. Only shown to the operator.
    pub address: String,
    /// Its version of tofu-relay.
    pub release: String,
    /// The version of the messages between nodes that it speaks.
    #[serde(default)]
    pub protocol: u8,
    /// A digest of the names of its tiers.
    #[serde(default)]
    pub tiers: u32,
    /// When this run began.
    pub started: Timestamp,
    /// How many client sockets it has open.
    pub sockets: u64,
    /// It is shutting down, and takes no new sockets.
    pub draining: bool,
    /// It has rooms left to reread, which the store may have lost.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rereading: bool,
    /// When it last renewed its lease. Set by the store.
    #[serde(default)]
    pub renewed: Timestamp,
}

/// What a node knows of itself when it renews its lease.
#[derive(Debug, Clone, Copy, Default)]
pub struct Renewal {
    /// The time of the last renewal that the store acknowledged. A store that does not have it has lost data.
    pub confirmed: Option<Timestamp>,
    /// The node has had the store long enough to expire other nodes' leases.
    pub steady: bool,
    /// No other node can share this store.
    pub alone: bool,
    /// The node was taken for dead, and has given up its seats since.
    pub revive: bool,
    /// The node is stopping.
    pub retire: bool,
    /// A connection broke just after the node had stored a rotation. That counts as the store's going back in time.
    pub may_lack_rotation: bool,
}

/// The store's reply to a renewal.
#[derive(Debug, Clone, Deserialize)]
pub struct Lease {
    /// The store's clock.
    pub now: Timestamp,
    /// The others took this node for dead.
    pub dead: bool,
    /// The store was emptied or rolled back since the last renewal.
    pub lost: bool,
    /// The end of the grace period after data loss. Until then, an unknown key may be a good one that was lost.
    pub grace_until: Timestamp,
    /// When a loss of data was last noticed.
    #[serde(default)]
    pub lost_at: Timestamp,
    /// The nodes not known to be dead.
    pub nodes: Vec<NodeReport>,
    /// The time of the renewal that the store now has, and the next one's [`confirmed`](Renewal::confirmed).
    pub renewed: Timestamp,
    /// The time of the latest [`request_reread`].
    pub reread_requested: Option<Timestamp>,
    /// The indexes are to be swept, by the first node that claims that.
    pub is_sweep_due: bool,
}

/// Keeps the node alive for 8 s, expires the leases that ran out, and detects data loss.
/// It writes nothing if the last renewal is under half a second old, or if the node is alone and listed.
pub fn renew_lease(report: &NodeReport, renewal: Renewal) -> Call<Lease> {
    let Renewal { confirmed, steady, alone, revive, retire, may_lack_rotation } = renewal;
    let (longest_gap, may_only_look) = (LONGEST_GAP.as_micros() as u64, !retire && !may_lack_rotation);
    let args = args!(report, confirmed, steady, alone, revive, retire, may_only_look, longest_gap, format: FORMAT);
    let args = args.with("may_lack_rotation", &may_lack_rotation);
    Call::new(script!("renew_lease"), vec![keys::leases(), keys::format()], args)
}

/// How a store lost data. The greater value is the graver loss.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Loss {
    /// Rolled back, as by a failover: recent writes are gone. The grace period is ten minutes.
    RolledBack,
    /// Everything is gone. The grace period is a day.
    Emptied,
}

/// The reply to renewing a canary key.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Canary {
    /// The canary's new value, and the next renewal's `confirmed`.
    pub at: Timestamp,
    /// `None` if the primary still had the value that it confirmed last.
    pub loss: Option<Loss>,
    /// That primary's clock.
    pub now: Timestamp,
}

/// Renews the node's canary key on the primary that holds `tag`. That has lost data if it lacks the `confirmed` value.
/// With `may_only_look`, it writes nothing if the last renewal is under half a second old.
pub fn renew_canary(tag: &str, node: NodeId, confirmed: Option<Timestamp>, may_only_look: bool) -> Call<Canary> {
    let args = args!(confirmed, may_only_look);
    Call::new(script!("renew_canary"), vec![keys::canary(tag, node)], args)
}

/// Starts or extends the grace period after a canary key showed a loss. Nodes learn of it at their next renewal.
pub fn report_loss(loss: Loss) -> Call<()> {
    Call::new(script!("report_loss"), vec![keys::leases()], args!(loss))
}

/// Has every node reread its rooms and accounts at its next renewal.
pub fn request_reread() -> Call<()> {
    Call::new(script!("request_reread"), vec![keys::leases()], args!())
}

/// The reply to [`live_nodes`].
#[derive(Debug, Clone, Deserialize)]
pub struct LiveNodes {
    /// The store's clock.
    pub now: Timestamp,
    /// Those not known to be dead, even if their leases have run out.
    pub nodes: Vec<NodeReport>,
}

/// Changes nothing.
pub fn live_nodes() -> Call<LiveNodes> {
    Call::new(script!("live_nodes"), vec![keys::leases()], args!())
}
