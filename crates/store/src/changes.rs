//! The change logs, from which a node learns of a change whose notice it may never get.
//!
//! An entry is written before its change, and read only once that change has run or never will. So it holds good if the
//! writer dies in between, or never hears whether its call ran. Every node reads the log of accounts, and its own of rooms.

use crate::{AccountId, Call, NodeId, Timestamp, keys};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tofu_relay_protocol::RoomId;

/// How old an entry is when nodes may read it.
pub const DELAY: Duration = Duration::from_secs(10);
/// From each log.
const PAGE: usize = 1000;

/// What may have changed.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    /// Its keys, its limits or the rooms in its quota.
    Account(AccountId),
    /// A socket may have lost its seat there.
    Room(RoomId),
}

/// The reply to [`read`].
#[derive(Debug, Clone, Deserialize)]
pub struct Page {
    /// One may come twice.
    pub subjects: Vec<Subject>,
    /// The logs have been read up to this time, which is the next call's `after`.
    pub last: Timestamp,
    /// More can be read at once.
    pub has_more: bool,
}

/// Has every node look at the account again.
pub fn log_account(id: AccountId) -> Call<()> {
    log(vec![keys::account_changes()], Subject::Account(id))
}

/// Has these nodes look at the room again.
pub fn log_room(id: &RoomId, nodes: &[NodeId]) -> Call<()> {
    log(nodes.iter().copied().map(keys::room_changes).collect(), Subject::Room(id.clone()))
}

fn log(logs: Vec<String>, subject: Subject) -> Call<()> {
    Call::new(script!("log_change", may_sync_later: true), logs, args!(subject))
}

/// What was logged for this node after that time, and at least [`DELAY`] ago.
pub fn read(node: NodeId, after: Timestamp) -> Call<Page> {
    let args = args!(after, delay: DELAY.as_micros() as u64, limit: PAGE);
    Call::new(script!("read_changes"), vec![keys::account_changes(), keys::room_changes(node)], args)
}
