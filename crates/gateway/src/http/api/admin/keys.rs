//! An account's keys. To the operator, a key is a whole token family: it keeps its id through every refresh.

use super::accounts::{check_name, no_such_account, read, reveal_key};
use crate::accounts::{KeyFault, rfc3339};
use crate::admin_api::{self, Key, KeyRevoked, Keys, KeysRevoked, NewKey, Open};
use crate::audit::audit;
use crate::http::api::keys::too_many_keys;
use crate::http::node::Node;
use crate::http::reply::Refusal;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use tofu_relay_store::accounts::{Account, KeyPair, KeyStatus};
use tofu_relay_store::families::{self, Credential, Kind};
use tofu_relay_store::{AccountId, FamilyId, Timestamp};

pub async fn issue(node: &Node, id: AccountId, label: Option<&str>, address: IpAddr) -> Result<NewKey, Refusal> {
    let new = KeyPair::generate(id);
    let receipt = node.store.run(&families::issue(&new, checked(label)?)).await?;
    check(receipt.status, no_such_account)?;
    if receipt.full {
        return Err(too_many_keys());
    }
    audit!("key_issued", account = %id, key_id = %new.family, %address);
    Ok(reveal_key(node, &new))
}

pub async fn list(node: &Node, id: AccountId) -> Result<Keys, Refusal> {
    let account = read(node, id).await?;
    let mut credentials = if account.deleted { Vec::new() } else { node.store.run(&families::credentials(id)).await? };
    credentials.retain(|credential| credential.kind != Kind::Code);
    credentials.sort_by_key(|credential| (credential.family, credential.created));
    let mut families = Vec::from_iter(credentials.chunk_by(|one, other| one.family == other.family));
    families.sort_by_key(|family| family[0].created);
    let mut keys = Vec::from_iter(families.into_iter().map(|family| summary(&account, family, node.cluster.now())));
    let macs = count_macs(&keys);
    keys.iter_mut().for_each(|key| key.macs = Some(macs.get(&key.key_id).copied().unwrap_or(0)));
    Ok(Keys { keys })
}

/// No label, or an empty one, takes the label away.
pub async fn set_label(
    node: &Node,
    id: AccountId,
    key_id: FamilyId,
    label: Option<&str>,
    address: IpAddr,
) -> Result<(), Refusal> {
    check(node.store.run(&families::set_label(id, key_id, checked(label)?)).await?.status, no_such_key)?;
    audit!("key_labelled", account = %id, %key_id, %address);
    Ok(())
}

pub async fn revoke(
    node: &Node,
    id: AccountId,
    key_id: FamilyId,
    with_macs: bool,
    address: IpAddr,
) -> Result<KeyRevoked, Refusal> {
    let mut revocation = node.notifier.run(&families::revoke(id, &[key_id], with_macs)).await?;
    check(revocation.status, no_such_key)?;
    revocation.ended.retain(|ended| *ended != key_id);
    audit_revocations(id, &[&[key_id], &revocation.ended[..]].concat(), address);
    node.access.record_revoked(id, &revocation.revoked).await?;
    node.access.save().await?;
    let macs_signed_in = count_macs(&list(node, id).await?.keys).remove(&key_id).or(Some(0));
    Ok(KeyRevoked { user_id: id, key_id, macs_revoked: revocation.ended.len(), macs_signed_in })
}

pub async fn revoke_all(node: &Node, id: AccountId, address: IpAddr) -> Result<KeysRevoked, Refusal> {
    let revocation = node.notifier.run(&families::revoke_all(id)).await?;
    check(revocation.status, no_such_account)?;
    audit_revocations(id, &revocation.ended, address);
    node.access.record_revoked(id, &revocation.revoked).await?;
    node.access.save().await?;
    Ok(KeysRevoked { user_id: id, keys_revoked: revocation.ended.len() })
}

pub fn audit_revocations(id: AccountId, revoked: &[FamilyId], address: IpAddr) {
    revoked.iter().for_each(|key_id| audit!("key_revoked", account = %id, %key_id, %address, by = "admin"));
}

fn checked(label: Option<&str>) -> Result<Option<&str>, Refusal> {
    let label = label.filter(|label| !label.is_empty());
    label.map(|label| check_name("label", label)).transpose().map(|_| label)
}

fn check(status: KeyStatus, unknown: fn() -> Refusal) -> Result<(), Refusal> {
    match status {
        KeyStatus::Valid => Ok(()),
        KeyStatus::Deleted => Err(KeyFault::AccountDeleted.into()),
        _ => Err(unknown()),
    }
}

fn no_such_key() -> Refusal {
    Refusal::not_found("This account has no such key")
}

/// For each key, the keys that stem from it and are not revoked. These are the ones that `revoke_families.lua` would take.
fn count_macs(keys: &[Key]) -> HashMap<FamilyId, usize> {
    let parents: HashMap<_, _> = keys.iter().filter_map(|key| Some((key.key_id, key.signed_in_with?))).collect();
    let mut counts = HashMap::new();
    for key in keys.iter().filter(|key| !matches!(key.status, Open::Known(admin_api::KeyStatus::Revoked))) {
        // An imported file could have a circle.
        let mut seen = HashSet::from([key.key_id]);
        let ancestors = std::iter::successors(key.signed_in_with, |id| parents.get(id).copied());
        ancestors.take_while(|id| seen.insert(*id)).for_each(|id| *counts.entry(id).or_default() += 1);
    }
    counts
}

/// Of one token family's credentials, the oldest first.
fn summary(account: &Account, family: &[Credential], now: Timestamp) -> Key {
    let of_kind = |kind| family.iter().filter(move |credential| credential.kind == kind);
    let expiry = |kind| of_kind(kind).filter(|it| it.revoked.is_none()).map(|it| it.expires).max();
    let (expires, refresh_expires) = (expiry(Kind::Key), expiry(Kind::Refresh));
    let is_revoked = expires.or(refresh_expires).is_none();
    let status = match expires {
        _ if is_revoked => admin_api::KeyStatus::Revoked,
        Some(expires) if expires > now => admin_api::KeyStatus::Active,
        _ => admin_api::KeyStatus::Expired,
    };
    let parent = family.iter().find_map(|credential| credential.parent);
    Key {
        key_id: family[0].family,
        label: family.iter().find_map(|credential| credential.label.clone()),
        status: Open::Known(status),
        signed_in_with: parent,
        issuer: account.identities.iter().find(|it| Some(it.id()) == parent).map(|it| it.issuer.clone()),
        macs: None,
        created_at: rfc3339(family[0].created),
        last_used_at: of_kind(Kind::Key).map(|key| key.last_used()).max().map(rfc3339),
        expires_at: expires.map(rfc3339),
        refresh_expires_at: refresh_expires.map(rfc3339),
        revoked_at: family.iter().filter_map(|it| it.revoked).max().filter(|_| is_revoked).map(rfc3339),
    }
}
