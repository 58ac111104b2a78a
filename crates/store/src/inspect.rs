//! Reads rooms without changing them, and finds the rooms and accounts that a store holds.

use crate::{Call, RoomState, Store, StoreError, keys};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::str::FromStr;
use tofu_relay_protocol::RoomId;

/// Replies `None` for an unknown id. An erased room leaves a tombstone for an hour: a state without a room.
pub fn room(id: &RoomId) -> Call<Option<RoomState>> {
    record(keys::room(id))
}

/// A secret and a key that have had their `AUTH_FAILED`.
#[derive(Deserialize)]
pub(crate) struct Attempt {
    pub id: String,
}

pub(crate) fn owner_attempts(id: &RoomId) -> Call<Option<Vec<Attempt>>> {
    record(keys::room_owner_attempts(id))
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
        Ok((names.iter().filter_map(|name| keys::id_in(name, prefix)).collect(), next))
    }
}
