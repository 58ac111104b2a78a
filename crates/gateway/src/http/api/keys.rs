//! `/auth/exchange`, `/auth/refresh` and `/auth/revoke`: how a Mac gets, renews and gives up its key.

use super::{Answer, ok};
use crate::accounts::KeyFault;
use crate::admin_api::Done;
use crate::audit::{Repeatable, audit};
use crate::http::node::Node;
use crate::http::reply::Refusal;
use crate::http::request::{Request, json_body};
use hyper::StatusCode;
use serde::Deserialize;
use serde_json::json;
use std::net::IpAddr;
use std::str::FromStr;
use tofu_relay_store::accounts::{Account, KeyPair};
use tofu_relay_store::lines::{self, Kind, Receipt};
use tofu_relay_store::{AccountId, ApiKey, LineId, RefreshToken, SignInCode, StoreError};

pub async fn exchange(node: &Node, request: Request, address: IpAddr) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        code: String,
    }

    let attempt = Attempt { node, kind: Kind::Code, address };
    let code: SignInCode = attempt.parse(&json_body::<Body>(request).await?.code)?;
    let (id, new) = (code.account(), KeyPair::generate(code.account()));
    let (account, key_id) = attempt.verify(id, node.store.run(&lines::exchange(&code, &new)).await).await?;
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

    let attempt = Attempt { node, kind: Kind::Refresh, address };
    let old: RefreshToken = attempt.parse(&json_body::<Body>(request).await?.refresh_token)?;
    let id = old.account();
    let (key, refresh_token) = (ApiKey::generate(id), RefreshToken::generate(id));
    let (_, key_id) = attempt.verify(id, node.store.run(&lines::refresh(&old, &key, &refresh_token)).await).await?;
    audit!("key_refreshed", account = %id, key_id = %key_id, %address);
    ok(json!({ "api_key": key.reveal(), "refresh_token": refresh_token.reveal() }))
}

pub async fn revoke(node: &Node, bearer: Option<&str>, address: IpAddr) -> Answer {
    let attempt = Attempt { node, kind: Kind::Key, address };
    let key: ApiKey = attempt.parse(bearer.ok_or(KeyFault::Missing)?)?;
    // Not `notifier.run`: anyone can make this call, so its failure must not make every node reread everything.
    let reply = node.store.run(&lines::revoke_by_key(&key)).await;
    if reply.is_err() {
        node.notifier.announce_account(key.account(), false).await?;
    }
    let (_, key_id) = attempt.verify(key.account(), reply).await?;
    audit!("key_revoked", account = %key.account(), key_id = %key_id, %address, by = "owner");
    node.notifier.announce_account(key.account(), false).await?;
    ok(Done { ok: true })
}

pub fn too_many_keys() -> Refusal {
    let message = "This account has too many keys and tokens; revoked ones stop counting after a day";
    Refusal::new(StatusCode::CONFLICT, "TOO_MANY_KEYS", message)
}

/// Someone presents a credential. Each refusal is audited.
pub struct Attempt<'a> {
    pub node: &'a Node,
    pub kind: Kind,
    pub address: IpAddr,
}

impl Attempt<'_> {
    pub fn parse<T: FromStr>(&self, text: &str) -> Result<T, Refusal> {
        text.trim().parse().map_err(|_| self.refuse(KeyFault::Unknown))
    }

    pub async fn verify(
        &self,
        id: AccountId,
        reply: Result<Receipt, StoreError>,
    ) -> Result<(Account, LineId), Refusal> {
        match reply? {
            Receipt { account: Some(account), line: Some(key_id), .. } => Ok((account, key_id)),
            Receipt { full: true, .. } => {
                self.audit(Some(id), "too_many_keys".to_owned());
                Err(too_many_keys())
            }
            Receipt { status, .. } => Err(self.refuse(self.node.authenticator.fault_behind(id, status).await)),
        }
    }

    pub fn refuse(&self, fault: KeyFault) -> Refusal {
        let (account, state, complaint) = match fault {
            KeyFault::Unknown => (None, "unknown", "is unknown"),
            KeyFault::Expired(id) if self.kind == Kind::Code => {
                (Some(id), "expired", "has expired, or was used already")
            }
            KeyFault::Expired(id) => (Some(id), "expired", "has expired"),
            KeyFault::Revoked(id) => (Some(id), "revoked", "was revoked"),
            KeyFault::AccountDeleted => {
                self.audit(None, "account_deleted".to_owned());
                return fault.into();
            }
            KeyFault::Missing | KeyFault::PerhapsLost | KeyFault::StoreUnavailable => return fault.into(),
        };
        let kind = match self.kind {
            Kind::Key => "key",
            Kind::Refresh => "refresh_token",
            Kind::Code => "code",
        };
        self.audit(account, format!("{kind}_{state}"));
        Refusal { message: format!("This {} {complaint}", kind.replace('_', " ")).into(), ..fault.into() }
    }

    fn audit(&self, account: Option<AccountId>, reason: String) {
        self.node.repeats.log(Repeatable::refusal(None, account, Some(self.address), reason));
    }
}
