//! Linking an account to someone who signs in through a provider, and undoing that.

use super::accounts::{Changed, announce, change, read, summary};
use super::keys::revocations;
use crate::admin_api::{Account, Error};
use crate::app::App;
use crate::extract::{Admin, Body, Client, Path};
use crate::sign_in::ProviderUrl;
use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use tofu_relay_relay::KeyFault;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::endings::Event;
use tofu_relay_store::families::Receipt;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::identities::{self, Identity, MAX_IDENTITIES};
use tofu_relay_store::{AccountId, FamilyId};
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Link {
    /// `oidc` or `github`, if this relay has it, or an issuer's URL.
    pub provider: String,
    /// The claim `sub`, or GitHub's numeric user id.
    pub subject: String,
}

/// Let someone sign in to this account through a provider
///
/// Asking again finishes a link that broke off.
#[utoipa::path(post, path = "/admin/accounts/{user_id}/identities", request_body = Link,
    responses((status = 200, body = Account),
        (status = 409, description = "`IDENTITY_TAKEN` or `TOO_MANY_IDENTITIES`", body = Error)))]
pub async fn link_identity(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Body(link): Body<Link>,
) -> Changed {
    let identity = identity(app, &link.provider, &link.subject)?;
    if let Some((holder, _)) = identities::find(app.relay.store(), &identity).await?.filter(|(holder, _)| *holder != id)
    {
        return Err(taken_by(holder));
    }
    app.relay.access().record(id, &[Event::Linked(identity.id())]).await?;
    let account = change(app, id, &identities::link(id, &identity)).await?;
    if !account.identities.contains(&identity) {
        let message = format!("An account has at most {MAX_IDENTITIES} identities");
        return Err(ApiError::new(StatusCode::CONFLICT, "TOO_MANY_IDENTITIES", message));
    }
    let holder = identities::point(app.relay.store(), &identity, id).await?;
    if holder != id {
        app.relay.access().unlink(id, &identity).await?;
        return Err(taken_by(holder));
    }
    admin.audit([AuditEvent { identity_id: Some(identity.id()), ..AuditEvent::of("identity_linked", id) }]).await;
    app.relay.access().save().await?;
    announce(app, id, &account).await
}

/// Undo a link, and sign out the Macs that signed in with it
#[utoipa::path(delete, path = "/admin/accounts/{user_id}/identities/{identity_id}",
    responses((status = 200, body = Account)))]
pub async fn unlink_identity(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path((id, identity_id)): Path<(AccountId, FamilyId)>,
) -> Changed {
    let identity = read(app, id).await?.identities.into_iter().find(|identity| identity.id() == identity_id);
    let identity = identity.ok_or_else(|| ApiError::not_found("This account has no such identity"))?;
    let Receipt { account, ended, .. } = app.relay.access().unlink(id, &identity).await?;
    let account = account.ok_or(KeyFault::AccountDeleted)?;
    let unlinked = AuditEvent { identity_id: Some(identity_id), ..AuditEvent::of("identity_unlinked", id) };
    admin.audit([unlinked].into_iter().chain(revocations(id, &ended))).await;
    app.relay.access().save().await?;
    Ok(Json(summary(app, id, &account)))
}

fn identity(app: &App, provider: &str, subject: &str) -> Result<Identity, ApiError> {
    let issuer = match app.sign_in.as_ref().and_then(|sign_in| sign_in.provider(provider)) {
        Some(configured) => configured.issuer.clone(),
        None => provider.parse::<ProviderUrl>().map(|url| url.as_str().to_owned()).map_err(|_| {
            ApiError::bad_request("The provider must be oidc or github, if this relay has it, or an issuer's URL")
        })?,
    };
    let github = app.sign_in.as_ref().and_then(|sign_in| sign_in.provider("github"));
    let subject = match subject.parse::<u64>() {
        _ if github.is_none_or(|github| github.issuer != issuer) => subject.to_owned(),
        Ok(number) => number.to_string(),
        Err(_) => return Err(ApiError::bad_request("On GitHub, the subject is the user's numeric id, not the login")),
    };
    let identity = Identity { issuer, subject };
    identity.check().map_err(|fault| ApiError::bad_request(format!("In this identity, {fault}")))?;
    Ok(identity)
}

fn taken_by(holder: AccountId) -> ApiError {
    let message = format!("The account {holder} has this identity; unlink it there first");
    ApiError::new(StatusCode::CONFLICT, "IDENTITY_TAKEN", message)
}
