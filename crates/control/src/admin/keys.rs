//! An account's keys. To the operator, a key is a whole token family: it keeps its id through every refresh.

use super::accounts::{Created, no_such_account, optional_name, read, reveal_key};
use super::rooms;
use crate::account_api::keys::too_many_keys;
use crate::admin_api::{self, Done, Error, Key, KeyRevoked, Keys, KeysRevoked, NewKey};
use crate::extract::{Admin, Body, Client, Path, Query, Reply};
use axum::Json;
use serde::Deserialize;
use std::collections::{HashMap, HashSet};
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::{KeyFault, rfc3339};
use tofu_relay_store::accounts::{Account, KeyPair, KeyStatus};
use tofu_relay_store::families::{self, Credential, Kind};
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, FamilyId, Timestamp};
use utoipa::{IntoParams, ToSchema};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Label {
    /// At most 128 characters. Null or empty for none.
    pub label: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Revocation {
    /// Also revoke the keys that signed in with it, and with those in turn.
    #[param(default = true)]
    pub with_macs: Option<bool>,
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    /// Without them, the list needs only the account's own part of the store.
    #[param(default = true)]
    pub with_rooms: Option<bool>,
}

impl Listing {
    pub const BRIEF: Self = Self { with_rooms: Some(false) };
}

/// Issue a key
#[utoipa::path(post, path = "/admin/accounts/{user_id}/keys", request_body = Option<Label>,
    responses((status = 201, body = NewKey), (status = 409, description = "`TOO_MANY_KEYS`", body = Error)))]
pub async fn issue_key(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Body(body): Body<Option<Label>>,
) -> Result<Created, ApiError> {
    let (new, label) = (KeyPair::generate(id), body.and_then(|body| body.label));
    let receipt = app.relay.store().run(&families::issue(&new, optional_name("label", label.as_deref())?)).await?;
    check(receipt.status, no_such_account)?;
    if receipt.full {
        return Err(too_many_keys());
    }
    admin.audit([AuditEvent::of("key_issued", id).with_key(new.family)]).await;
    Ok(reveal_key(app, &new))
}

/// An account's keys, the oldest first
///
/// Each entry is a token family: a key keeps its id through every refresh.
#[utoipa::path(get, path = "/admin/accounts/{user_id}/keys", params(Listing), responses((status = 200, body = Keys)))]
pub async fn list_keys(
    Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Query(Listing { with_rooms }): Query<Listing>,
) -> Reply<Keys> {
    let account = read(app, id).await?;
    let mut credentials =
        if account.deleted { Vec::new() } else { app.relay.store().run(&families::credentials(id)).await? };
    credentials.retain(|credential| credential.kind != Kind::Code);
    credentials.sort_by_key(|credential| (credential.family, credential.created));
    let mut families = Vec::from_iter(credentials.chunk_by(|one, other| one.family == other.family));
    families.sort_by_key(|family| family[0].created);
    let mut keys = Vec::from_iter(families.into_iter().map(|family| summary(&account, family, app.relay.now())));
    let macs = count_macs(&keys);
    keys.iter_mut().for_each(|key| key.macs = macs.get(&key.key_id).copied().unwrap_or(0));
    let rooms = if with_rooms.unwrap_or(true) { rooms::of_account(app, id).await? } else { Vec::new() };
    for (room_id, room) in rooms {
        let holder = room.mac.as_ref().and_then(|seat| seat.key_id);
        if let Some(key) = keys.iter_mut().find(|key| Some(key.key_id) == holder) {
            key.rooms.push(rooms::summary(app, &room_id, &room, Some(&account)));
        }
    }
    Ok(Json(Keys { keys }))
}

/// Set or remove a key's label
#[utoipa::path(put, path = "/admin/accounts/{user_id}/keys/{key_id}/label", request_body = Label,
    responses((status = 200, body = Done)))]
