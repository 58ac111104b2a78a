//! The indexes by which the operator lists all rooms, and finds an account by its name or email.
//!
//! An index has another hash tag than the records, so it is updated in a second call. An entry is therefore only a hint,
//! which its reader checks against the record. An entry that may be missing makes the indexes incomplete, and an
//! incomplete index is rebuilt before it is read.

mod entries;
mod rebuild;

pub use entries::{Change, NO_EMAIL, invalidate, is_called, list_account, remove_erased};
pub use rebuild::keep_complete;

use crate::paging::page;
use crate::{AccountId, Store, StoreError, keys};
use rebuild::Index;
use tofu_relay_protocol::RoomId;

/// Up to `limit` ids, in order, from just after `after`. Some may be of rooms that are gone.
pub async fn rooms(store: &Store, after: Option<&RoomId>, limit: usize) -> Result<Vec<RoomId>, StoreError> {
    rebuild::unless_complete(store, Index::Rooms, after.is_some()).await?;
    store.run(&page(keys::room_index(), "", after, limit)).await
}

/// Like [`rooms`], for the accounts that may have this name or email. [`is_called`] says which of them do.
pub async fn accounts_called(
    store: &Store,
    text: &str,
    after: Option<AccountId>,
    limit: usize,
) -> Result<Vec<AccountId>, StoreError> {
    rebuild::unless_complete(store, Index::Names, after.is_some()).await?;
    store.run(&page(keys::name_index(), &(entries::digest(text) + ":"), after.as_ref(), limit)).await
}
