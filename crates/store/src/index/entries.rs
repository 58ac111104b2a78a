//! Brings index entries into line with the records.
//!
//! Whoever changes a record updates its entry afterwards. Whoever removes or replaces an entry reads the record again
//! afterwards. So the entry ends up right, in whatever order the calls of several nodes run.

use crate::accounts::{self, Account};
use crate::{AccountId, Call, Store, StoreError, inspect, keys};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use tofu_relay_protocol::{Digest, RoomId};

/// What the accounts without an email are found by. No name is empty.
pub const NO_EMAIL: &str = "";
/// The most entries in one call, so that it holds up the store only briefly.
pub(super) const ENTRIES_PER_CALL: usize = 250;
const READS_AT_ONCE: usize = 32;
/// A record that changes in each of this many rounds is left to a rebuild.
const MAX_ROUNDS: usize = 4;

/// A change to records whose entries have yet to follow. Dropping it unfinished invalidates the indexes.
#[must_use]
pub struct Change<'a>(&'a Store);

impl<'a> Change<'a> {
    /// Comes before the call that changes the records, which may run even if it fails.
    pub fn begin(store: &'a Store) -> Self {
        Self(store)
    }

    /// No entry needs to change.
    pub fn finish(self) {
        mem::forget(self);
    }

    /// Indexes rooms that may have been pinned, and accounts that may have been made, renamed or deleted.
    pub async fn finish_with(self, rooms: &[RoomId], accounts: &[AccountId]) -> Result<(), StoreError> {
        add(self.0, keys::room_index(), rooms).await?;
        update_names(self.0, accounts).await?;
        self.finish();
        Ok(())
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        invalidate(self.0);
    }
}

/// Has the store told, as soon as it can be, that an entry may be missing.
pub fn invalidate(store: &Store) {
    store.indexes.has_missed_change.store(true, SeqCst);
    store.indexes.missed_change.notify_one();
}

/// Puts an account on the list of all accounts. A [`Change`] must index its name.
pub fn list_account(id: AccountId) -> Call<Vec<AccountId>> {
    set_ids(keys::account_index(), &[id], &[])
}

/// Takes those of these rooms that have no pin out of the index. If that fails, a sweep does it.
pub async fn remove_erased(store: &Store, rooms: Vec<RoomId>) {
    let store = store.clone();
    // In a task of its own, so that a client who abandons its request cannot cause a rebuild.
    let _ = tokio::spawn(async move { update_rooms(&store, &rooms).await }).await;
}

/// Whether this is the account's name or email, in upper or lower case.
pub fn is_called(account: &Account, text: &str) -> bool {
    names(account).any(|name| name.to_lowercase() == text.to_lowercase())
}

fn names(account: &Account) -> impl Iterator<Item = &String> {
    account.email.iter().chain([&account.name]).filter(|_| !account.deleted)
}

/// The index holds no name or email itself, because an earlier release deletes an account without updating it.
pub(super) fn digest(text: &str) -> String {
    hex::encode(&Digest::of(text.to_lowercase().as_bytes()).as_bytes()[..8])
}

pub(super) async fn add<Id>(store: &Store, index: String, ids: &[Id]) -> Result<(), StoreError>
where
    Id: Serialize + DeserializeOwned,
{
    for ids in ids.chunks(ENTRIES_PER_CALL) {
        store.run(&set_ids(index.clone(), ids, &[])).await?;
    }
    Ok(())
}

fn set_ids<Id: Serialize + DeserializeOwned>(index: String, present: &[Id], absent: &[Id]) -> Call<Vec<Id>> {
    Call::new(script!("index_ids", flags = "allow-oom"), vec![index], args!(present, absent))
}

pub(super) async fn update_rooms(store: &Store, ids: &[RoomId]) -> Result<(), StoreError> {
    update(store, ids, inspect::room, |found| {
        let (mut present, mut absent) = (Vec::new(), Vec::new());
        for (id, state) in found {
            if state.is_some_and(|state| state.room.is_some()) { present.push(id) } else { absent.push(id) }
        }
        set_ids(keys::room_index(), &present, &absent)
    })
    .await
}

pub(super) async fn update_names(store: &Store, ids: &[AccountId]) -> Result<(), StoreError> {
    let digests = |account: Option<Account>| {
        let lacks_email = account.iter().any(|account| account.email.is_none() && !account.deleted);
        let texts = account.iter().flat_map(names).map(String::as_str).chain(lacks_email.then_some(NO_EMAIL));
        Vec::from_iter(texts.map(digest))
    };
    let write = |found: Vec<(AccountId, _)>| {
        let accounts = Vec::from_iter(found.into_iter().map(|(id, account)| (id, digests(account))));
        let names = vec![keys::name_index(), keys::name_digests()];
        Call::new(script!("index_names", flags = "allow-oom"), names, args!(accounts))
    };
    update(store, ids, |id| accounts::read(*id), write).await
}

/// Reads records and writes their entries, and does so again for those whose entries that changed.
async fn update<Id: Clone, Record>(
    store: &Store,
    ids: &[Id],
    read: fn(&Id) -> Call<Record>,
    write: impl Fn(Vec<(Id, Record)>) -> Call<Vec<Id>>,
) -> Result<(), StoreError> {
    for ids in ids.chunks(ENTRIES_PER_CALL) {
        let (mut ids, mut change) = (ids.to_vec(), None);
        for _ in 0..MAX_ROUNDS {
            let ask = |id| async move { store.run(&read(&id)).await.map(|record| (id, record)) };
            let found = stream::iter(ids).map(ask).buffered(READS_AT_ONCE).try_collect().await?;
            change.get_or_insert_with(|| Change::begin(store));
            ids = store.run(&write(found)).await?;
            if ids.is_empty() {
                change.into_iter().for_each(Change::finish);
                break;
            }
        }
    }
    Ok(())
}
