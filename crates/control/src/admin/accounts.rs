//! Making, changing and deleting accounts.

use crate::account_api::usage;
use crate::admin_api::{self, AccountDeleted, NewKey};
use crate::app::App;
use crate::extract::{Admin, Body, Client, Path, Reply};
use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use std::time::Duration;
use tofu_relay_relay::Tiers;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::{KeyFault, rfc3339};
use tofu_relay_store::accounts::{self, Account, KeyPair};
use tofu_relay_store::endings::Event;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::identities::{self, Identity};
use tofu_relay_store::{AccountId, Call, index};
use utoipa::ToSchema;

/// The account after a change.
pub type Changed = Reply<admin_api::Account>;
pub type Created = (StatusCode, Json<NewKey>);

/// Far below what Lua's numbers hold exactly.
const LARGEST_GRANT: u64 = 1_000_000_000_000;
const USUAL_GRANT_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
const LONGEST_GRANT_LIFE: Duration = Duration::from_secs(3653 * 24 * 3600);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    /// For people to read, in 1 to 128 characters. It need not be unique.
    pub name: String,
    /// It is never verified.
    pub email: Option<String>,
    pub tier: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewName {
    pub name: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTier {
    pub tier: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGrant {
    /// At most a trillion. 0 removes the grant.
    pub credits: u64,
    /// How long it lasts: 30 days unless given, and at most ten years.
    pub seconds: Option<u64>,
}

/// Make an account with its first key
#[utoipa::path(post, path = "/admin/accounts", request_body = NewAccount, responses((status = 201, body = NewKey)))]
pub async fn create_account(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Body(new): Body<NewAccount>,
) -> Result<Created, ApiError> {
    check_name("name", &new.name)?;
    if let Some(email) = &new.email {
        accounts::check_email(email).map_err(|rule| ApiError::bad_request(format!("The email {rule}")))?;
    }
    if let Some(tier) = &new.tier {
        check_tier(app, tier)?;
    }
    let (email, tier) = (new.email.as_deref(), new.tier.as_deref().unwrap_or(Tiers::DEFAULT));
    let mut first = KeyPair::generate(AccountId::random());
    while !accounts::create_indexed(app.relay.store(), &first, &new.name, email, tier).await? {
        first = KeyPair::generate(AccountId::random());
    }
    admin.audit([AuditEvent::of("account_created", first.key.account()).with_key(first.family)]).await;
    Ok(reveal_key(app, &first))
}

/// Give an account another name
#[utoipa::path(put, path = "/admin/accounts/{user_id}/name", request_body = NewName,
    responses((status = 200, body = admin_api::Account)))]
pub async fn rename_account(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Body(NewName { ref name }): Body<NewName>,
) -> Changed {
    check_name("name", name)?;
    let email = unless_deleted(Some(read(app, id).await?))?.email;
    index::add_account(app.relay.store(), id, name, email.as_deref()).await?;
    let account = change(app, id, &accounts::rename(id, name)).await?;
    admin.audit([AuditEvent::of("account_renamed", id)]).await;
    announce(app, id, &account).await
}

/// Move an account to a configured tier
#[utoipa::path(put, path = "/admin/accounts/{user_id}/tier", request_body = NewTier,
    responses((status = 200, body = admin_api::Account)))]
pub async fn set_tier(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Body(NewTier { ref tier }): Body<NewTier>,
) -> Changed {
    check_tier(app, tier)?;
    let account = change(app, id, &accounts::set_tier(id, tier)).await?;
    admin.audit([AuditEvent { tier: Some(tier.clone()), ..AuditEvent::of("tier_set", id) }]).await;
    announce(app, id, &account).await
}

/// Replace an account's grant of extra credits
#[utoipa::path(put, path = "/admin/accounts/{user_id}/grant", request_body = NewGrant,
    responses((status = 200, body = admin_api::Account)))]
pub async fn set_grant(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Body(NewGrant { credits, seconds }): Body<NewGrant>,
) -> Changed {
    let life = seconds.map_or(USUAL_GRANT_LIFE, Duration::from_secs);
    if credits > LARGEST_GRANT {
        return Err(ApiError::bad_request(format!("A grant has at most {LARGEST_GRANT} credits")));
    } else if life.is_zero() || life > LONGEST_GRANT_LIFE {
        return Err(ApiError::bad_request("A grant lasts from one second to ten years"));
    }
    let expires = app.relay.now() + life;
    let account = change(app, id, &accounts::grant(id, credits, expires)).await?;
    let (credits, expires) = (Some(credits), Some(rfc3339(expires)));
    admin.audit([AuditEvent { credits, expires, ..AuditEvent::of("grant_set", id) }]).await;
    announce(app, id, &account).await
}

/// Suspend an account
///
/// Its sockets close with 4103, and its credentials get 403. Its keys and pins stay.
#[utoipa::path(put, path = "/admin/accounts/{user_id}/suspension",
    responses((status = 200, body = admin_api::Account)))]
