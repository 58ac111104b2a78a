//! Walks a store that may be in use, and reads its records.

use super::{AccountRecord, RECORDS_AT_ONCE, Record, RoomRecord};
use crate::families::{self, Kind};
use crate::{AccountId, Call, Store, StoreError, accounts, inspect, keys, quota};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::RoomId;
use utoipa::ToSchema;

/// One step of an export. A page may be empty, and a record may come twice.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = ExportPage)]
pub struct Page {
    /// All pages of rooms come before the first of accounts.
    pub records: Vec<Record>,
    /// The cursor for the next page, unless this is the last.
    pub next: Option<String>,
}

/// Why a page was not exported.
#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error(
        "the store has lost data lately, so this export could lack accounts and rooms: import your last backup first, \
         or export what is left to a new file with --after-loss"
    )]
    /// The grace period after data loss is running.
    DataLost,
    /// The store failed, or the cursor is not one of its own.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Refuses a store that has lost data, unless `after_loss`: what is left must not pass for a good backup.
pub async fn export(store: &Store, cursor: Option<&str>, after_loss: bool) -> Result<Page, ExportError> {
    let page = read_page(store, cursor).await?;
    // After each page, since the loss may come in the middle of an export.
    if !after_loss && store.run(&is_in_grace_period()).await? {
        return Err(ExportError::DataLost);
    }
    Ok(page)
}

fn is_in_grace_period() -> Call<bool> {
    Call::new(script!("read_grace_period"), vec![keys::leases()], args!())
}

/// Rooms come before accounts, so that no room is exported whose owner is too new to be.
async fn read_page(store: &Store, cursor: Option<&str>) -> Result<Page, StoreError> {
    let cursor = cursor.unwrap_or("rooms");
    let (stage, position) = cursor.split_once(':').map_or((cursor, None), |(stage, rest)| (stage, Some(rest)));
    match stage {
        "rooms" => {
            let (ids, next) = store.scan(keys::ROOM_PREFIX, position).await?;
            let next = next.map_or("accounts".to_owned(), |next| format!("rooms:{next}"));
            Ok(Page { records: gather(ids.into_iter().map(|id| room(store, id))).await?, next: Some(next) })
        }
        "accounts" => {
            let (ids, next) = store.scan(keys::ACCOUNT_PREFIX, position).await?;
            let next = next.map(|next| format!("accounts:{next}"));
            Ok(Page { records: gather(ids.into_iter().map(|id| account(store, id))).await?, next })
        }
        _ => Err(StoreError::Setup("this cursor is not from an export; start again without one".into())),
    }
}

async fn gather(
    reads: impl Iterator<Item = impl Future<Output = Result<Option<Record>, StoreError>>>,
) -> Result<Vec<Record>, StoreError> {
    let found: Vec<_> = stream::iter(reads).buffered(RECORDS_AT_ONCE).try_collect().await?;
    Ok(found.into_iter().flatten().collect())
}

async fn room(store: &Store, id: RoomId) -> Result<Option<Record>, StoreError> {
    let Some(room) = store.run(&inspect::room(&id)).await?.and_then(|state| state.room) else { return Ok(None) };
    let last_used = match room.owner {
        Some(owner) => store.run(&quota::last_used(owner, &id)).await?,
        None => None,
    };
    let parked = room.parking.iter().flat_map(|parking| &parking.entries).map(|entry| entry.attempt.clone());
    let attempts = store.run(&inspect::owner_attempts(&id)).await?.into_iter().flatten().map(|attempt| attempt.id);
    let refused = parked.chain(attempts).collect();
    Ok(Some(Record::Room(RoomRecord::new(id, room, last_used, refused))))
}

async fn account(store: &Store, id: AccountId) -> Result<Option<Record>, StoreError> {
    let Some(account) = store.run(&accounts::read(id)).await? else { return Ok(None) };
    let mut history = store.run(&accounts::history(id)).await?;
    history.sort_by_key(|usage| usage.window);
    let mut credentials = store.run(&families::credentials(id)).await?;
    // A code must work only once, and could otherwise be spent in both stores.
    credentials.retain(|credential| credential.kind != Kind::Code);
    credentials.sort_by_key(|credential| (credential.created, credential.digest));
    Ok(Some(Record::Account(AccountRecord::new(id, account, history, credentials))))
}
