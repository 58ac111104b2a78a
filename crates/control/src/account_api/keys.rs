//! `/auth/exchange`, `/auth/refresh` and `/auth/revoke`: how a Mac gets, renews and gives up its key.

use crate::admin_api::{Done, Error};
use crate::app::App;
use crate::extract::{Body, Client, Reply};
use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use tofu_relay_relay::KeyFault;
use tofu_relay_relay::http::headers::bearer;
use tofu_relay_relay::http::{ApiError, Attempt};
use tofu_relay_store::accounts::{Account, KeyPair, KeyStatus};
use tofu_relay_store::endings::Event;
use tofu_relay_store::families::{self, CredentialCheck, Kind, Receipt};
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, ApiKey, Call, FamilyId, RefreshToken, SignInCode};
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
pub struct Code {
    code: String,
}

#[derive(Deserialize, ToSchema)]
pub struct Refresh {
    refresh_token: String,
}

#[derive(Serialize, ToSchema)]
pub struct Credentials {
    api_key: String,
    refresh_token: String,
}

#[derive(Serialize, ToSchema)]
pub struct SignedIn {
    #[serde(flatten)]
    credentials: Credentials,
    user_id: AccountId,
    name: String,
    email: Option<String>,
}

/// Trade a code for a key of this Mac's own
#[utoipa::path(post, path = "/auth/exchange", request_body = Code,
    responses((status = 200, body = SignedIn), (status = 409, description = "`TOO_MANY_KEYS`", body = Error)))]
pub async fn exchange_code(
    ref client @ Client { ref app, address }: Client,
    Body(body): Body<Code>,
) -> Reply<SignedIn> {
    let attempt = app.relay.attempt(address, Kind::Code, &body.code);
    let code: SignInCode = attempt.parse()?;
    let (id, new) = (code.account(), KeyPair::generate(code.account()));
    let (Account { name, email, .. }, key_id) = spend(app, attempt, id, &families::exchange(&code, &new)).await?;
    client.audit(id, [AuditEvent::new("sign_in").with_key(key_id)]).await;
    Ok(Json(SignedIn { credentials: reveal(&new), user_id: id, name, email }))
}

/// Trade a refresh token for a new key and token
///
/// The old token works for five more minutes, and the old key stays valid.
#[utoipa::path(post, path = "/auth/refresh", request_body = Refresh,
    responses((status = 200, body = Credentials), (status = 409, description = "`TOO_MANY_KEYS`", body = Error)))]
pub async fn refresh_key(
    ref client @ Client { ref app, address }: Client,
    Body(body): Body<Refresh>,
) -> Reply<Credentials> {
    let attempt = app.relay.attempt(address, Kind::Refresh, &body.refresh_token);
    let old: RefreshToken = attempt.parse()?;
    let (id, new) = (old.account(), KeyPair::generate(old.account()));
    let (_, key_id) = spend(app, attempt, id, &families::refresh(&old, &new.key, &new.refresh_token)).await?;
    client.audit(id, [AuditEvent::new("key_refreshed").with_key(key_id)]).await;
    Ok(Json(reveal(&new)))
}

/// Revoke this key, with every key and token of the same sign-in, and the Macs that signed in with it
///
/// Their sockets are closed with 4103. A key that has expired, or is revoked already, is accepted.
#[utoipa::path(post, path = "/auth/revoke", responses((status = 200, body = Done)))]
pub async fn sign_out(ref client @ Client { ref app, address }: Client, headers: HeaderMap) -> Reply<Done> {
    let attempt = app.relay.attempt(address, Kind::Key, bearer(&headers).unwrap_or_default());
    let (key, access): (ApiKey, _) = (attempt.parse()?, app.relay.access());
    let id = key.account();
    match attempt.check(id).await?.0 {
        // A Mac may repeat its logout. Nothing changes, so no node is told.
        CredentialCheck { revoked_family: true, family: Some(family), .. }
            if access.has_recorded(id, Event::Revoked(family)) =>
        {
            attempt.count_fault(KeyFault::Revoked(id))?;
        }
        CredentialCheck { status, family: Some(family), .. } if status != KeyStatus::Deleted => {
            let revoke = families::revoke_by_key(&key);
            let outcome = app.relay.notifier().change_account(id, app.relay.change_credentials(id, &revoke)).await;
            // Also if the call failed, since it may have run.
            let revoked = outcome.as_ref().map_or(vec![family], |receipt| receipt.revoked.clone());
            let recorded = access.record_revoked(id, &revoked).await;
            let events = outcome?.ended.into_iter().map(|key| AuditEvent::new("key_revoked").with_key(key).by("owner"));
            client.audit(id, Vec::from_iter(events)).await;
            recorded?;
            access.save_paced().await;
        }
        CredentialCheck { status, .. } => return Err(attempt.refuse_as(id, status).await),
    }
    Ok(Json(Done { ok: true }))
}

pub fn too_many_keys() -> ApiError {
    let message = "This account has too many valid keys and tokens; its operator can revoke some";
    ApiError::new(StatusCode::CONFLICT, "TOO_MANY_KEYS", message)
}

/// Makes a call that trades a valid credential for new ones.
pub async fn spend(
    app: &App,
    attempt: Attempt<'_>,
    id: AccountId,
    call: &Call<Receipt>,
) -> Result<(Account, FamilyId), ApiError> {
    match attempt.check(id).await? {
        (_, Some(fault)) => return Err(attempt.refuse(fault)),
        (CredentialCheck { status: KeyStatus::Valid, .. }, None) => {}
        (CredentialCheck { status, .. }, None) => return Err(attempt.refuse_as(id, status).await),
    }
    match app.relay.change_credentials(id, call).await? {
        Receipt { account: Some(account), family: Some(key_id), .. } => Ok((account, key_id)),
        Receipt { full: true, .. } => {
            app.relay.refused("too_many_keys", Some(id), attempt.address);
            Err(too_many_keys())
        }
        Receipt { status, .. } => Err(attempt.refuse_as(id, status).await),
    }
}

fn reveal(pair: &KeyPair) -> Credentials {
    Credentials { api_key: pair.key.reveal().to_owned(), refresh_token: pair.refresh_token.reveal().to_owned() }
}
