//! Merges records into a store that may be in use. Importing them again changes nothing.

use super::{AccountRecord, RECORDS_AT_ONCE, Record, RoomRecord};
use crate::accounts::Account;
use crate::identities::{self, Identity};
use crate::{AccountId, Call, NodeId, Store, StoreError, accounts, index, keys, membership, quota, rooms};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Records to import. An account goes in an earlier batch than its rooms.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    /// Merged concurrently, so none may depend on another.
    pub records: Vec<Record>,
    /// In a conflict, the record wins.
    #[serde(default)]
    pub overwrite: bool,
    /// Only says what would happen.
    #[serde(default)]
    pub dry_run: bool,
}

/// What importing one record did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(tag = "effect", content = "conflict", rename_all = "snake_case")]
pub enum Effect {
    /// The store did not have it.
    Added,
    /// The store had it, and took what was newer in the record.
    Updated,
    /// The store had all of it, or something newer.
    Unchanged,
    /// It was in conflict, and won because of `overwrite`.
    Overwritten,
    /// The pin has outlived its 180 days.
    Expired,
    /// The account, or the room's owner, has been deleted in this store.
    StaysDeleted,
    /// The store's version was kept.
    Conflict(Conflict),
}

/// Why a record cannot be merged with what the store has under its id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Conflict {
    /// The room is pinned to another key.
    OtherKey,
    /// The room belongs to another account.
    OtherOwner,
    /// An unrelated account has this id.
    OtherAccount,
    /// The account is live in the store.
    DeletedInBackup,
    /// The same account has another name, email, tier or grant, or lacks the record's suspension or one of its
    /// identities; or another account has such an identity. Its keys are merged all the same.
    Details,
}

/// The records must have passed [`Record::check`]. Gives each record's effect, in order.
pub async fn import(store: &Store, batch: &Batch) -> Result<Vec<Effect>, StoreError> {
    let merges = Vec::from_iter(batch.records.iter().map(|record| merge(store, record, batch)));
    let effects: Result<Vec<_>, _> = stream::iter(merges).buffered(RECORDS_AT_ONCE).try_collect().await;
    // The importer may be no node, which cannot wait for acknowledgements. Nobody holds what was only just added.
    if !batch.dry_run && !effects.as_ref().is_ok_and(|all| all.iter().all(|effect| *effect == Effect::Added)) {
        store.run(&membership::request_reread()).await?;
    }
    effects
}

/// Ends the grace period after data loss, in which an unknown key gets 503.
pub fn end_grace_period() -> Call<()> {
    Call::new(script!("end_grace_period"), vec![keys::leases()], args!())
}

async fn merge(store: &Store, record: &Record, batch: &Batch) -> Result<Effect, StoreError> {
    match record {
        Record::Account(account) => merge_with_identities(store, account, batch).await,
        Record::Room(room) => merge_room(store, room, batch).await,
    }
}

/// An identity that another account has is a conflict, and stays there even with `overwrite`: moving it would hand this
/// account to someone whom the operator has since unlinked, or suspended.
async fn merge_with_identities(store: &Store, record: &AccountRecord, batch: &Batch) -> Result<Effect, StoreError> {
    let mut free = Vec::new();
    for identity in &record.identities {
        if identities::find(store, identity).await?.is_none_or(|(holder, _)| holder == record.id) {
            free.push(identity.clone());
        }
    }
    let effect = merge_account(store, record, &free, batch).await?;
    if matches!(effect, Effect::StaysDeleted | Effect::Conflict(Conflict::OtherAccount | Conflict::DeletedInBackup)) {
        return Ok(effect);
    } else if !batch.dry_run
        && !free.is_empty()
        && let Some(merged) = store.run(&accounts::read(record.id)).await?
    {
        identities::point_all(store, record.id, &merged.identities).await?;
    }
    Ok(if free == record.identities { effect } else { Effect::Conflict(Conflict::Details) })
}

async fn merge_account(
    store: &Store,
    record: &AccountRecord,
    identities: &[Identity],
    batch: &Batch,
) -> Result<Effect, StoreError> {
    let (&Batch { overwrite, dry_run, .. }, AccountRecord { id, history, credentials, labels, barred, .. }) =
        (batch, record);
    let names = vec![keys::account(*id), keys::credentials(*id), keys::usage_history(*id)];
    let account = Account { identities: identities.to_vec(), ..record.to_account() };
    let args = args!(account, history, credentials, labels, overwrite, dry_run);
    let merge = Call::new(script!("import_account"), names, args);
    if dry_run {
        return store.run(&merge).await;
    }

    index::add_account(store, *id, &record.name, record.email.as_deref()).await?;
    let effect = store.run(&merge).await?;
    if record.deleted && !matches!(effect, Effect::Conflict(_)) {
        store.run(&index::remove_names(*id, &account.name, account.email.as_deref())).await?;
        identities::point_barred(store, *id, barred).await?;
        for room in store.run(&quota::all_rooms(*id)).await? {
            store.run(&rooms::forget(&room, Some(*id), false, &rooms::Caller::OUTSIDER)).await?;
            index::remove_room(store, &room, Some(*id)).await?;
        }
    }
    Ok(effect)
}

async fn merge_room(store: &Store, record: &RoomRecord, batch: &Batch) -> Result<Effect, StoreError> {
    #[derive(Deserialize)]
    struct Merged {
        #[serde(flatten)]
        effect: Effect,
        former_owner: Option<AccountId>,
    }

    let (&Batch { overwrite, dry_run, .. }, id) = (batch, &record.id);
    if let Some(owner) = record.owner
        && store.run(&accounts::read(owner)).await?.is_some_and(|account| account.deleted)
    {
        return Ok(Effect::StaysDeleted);
    }
    let args = args!(room: record.to_room(), refused: record.refused, overwrite, dry_run, node: NodeId::NOBODY, known_version: 0);
    let merge = Call::new(script!("import_room"), rooms::long_lived_keys(id), args);
    if !dry_run {
        store.run(&index::add_room(id)).await?;
    }
    let Merged { effect, former_owner } = store.run(&merge).await?;
    if dry_run || matches!(effect, Effect::Expired | Effect::Conflict(_)) {
        return Ok(effect);
    }

    if let Some(former_owner) = former_owner.filter(|former| Some(*former) != record.owner) {
        store.run(&quota::unlist(former_owner, id)).await?;
    }
    if let Some(owner) = record.owner {
        store.run(&quota::list(owner, id, record.last_used.or(Some(record.seen)))).await?;
    }
    Ok(effect)
}
