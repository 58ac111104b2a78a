//! The calls that issue, refresh, revoke and list credentials. Those that stem from one sign-in form a line.

use crate::accounts::{Account, KeyPair, KeyStatus, account_keys};
use crate::{AccountId, ApiKey, Call, LineId, RefreshToken, SignInCode, Timestamp};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::Digest;

/// From a key's last use, as `lib/account.lua` counts too.
const KEY_LIFE_MICROS: u64 = 30 * 24 * 3600 * 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Key,
    Refresh,
    Code,
}

/// What the store keeps of a credential.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credential {
    pub digest: Digest,
    pub kind: Kind,
    pub line: LineId,
    /// The line whose key was typed into the sign-in page. `None` in a line that the operator issued.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<LineId>,
    pub created: Timestamp,
    pub expires: Timestamp,
    /// When a refresh token was last traded in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked: Option<Timestamp>,
    /// It was revoked to make room in its line, and not with its line.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub crowded_out: bool,
}

impl Credential {
    /// For a key, whose expiry slides by the hour, it may be an hour early.
    pub fn last_used(&self) -> Timestamp {
        match self.kind {
            Kind::Key => Timestamp(self.expires.0.saturating_sub(KEY_LIFE_MICROS)),
            Kind::Refresh | Kind::Code => self.used.unwrap_or(self.created),
        }
    }
}

/// The account and the line are there only if the call did as asked.
#[derive(Debug, Clone, Deserialize)]
pub struct Receipt {
    /// Of the credential that was presented or, without one, of the account or line that was named.
    pub status: KeyStatus,
    /// The account has no room for more credentials.
    #[serde(default)]
    pub full: bool,
    pub account: Option<Account>,
    pub line: Option<LineId>,
}

pub fn issue(new: &KeyPair) -> Call<Receipt> {
    let args = args!(line: new.line, key: new.key.digest(), refresh_token: new.refresh_token.digest());
    Call::new(script!("issue_key", libs = ["account", "token_families"]), account_keys(new.key.account()), args)
}

/// Counts as a use of the key.
pub fn issue_code(key: &ApiKey, code: &SignInCode) -> Call<Receipt> {
    let args = args!(key: key.digest(), code: code.digest());
    Call::new(script!("issue_code", libs = ["account", "token_families"]), account_keys(key.account()), args)
}

pub fn exchange(code: &SignInCode, new: &KeyPair) -> Call<Receipt> {
    let args =
        args!(code: code.digest(), line: new.line, key: new.key.digest(), refresh_token: new.refresh_token.digest());
    Call::new(script!("exchange_code", libs = ["account", "token_families"]), account_keys(code.account()), args)
}

/// The new key and token join the old token's line.
pub fn refresh(old: &RefreshToken, key: &ApiKey, refresh_token: &RefreshToken) -> Call<Receipt> {
    let args = args!(old: old.digest(), key: key.digest(), refresh_token: refresh_token.digest());
    Call::new(script!("refresh_key", libs = ["account", "token_families"]), account_keys(old.account()), args)
}

pub fn revoke(account: AccountId, family: LineId) -> Call<Receipt> {
    revocation(account, Some(family), None)
}

pub fn revoke_by_key(key: &ApiKey) -> Call<Receipt> {
    revocation(key.account(), None, Some(key.digest()))
}

fn revocation(account: AccountId, family: Option<LineId>, key: Option<Digest>) -> Call<Receipt> {
    let script = script!("revoke_line", flags = "allow-oom", libs = ["account", "token_families"]);
    Call::new(script, account_keys(account), args!(line: family, key))
}

/// Those that have not expired, and the newest expired key of each line that has a live refresh token, in no order.
pub fn credentials(account: AccountId) -> Call<Vec<Credential>> {
    let script = script!("list_credentials", flags = "no-writes", libs = ["account", "token_families"]);
    Call::new(script, account_keys(account), args!())
}