pub async fn suspend_account(ref admin @ Admin(Client { ref app, .. }): Admin, Path(id): Path<AccountId>) -> Changed {
    let account = change(app, id, &accounts::set_suspended(id, true)).await?;
    admin.audit([AuditEvent::of("account_suspended", id)]).await;
    let bars = identities::digests(&account).into_iter().map(identities::shorten).map(Event::Barred);
    app.relay.access().record(id, &Vec::from_iter(bars.chain([Event::Suspended]))).await?;
    app.relay.access().save().await?;
    Ok(Json(summary(app, id, &account)))
}

/// End a suspension
///
/// For an account that was deleted while suspended, it lets the owner make a new one.
#[utoipa::path(delete, path = "/admin/accounts/{user_id}/suspension",
    responses((status = 200, body = admin_api::Account)))]
pub async fn restore_account(ref admin @ Admin(Client { ref app, .. }): Admin, Path(id): Path<AccountId>) -> Changed {
    let before = read(app, id).await?;
    if before.deleted && before.barred.is_empty() {
        return Err(KeyFault::AccountDeleted.into());
    }
    app.relay.access().record(id, &[Event::Restored]).await?;
    let account =
        app.relay.notifier().run(id, &accounts::set_suspended(id, false)).await?.ok_or_else(no_such_account)?;
    identities::release(app.relay.store(), id, &before.barred).await;
    admin.audit([AuditEvent::of("account_restored", id)]).await;
    app.relay.access().save().await?;
    announce(app, id, &account).await
}

pub async fn change(app: &App, id: AccountId, call: &Call<Option<Account>>) -> Result<Account, ApiError> {
    unless_deleted(app.relay.notifier().run(id, call).await?)
}

/// Other nodes hold a copy, by which they judge its sockets and which they put back if the store loses it.
pub async fn announce(app: &App, id: AccountId, account: &Account) -> Changed {
    app.relay.notifier().announce_account(id, Vec::new()).await?;
    Ok(Json(summary(app, id, account)))
}

/// Delete an account and erase its pins
///
/// Its sockets are closed with 4103, and its keys get 410. Asking again finishes a deletion that broke off.
#[utoipa::path(delete, path = "/admin/accounts/{user_id}", responses((status = 200, body = AccountDeleted)))]
pub async fn delete_account(
    Admin(Client { ref app, address }): Admin,
    Path(id): Path<AccountId>,
) -> Reply<AccountDeleted> {
    let rooms_forgotten = app.relay.access().delete(id, &read(app, id).await?, Some(address)).await?;
    app.relay.access().save().await?;
    Ok(Json(AccountDeleted { user_id: id, rooms_forgotten }))
}

pub async fn read(app: &App, id: AccountId) -> Result<Account, ApiError> {
    app.relay.store().run(&accounts::read(id)).await?.ok_or_else(no_such_account)
}

pub fn no_such_account() -> ApiError {
    ApiError::not_found("There is no such account")
}

pub fn unless_deleted(account: Option<Account>) -> Result<Account, ApiError> {
    match account.ok_or_else(no_such_account)? {
        account if account.deleted => Err(KeyFault::AccountDeleted.into()),
        account => Ok(account),
    }
}

pub fn check_name(what: &str, name: &str) -> Result<(), ApiError> {
    accounts::check_name(name).map_err(|rule| ApiError::bad_request(format!("The {what} {rule}")))
}

/// An empty name is none.
pub fn optional_name<'a>(what: &str, name: Option<&'a str>) -> Result<Option<&'a str>, ApiError> {
    let name = name.filter(|name| !name.is_empty());
    name.map(|name| check_name(what, name)).transpose().map(|_| name)
}

fn check_tier(app: &App, name: &str) -> Result<(), ApiError> {
    let tiers = &app.relay.config().tiers;
    let known = || tiers.names().collect::<Vec<_>>().join(", ");
    let unknown = || ApiError::bad_request(format!("There is no such tier; this relay has {}", known()));
    tiers.find(name).map(drop).ok_or_else(unknown)
}

pub fn summary(app: &App, id: AccountId, account: &Account) -> admin_api::Account {
    let identity = |identity: &Identity| admin_api::LinkedIdentity {
        identity_id: identity.id(),
        issuer: identity.issuer.clone(),
        subject: identity.subject.clone(),
    };
    admin_api::Account {
        user_id: id,
        name: account.name.clone(),
        self_named: account.self_named,
        email: account.email.clone(),
        tier: account.tier.clone(),
        created_at: rfc3339(account.created),
        deleted: account.deleted,
        barred: !account.barred.is_empty(),
        suspended_at: account.suspended.map(rfc3339),
        not_allowed: app.sign_in.as_ref().is_some_and(|sign_in| sign_in.allow.shuts_out(account, None)),
        identities: account.identities.iter().map(identity).collect(),
        usage: usage::current(app, account),
    }
}

pub fn reveal_key(app: &App, pair: &KeyPair) -> Created {
    let key = NewKey {
        user_id: pair.key.account(),
        key_id: pair.family,
        api_key: pair.key.reveal().to_owned(),
        refresh_token: pair.refresh_token.reveal().to_owned(),
        relay_url: app.relay.config().relay_url().map(|url| url.to_string()),
    };
    (StatusCode::CREATED, Json(key))
}
