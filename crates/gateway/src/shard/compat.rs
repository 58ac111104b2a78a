//! Works beside nodes that speak version 1 of the messages between nodes. `lib/compat.lua` is the scripts' part.
//!
//! Such a node acknowledges nothing. Its notices come from scripts. In place of a barrier, each renewal of its lease
//! names the Mac sockets where a rotation may be pending, and it expects the same of every other node.

use super::mailbox::{Command, Shards};
use crate::cluster::Cluster;
use crate::store::MeasuredStore;
use crate::switchboard::message::{Body, Change, Message, NoticeId};
use std::collections::BTreeSet;
use std::time::Duration;
use tofu_relay_store::notice::{AccountNotice, Notice, RoomNotice};
use tofu_relay_store::{NodeId, SocketId};
use tokio::time::{sleep, timeout};

/// A lease names at most this many sockets. A full list stands for all of the node's sockets.
const MOST_HELD_UP: usize = 512;
/// How long a renewal waits for the shards. A busy one must not make its node look dead.
const SHARD_TIMEOUT: Duration = Duration::from_millis(100);
/// How long the Mac's node has to renew without naming its socket.
const RENEWALS_TIMEOUT: Duration = Duration::from_millis(2500);
const RENEWALS_POLL: Duration = Duration::from_millis(30);

/// Takes a notice from a script, or another node's request for a renewal.
pub(super) fn receive(bytes: &[u8], cluster: &Cluster, shards: &Shards) {
    let change = match Notice::read(bytes) {
        Some(Notice::Room(notice)) => {
            let RoomNotice { id, trace, state } = *notice;
            Change::Room { id, state: Box::new(state), trace }
        }
        Some(Notice::Account(AccountNotice { account, deleted })) => Change::Account { id: account, deleted },
        Some(Notice::RenewNow) => return cluster.renewals.ask(),
        None => return tracing::debug!("ignored a message of an unknown kind"),
    };
    shards.route(Message { from: NodeId::NOBODY, body: Body::Notice(NoticeId::default(), change) });
}

/// The sockets to name in this node's next renewal. There are none unless a node of version 1 is alive.
pub async fn held_up_sockets(cluster: &Cluster, shards: &Shards) -> Vec<SocketId> {
    if cluster.nodes().iter().all(|node| node.id.acknowledges()) {
        return Vec::new();
    }
    match timeout(SHARD_TIMEOUT, shards.ask_all(Command::ListHeldUp)).await {
        Ok(lists) => lists.into_iter().flatten().take(MOST_HELD_UP).collect(),
        Err(_) => vec![SocketId(0); MOST_HELD_UP],
    }
}

/// Whether the store is steady, and the Mac's node has since gone for good or renewed without naming its socket.
pub(super) async fn has_no_pending_rotation(
    cluster: &Cluster,
    store: &MeasuredStore,
    node: NodeId,
    mac: SocketId,
) -> bool {
    let verdict = async {
        let mut renewals = BTreeSet::new();
        while cluster.has_steady_store().await {
            let Some(report) = cluster.nodes().into_iter().find(|report| report.id == node) else {
                return !cluster.may_return(node);
            };
            if renewals.insert(report.renewed) {
                // The first report may be older than the question, and the second already on its way.
                if renewals.len() > 2 && report.held_up.len() < MOST_HELD_UP && !report.held_up.contains(&mac) {
                    return true;
                }
                store.engine().publish(&node.inbox(), Notice::RENEW_NOW.to_vec());
            }
            sleep(RENEWALS_POLL).await;
        }
        false
    };
    timeout(RENEWALS_TIMEOUT, verdict).await.unwrap_or(false)
}
