//! The name of every key in the store. The part in braces is the hash tag: no script touches two.
//! `fleet` is the tag of all that is about no one room or account.

use crate::{AccountId, NodeId};
use std::str::FromStr;
use tofu_relay_protocol::{Digest, RoomId};

/// What the names of all rooms' keys, of all accounts' keys and of all histories begin with.
pub(crate) const ROOM_PREFIX: &str = "tr:room:{";
pub(crate) const ACCOUNT_PREFIX: &str = "tr:account:{";
pub(crate) const HISTORY_PREFIX: &str = "tr:history:";

/// `None` unless `key` is that of a room's or an account's own record.
pub(crate) fn id_in<Id: FromStr>(key: &str, prefix: &str) -> Option<Id> {
    key.strip_prefix(prefix)?.strip_suffix('}')?.parse().ok()
}

pub(crate) fn format() -> String {
    "tr:{fleet}:format".to_owned()
}

pub(crate) fn leases() -> String {
    "tr:{fleet}:nodes".to_owned()
}

pub(crate) fn endings() -> String {
    "tr:{fleet}:endings".to_owned()
}

pub(crate) fn account_changes() -> String {
    "tr:{fleet}:changes".to_owned()
}

pub(crate) fn room_changes(node: NodeId) -> String {
    format!("tr:{{fleet}}:changes:{node}")
}

pub(crate) fn account_index() -> String {
    "tr:{fleet}:accounts".to_owned()
}

pub(crate) fn room_index() -> String {
    "tr:{fleet}:rooms".to_owned()
}

pub(crate) fn name_index() -> String {
    "tr:{fleet}:names".to_owned()
}

/// Only in a store that has never been swept.
pub(crate) fn name_digests() -> String {
    "tr:{fleet}:digests".to_owned()
}

/// A canary key, which shows whether one primary of a cluster has lost data.
pub(crate) fn canary(tag: &str, node: NodeId) -> String {
    format!("tr:mark:{{{tag}}}:{node}")
}

pub(crate) fn room(id: &RoomId) -> String {
    format!("tr:room:{{{id}}}")
}

pub(crate) fn room_history(id: &RoomId) -> String {
    format!("{HISTORY_PREFIX}room:{{{id}}}")
}

/// The secrets and keys that were refused to the room's owner.
pub(crate) fn room_owner_attempts(id: &RoomId) -> String {
    format!("tr:room:{{{id}}}:attempts:owner")
}

/// The same for one other account, or for all guests.
pub(crate) fn room_attempts(id: &RoomId, account: Option<AccountId>) -> String {
    format!("tr:room:{{{id}}}:attempts:{}", account.map_or("guests".to_owned(), |account| account.to_string()))
}

pub(crate) fn account(id: AccountId) -> String {
    format!("tr:account:{{{id}}}")
}

pub(crate) fn credentials(id: AccountId) -> String {
    format!("tr:account:{{{id}}}:credentials")
}

pub(crate) fn account_rooms(id: AccountId) -> String {
    format!("tr:account:{{{id}}}:rooms")
}

pub(crate) fn account_history(id: AccountId) -> String {
    format!("{HISTORY_PREFIX}account:{{{id}}}")
}

pub(crate) fn usage_history(id: AccountId) -> String {
    format!("tr:account:{{{id}}}:usage")
}

pub(crate) fn last_batch(id: AccountId, node: NodeId) -> String {
    format!("tr:account:{{{id}}}:batch:{node}")
}

/// The id of the account that an identity signs in to, or of the deleted one that bars an identity or an address.
pub(crate) fn identity(digest: Digest) -> String {
    format!("tr:identity:{{{}}}", digest.to_hex())
}

pub(crate) fn spent_token(digest: Digest) -> String {
    format!("tr:spent:{{{}}}", digest.to_hex())
}