pub async fn label_key(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path((id, key_id)): Path<(AccountId, FamilyId)>,
    Body(Label { label }): Body<Label>,
) -> Reply<Done> {
    check(
        app.relay
            .store()
            .run(&families::set_label(id, key_id, optional_name("label", label.as_deref())?))
            .await?
            .status,
        no_such_key,
    )?;
    admin.audit([AuditEvent::of("key_labelled", id).with_key(key_id)]).await;
    Ok(Json(Done { ok: true }))
}

/// Revoke a key, and close its sockets with 4103
#[utoipa::path(delete, path = "/admin/accounts/{user_id}/keys/{key_id}", params(Revocation),
    responses((status = 200, body = KeyRevoked)))]
pub async fn revoke_key(
    admin: Admin,
    Path((id, key_id)): Path<(AccountId, FamilyId)>,
    Query(Revocation { with_macs }): Query<Revocation>,
) -> Reply<KeyRevoked> {
    let app = &admin.0.app;
    let mut revocation =
        app.relay.notifier().run(id, &families::revoke(id, &[key_id], with_macs.unwrap_or(true))).await?;
    check(revocation.status, no_such_key)?;
    revocation.ended.retain(|ended| *ended != key_id);
    admin.audit(revocations(id, &[&[key_id], &revocation.ended[..]].concat())).await;
    app.relay.access().record_revoked(id, &revocation.revoked).await?;
    app.relay.access().save().await?;
    let macs_signed_in =
        count_macs(&list_keys(admin, Path(id), Query(Listing::BRIEF)).await?.keys).remove(&key_id).unwrap_or(0);
    Ok(Json(KeyRevoked { user_id: id, key_id, macs_revoked: revocation.ended.len(), macs_signed_in }))
}

/// Revoke every key of an account
#[utoipa::path(post, path = "/admin/accounts/{user_id}/revoke-keys", responses((status = 200, body = KeysRevoked)))]
pub async fn revoke_all_keys(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
) -> Reply<KeysRevoked> {
    let revocation = app.relay.notifier().run(id, &families::revoke_all(id)).await?;
    check(revocation.status, no_such_account)?;
    admin.audit(revocations(id, &revocation.ended)).await;
    app.relay.access().record_revoked(id, &revocation.revoked).await?;
    app.relay.access().save().await?;
    Ok(Json(KeysRevoked { user_id: id, keys_revoked: revocation.ended.len() }))
}

pub fn revocations(id: AccountId, revoked: &[FamilyId]) -> Vec<AuditEvent> {
    revoked.iter().map(|key_id| AuditEvent::of("key_revoked", id).with_key(*key_id)).collect()
}

fn check(status: KeyStatus, unknown: fn() -> ApiError) -> Result<(), ApiError> {
    match status {
        KeyStatus::Valid => Ok(()),
        KeyStatus::Deleted => Err(KeyFault::AccountDeleted.into()),
        _ => Err(unknown()),
    }
}

fn no_such_key() -> ApiError {
    ApiError::not_found("This account has no such key")
}

/// For each key, the keys that stem from it and are not revoked. These are the ones that `revoke_families.lua` would take.
fn count_macs(keys: &[Key]) -> HashMap<FamilyId, usize> {
    let parents: HashMap<_, _> = keys.iter().filter_map(|key| Some((key.key_id, key.signed_in_with?))).collect();
    let mut counts = HashMap::new();
    for key in keys.iter().filter(|key| !matches!(key.status, admin_api::KeyStatus::Revoked)) {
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
        status,
        signed_in_with: parent,
        issuer: account.identities.iter().find(|it| Some(it.id()) == parent).map(|it| it.issuer.clone()),
        macs: 0,
        rooms: Vec::new(),
        created_at: rfc3339(family[0].created),
        last_used_at: of_kind(Kind::Key).map(|key| key.last_used()).max().map(rfc3339),
        expires_at: expires.map(rfc3339),
        refresh_expires_at: refresh_expires.map(rfc3339),
        revoked_at: family.iter().filter_map(|it| it.revoked).max().filter(|_| is_revoked).map(rfc3339),
    }
}
