//! The indexes by which all rooms are listed, and accounts are sorted by name, and found by their name or email.
//!
//! An index has another hash tag than the records, so it takes a call of its own. An entry is written before its
//! record, and is only a hint, which its reader checks against the record. The [`sweep`](crate::sweep) mends the rest.

use crate::history::{self, Of, Recorded};
use crate::{AccountId, Call, Store, StoreError, inspect, keys, quota, rooms};
use icu_normalizer::DecomposingNormalizerBorrowed;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tofu_relay_protocol::{Digest, RoomId};

/// What the accounts without an email are found by. No name is empty.
pub const NO_EMAIL: &str = "";
/// No digest begins so.
const ORDER_PREFIX: &str = "order/";
/// How much of a name decides its place.
const ORDER_BYTES: usize = 32;

/// Up to `limit` ids, in order, from just after `after`. Some may be of rooms that are gone.
pub fn rooms(after: Option<&RoomId>, limit: usize) -> Call<Vec<RoomId>> {
    page(keys::room_index(), "", after, limit)
}

/// Like [`rooms`], for all accounts, deleted ones too.
pub fn accounts(after: Option<AccountId>, limit: usize) -> Call<Vec<AccountId>> {
    page(keys::account_index(), "", after.as_ref(), limit)
}

/// Like [`rooms`], for the accounts that may have this name or email. Their records say which of them do.
pub fn accounts_called(text: &str, after: Option<AccountId>, limit: usize) -> Call<Vec<AccountId>> {
    page(keys::name_index(), &name_prefix(text), after.as_ref(), limit)
}

/// Like [`accounts_called`], for deleted accounts. [`former_name`] says which of them were called so.
pub fn deleted_accounts_called(text: &str, limit: usize) -> Call<Vec<AccountId>> {
    page(keys::name_index(), &deleted_prefix(text), None, limit)
}

/// Like [`rooms`], for the [`place`]s of live accounts. An account's record says which one is its own.
pub fn accounts_by_name(after: Option<&String>, limit: usize) -> Call<Vec<String>> {
    page(keys::name_index(), ORDER_PREFIX, after, limit)
}

/// Text that sorts as the name does, without regard to case and accents.
pub fn place(id: AccountId, name: &str) -> String {
    let mut letters = DecomposingNormalizerBorrowed::new_nfkd().normalize(name.trim()).to_lowercase();
    letters.retain(|letter| !('\u{300}'..='\u{36f}').contains(&letter));
    // The slash sorts before every digit, so a name comes before the longer ones that begin with it.
    format!("{}/{id}", hex::encode(&letters.as_bytes()[..letters.len().min(ORDER_BYTES)]))
}

/// The account that a [`place`], or any other entry for a name, is of.
pub fn account_in(entry: &str) -> Option<AccountId> {
    entry.rsplit([':', '/']).next()?.parse().ok()
}

/// The entry of a deleted account's history that says who it was.
pub async fn former_name(store: &Store, id: AccountId) -> Result<Option<Recorded>, StoreError> {
    Ok(store.run(&history::read(&Of::Account(id), None)).await?.into_iter().find(|entry| entry.name.is_some()))
}

/// Comes before a deletion that leaves the account's name in its history.
pub fn add_deleted_account(id: AccountId, name: &str, email: Option<&str>) -> Call<()> {
    add(keys::name_index(), &deleted_entries(id, name, email))
}

/// Follows the erasure of that history.
pub fn remove_deleted_account(id: AccountId, name: &str, email: Option<&str>) -> Call<()> {
    remove(keys::name_index(), &deleted_entries(id, name, email))
}

/// Comes before a call that may pin the room.
pub fn add_room(id: &RoomId) -> Call<()> {
    add(keys::room_index(), &[id])
}

/// Comes before a call that gives the account this name and email.
pub async fn add_account(store: &Store, id: AccountId, name: &str, email: Option<&str>) -> Result<(), StoreError> {
    store.run(&add(keys::account_index(), &[id])).await?;
    store.run(&add(keys::name_index(), &name_entries(id, name, email))).await
}

/// Follows the account's deletion.
pub fn remove_names(id: AccountId, name: &str, email: Option<&str>) -> Call<()> {
    remove(keys::name_index(), &name_entries(id, name, email))
}

/// Takes an erased room out of the index, and off its owner's list.
pub async fn remove_room(store: &Store, id: &RoomId, owner: Option<AccountId>) -> Result<(), StoreError> {
    let mut places = 0;
    if let Some(owner) = owner {
        (places, _) = store.run(&quota::count(owner)).await?;
        store.run(&quota::unlist(owner, id)).await?;
    }
    store.run(&remove(keys::room_index(), &[id])).await?;
    // Its Mac may have pinned it again in the meantime. It gets its place back, unless another room has taken it.
    if let Some(owner) = relist_room(store, id).await?.filter(|now| Some(*now) == owner) {
        store.run(&quota::claim(owner, id, places as u32)).await?;
    }
    Ok(())
}

/// Puts a pinned room in the index and on its owner's list, and names that owner. It erases a deleted account's room.
pub(crate) async fn relist_room(store: &Store, id: &RoomId) -> Result<Option<AccountId>, StoreError> {
    let Some(room) = store.run(&inspect::room(id)).await?.and_then(|state| state.room) else { return Ok(None) };
    if let Some(owner) = room.owner
        && !store.run(&quota::list(owner, id, None)).await?
    {
        return store.run(&rooms::forget(id, Some(owner), false, &rooms::Caller::OUTSIDER)).await.map(|_| None);
    }
    store.run(&add_room(id)).await.map(|()| room.owner)
}

/// `DIGEST:ID` for each, and the account's place. A digest has one length, and no character that could end it early.
pub(crate) fn name_entries(id: AccountId, name: &str, email: Option<&str>) -> Vec<String> {
    let found_by = [name, email.unwrap_or(NO_EMAIL)].map(|text| format!("{}{id}", name_prefix(text)));
    found_by.into_iter().chain([format!("{ORDER_PREFIX}{}", place(id, name))]).collect()
}

pub(crate) fn deleted_entries(id: AccountId, name: &str, email: Option<&str>) -> Vec<String> {
    email.into_iter().chain([name]).map(|text| format!("{}{id}", deleted_prefix(text))).collect()
}

fn deleted_prefix(text: &str) -> String {
    format!("gone/{}", name_prefix(text))
}

fn name_prefix(text: &str) -> String {
    hex::encode(&Digest::of(text.to_lowercase().as_bytes()).as_bytes()[..8]) + ":"
}

pub(crate) fn add(index: String, entries: &[impl Serialize]) -> Call<()> {
    Call::new(script!("add_entries"), vec![index], args!(entries))
}

pub(crate) fn remove(index: String, entries: &[impl Serialize]) -> Call<()> {
    Call::new(script!("remove_entries"), vec![index], args!(entries))
}

/// Up to `limit` of the entries that begin with `prefix`, without it, from just after `after`.
pub(crate) fn page<Entry>(index: String, prefix: &str, after: Option<&Entry>, limit: usize) -> Call<Vec<Entry>>
where
    Entry: Serialize + DeserializeOwned,
{
    Call::new(script!("list_ids"), vec![index], args!(prefix, after, limit))
}
