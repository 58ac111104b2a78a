//! `/auth/exchange`, `/auth/refresh` and `/auth/revoke`: how a Mac gets, renews and gives up its key.

use super::{Answer, ok};
use crate::accounts::KeyFault;
use crate::admin_api::Done;
use crate::audit::{Repeatable, audit};
use crate::capacity::Party;
use crate::http::attempt::Attempt;
use crate::http::node::Node;
use crate::http::reply::Refusal;
use crate::http::request::{Request, json_body};
use crate::telemetry::metrics;
use hyper::StatusCode;
use serde::Deserialize;
use serde_json::json;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use tofu_relay_store::accounts::{Account, KeyPair, KeyStatus};
use tofu_relay_store::endings::Event;
use tofu_relay_store::families::{self, CredentialCheck, Kind, Receipt};
use tofu_relay_store::{AccountId, ApiKey, Call, FamilyId, RefreshToken, SignInCode};

/// The pause after a change to an account's credentials, in lengths of that call. The rest of the store's time is left.
const PAUSE_FACTOR: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

pub async fn exchange(node: &Node, request: Request, address: IpAddr) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        code: String,
    }

    let body: Body = json_body(request).await?;
    let attempt = Attempt::new(node, address, Kind::Code, &body.code);
    let code: SignInCode = attempt.parse()?;
    let (id, new) = (code.account(), KeyPair::generate(code.account()));
    let (account, key_id) = spend(attempt, id, &families::exchange(&code, &new)).await?;
    audit!("sign_in", account = %id, key_id = %key_id, %address);
    ok(json!({
        "api_key": new.key.reveal(),
        "refresh_token": new.refresh_token.reveal(),
        "user_id": id,
        "name": account.name,
        "email": account.email,
    }))
}

pub async fn refresh(node: &Node, request: Request, address: IpAddr) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        refresh_token: String,
    }

    let body: Body = json_body(request).await?;
    let attempt = Attempt::new(node, address, Kind::Refresh, &body.refresh_token);
    let old: RefreshToken = attempt.parse()?;
    let id = old.account();
    let (key, refresh_token) = (ApiKey::generate(id), RefreshToken::generate(id));
    let (_, key_id) = spend(attempt, id, &families::refresh(&old, &key, &refresh_token)).await?;
    audit!("key_refreshed", account = %id, key_id = %key_id, %address);
    ok(json!({ "api_key": key.reveal(), "refresh_token": refresh_token.reveal() }))
}

pub async fn revoke(attempt: Attempt<'_>) -> Answer {
    let (Attempt { node, address, .. }, key) = (attempt, attempt.parse::<ApiKey>()?);
    let id = key.account();
    match check(attempt, id).await?.0 {
        // A Mac may repeat its logout. Nothing changes, so no node is told.
        CredentialCheck { revoked_family: true, family: Some(family), .. }
            if node.access.endings.holds(id, Event::Revoked(family)) =>
        {
            attempt.count_fault(KeyFault::Revoked(id))?;
        }
        CredentialCheck { status, family: Some(family), .. } if status != KeyStatus::Deleted => {
            let outcome = change_paced(node, id, &families::revoke_by_key(&key)).await;
            for key_id in outcome.iter().flat_map(|receipt| &receipt.ended) {
                audit!("key_revoked", account = %id, %key_id, %address, by = "owner");
            }
            // Also if the call failed, since it may have run.
            let revoked = outcome.as_ref().map_or(vec![family], |receipt| receipt.revoked.clone());
            node.access.record_revoked(id, &revoked).await?;
            outcome?;
            node.access.save_paced().await;
        }
        CredentialCheck { status, .. } => return Err(refuse(attempt, id, status).await),
    }
    ok(Done { ok: true })
}

pub fn too_many_keys() -> Refusal {
    let message = "This account has too many valid keys and tokens; its operator can revoke some";
    Refusal::new(StatusCode::CONFLICT, "TOO_MANY_KEYS", message)
}

/// Makes a call that trades a valid credential for new ones.
pub async fn spend(attempt: Attempt<'_>, id: AccountId, call: &Call<Receipt>) -> Result<(Account, FamilyId), Refusal> {
    match check(attempt, id).await? {
        (_, Some(fault)) => Err(attempt.refuse(fault)),
        (CredentialCheck { status: KeyStatus::Valid, .. }, None) => change(attempt, id, call).await,
        (CredentialCheck { status, .. }, None) => Err(refuse(attempt, id, status).await),
    }
}

async fn check(attempt: Attempt<'_>, id: AccountId) -> Result<(CredentialCheck, Option<KeyFault>), KeyFault> {
    attempt.node.authenticator.check(id, attempt.kind(), attempt.digest(), attempt.address).await
}

/// Runs a call that reads all of the account's credentials. An account makes one at a time, and pauses after each.
pub async fn change_paced(node: &Node, id: AccountId, call: &Call<Receipt>) -> Result<Receipt, Refusal> {
    let permit =
        node.capacity.credential_changes.acquire(Party::Account(id)).await.ok_or(KeyFault::StoreUnavailable)?;
    let (began, reply) = (Instant::now(), node.store.run(call).await);
    let pause = (began.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE);
    tokio::spawn(async move { (tokio::time::sleep(pause).await, drop(permit)) });
    Ok(reply?)
}

async fn change(attempt: Attempt<'_>, id: AccountId, call: &Call<Receipt>) -> Result<(Account, FamilyId), Refusal> {
    let node = attempt.node;
    match change_paced(node, id, call).await? {
        Receipt { account: Some(account), family: Some(key_id), .. } => Ok((account, key_id)),
        Receipt { full: true, .. } => {
            metrics().refused("too_many_keys");
            node.repeats.log(Repeatable::refusal(None, Some(id), Some(attempt.address), "too_many_keys"));
            Err(too_many_keys())
        }
        Receipt { status, .. } => Err(refuse(attempt, id, status).await),
    }
}

async fn refuse(attempt: Attempt<'_>, id: AccountId, status: KeyStatus) -> Refusal {
    attempt.refuse(attempt.node.authenticator.fault_behind(id, status).await)
}
