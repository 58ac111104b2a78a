//! Linking an account to someone who signs in through a provider, and undoing that.

use super::accounts::{Changed, announce, change, read, summary};
use super::keys::audit_revocations;
use crate::accounts::KeyFault;
use crate::audit::audit;
use crate::http::node::Node;
use crate::http::reply::Refusal;
use crate::sign_in::ProviderUrl;
use hyper::StatusCode;
use std::net::IpAddr;
use tofu_relay_store::endings::Event;
use tofu_relay_store::families::Receipt;
use tofu_relay_store::identities::{self, Identity, MAX_IDENTITIES};
use tofu_relay_store::{AccountId, FamilyId};

/// `provider` is `oidc` or `github`, as this node has them, or an issuer's URL. Asking again finishes a link that broke off.
pub async fn link(node: &Node, id: AccountId, provider: &str, subject: &str, address: IpAddr) -> Changed {
    let identity = identity(node, provider, subject)?;
    if let Some((holder, _)) = identities::find(&node.store, &identity).await?.filter(|(holder, _)| *holder != id) {
        return Err(taken_by(holder));
    }
    node.access.record(id, &[Event::Linked(identity.id())]).await?;
    let account = change(node, &identities::link(id, &identity)).await?;
    if !account.identities.contains(&identity) {
        let message = format!("An account has at most {MAX_IDENTITIES} identities");
        return Err(Refusal::new(StatusCode::CONFLICT, "TOO_MANY_IDENTITIES", message));
    }
    let holder = identities::point(&node.store, &identity, id).await?;
    if holder != id {
        node.access.unlink(id, &identity).await?;
        return Err(taken_by(holder));
    }
    audit!("identity_linked", account = %id, identity_id = %identity.id(), %address);
    node.access.save().await?;
    announce(node, id, &account).await
}

pub async fn unlink(node: &Node, id: AccountId, identity_id: FamilyId, address: IpAddr) -> Changed {
    let identity = read(node, id).await?.identities.into_iter().find(|identity| identity.id() == identity_id);
    let identity = identity.ok_or_else(|| Refusal::not_found("This account has no such identity"))?;
    let Receipt { account, ended, .. } = node.access.unlink(id, &identity).await?;
    let account = account.ok_or(KeyFault::AccountDeleted)?;
    audit!("identity_unlinked", account = %id, %identity_id, %address);
    audit_revocations(id, &ended, address);
    node.access.save().await?;
    Ok(summary(node, id, &account))
}

fn identity(node: &Node, provider: &str, subject: &str) -> Result<Identity, Refusal> {
    let issuer = match node.config.sign_in.as_ref().and_then(|sign_in| sign_in.provider(provider)) {
        Some(configured) => configured.issuer.clone(),
        None => provider.parse::<ProviderUrl>().map(|url| url.as_str().to_owned()).map_err(|_| {
            Refusal::bad_request("The provider must be oidc or github, if this relay has it, or an issuer's URL")
        })?,
    };
    let github = node.config.sign_in.as_ref().and_then(|sign_in| sign_in.provider("github"));
    let subject = match subject.parse::<u64>() {
        _ if github.is_none_or(|github| github.issuer != issuer) => subject.to_owned(),
        Ok(number) => number.to_string(),
        Err(_) => return Err(Refusal::bad_request("On GitHub, the subject is the user's numeric id, not the login")),
    };
    let identity = Identity { issuer, subject };
    identity.check().map_err(|fault| Refusal::bad_request(format!("In this identity, {fault}")))?;
    Ok(identity)
}

fn taken_by(holder: AccountId) -> Refusal {
    let message = format!("The account {holder} has this identity; unlink it there first");
    Refusal::new(StatusCode::CONFLICT, "IDENTITY_TAKEN", message)
}
