//! Reads rooms and refusals without changing them, and finds the rooms and accounts that a store holds.

use crate::{AccountId, Call, RoomState, Store, StoreError, Timestamp, keys};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::str::FromStr;
use tofu_relay_protocol::{Role, RoomId};

/// A refusal by the room's own rules.
#[derive(Debug, Clone, Deserialize)]
pub struct RoomRefusal {
    /// The seat that was asked for.
    pub role: Role,
    /// An [`Outcome`](crate::rooms::Outcome) in snake case, or `unwanted_phone`.
    pub reason: String,
    /// `None` for a guest.
    pub account: Option<AccountId>,
    /// By the store's clock.
    pub at: Timestamp,
}

/// A refusal that never reached the room.
#[derive(Debug, Clone, Deserialize)]
pub struct AccountRefusal {
    /// The room that was asked for.
    pub room: RoomId,
    /// As given to [`note_refusal`](crate::accounts::note_refusal).
    pub reason: String,
    /// By the store's clock.
    pub at: Timestamp,
}

/// Replies `None` for an unknown id. An erased room leaves a tombstone for an hour: a state without a room.
pub fn room(id: &RoomId) -> Call<Option<RoomState>> {
    record(keys::room(id))
}

/// The room's last refusal, which is kept for a week.
pub fn room_refusal(id: &RoomId) -> Call<Option<RoomRefusal>> {
    record(keys::room_refusal(id))
}

/// A secret and a key that have had their `AUTH_FAILED`.
#[derive(Deserialize)]
pub(crate) struct Attempt {
    pub id: String,
}

pub(crate) fn owner_attempts(id: &RoomId) -> Call<Option<Vec<Attempt>>> {
    record(keys::room_owner_attempts(id))
}

/// When each kind of trouble was last seen in the room, by its reason.
pub fn room_warnings(id: &RoomId) -> Call<Option<BTreeMap<String, Timestamp>>> {
    record(keys::room_warnings(id))
}

/// The account's last refusal, which is kept for a week.
pub fn account_refusal(id: AccountId) -> Call<Option<AccountRefusal>> {
    record(keys::account_refusal(id))
}

pub(crate) fn record<T: DeserializeOwned>(key: String) -> Call<Option<T>> {
    Call::new(script!("read_record"), vec![key], args!())
}

impl Store {
    /// Some ids of the records under `prefix`, tombstones too, and the cursor for more. An id may come twice.
    pub(crate) async fn scan<Id: FromStr>(
        &self,
        prefix: &str,
        cursor: Option<&str>,
    ) -> Result<(Vec<Id>, Option<String>), StoreError> {
        let (names, next) = self.engine().scan(prefix, cursor).await?;
        let id_in = |name: &String| name.strip_prefix(prefix)?.strip_suffix('}')?.parse().ok();
        Ok((names.iter().filter_map(id_in).collect(), next))
    }
}
