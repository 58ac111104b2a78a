//! The calls that issue, refresh, revoke and list credentials. A token family is all from one sign-in.

use crate::accounts::{Account, KeyPair, KeyStatus, account_keys};
use crate::call::Args;
use crate::{AccountId, ApiKey, Call, FamilyId, RefreshToken, SignInCode, Timestamp};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::Digest;
use utoipa::ToSchema;

/// From a key's last use, as `lib/accounts.lua` counts too.
const KEY_LIFE_MICROS: u64 = 30 * 24 * 3600 * 1_000_000;

/// What a stored credential is good for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// An [`ApiKey`], which expires 30 days after its last use.
    Key,
    /// A [`RefreshToken`], which lasts 180 days, or five more minutes once it is traded in.
    Refresh,
    /// A [`SignInCode`], which works once within a minute.
    Code,
}

/// What the store keeps of a credential.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Credential {
    /// Its key in the store. The credential itself is never stored.
    pub digest: Digest,
    /// It is accepted only as this kind.
    pub kind: Kind,
    /// Its token family.
    #[serde(rename = "line")]
    pub family: FamilyId,
    /// The token family whose key was typed into the sign-in page, or the id of the identity that signed in through a
    /// provider. `None` in one that the operator issued.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<FamilyId>,
    /// What the first of its parents signed in with, if its parent signed in too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root: Option<FamilyId>,
    /// By the store's clock.
    pub created: Timestamp,
    /// Use puts it off for a key, and brings it forward for a refresh token.
    pub expires: Timestamp,
    /// When a refresh token was last traded in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<Timestamp>,
    /// When it was revoked. It then stays as a tombstone, so that no node restores it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked: Option<Timestamp>,
    /// It was evicted from a full token family, which itself was not revoked.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub crowded_out: bool,
    /// Its token family's. An export lists labels apart, once for each family.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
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

/// The reply to a call that issues or revokes credentials.
#[derive(Debug, Clone, Deserialize)]
pub struct Receipt {
    /// Of the credential that was presented or, without one, of the account or token family that was named.
    pub status: KeyStatus,
    /// The account has no space for more credentials, so none was issued.
    #[serde(default)]
    pub full: bool,
    /// `None` unless the call did as asked.
    pub account: Option<Account>,
    /// The token family that was added to or revoked. `None` unless the call did as asked.
    pub family: Option<FamilyId>,
    /// The token families that a revocation covers.
    #[serde(default)]
    pub revoked: Vec<FamilyId>,
    /// Those that worked until now.
    #[serde(default)]
    pub ended: Vec<FamilyId>,
}

/// Starts a token family for the operator, who presents no credential.
pub fn issue(new: &KeyPair, label: Option<&str>) -> Call<Receipt> {
    let args = args!(label, family: new.family, key: new.key.digest(), refresh_token: new.refresh_token.digest());
    Call::new(script!("issue_key"), account_keys(new.key.account()), args)
}

/// Sets or removes a token family's label.
pub fn set_label(account: AccountId, family: FamilyId, label: Option<&str>) -> Call<Receipt> {
    Call::new(script!("label_family"), account_keys(account), args!(family, label))
}

/// The reply to [`check`].
#[derive(Debug, Clone, Deserialize)]
pub struct CredentialCheck {
    /// Whether it is accepted, or why not.
    pub status: KeyStatus,
    /// False for a key that was only evicted from a full family.
    pub revoked_family: bool,
    /// `None` for an unknown credential.
    pub family: Option<FamilyId>,
    /// The identity or the issued key that its chain of sign-ins began with.
    pub root: Option<FamilyId>,
    /// `None` unless it is valid.
    pub account: Option<Account>,
}

/// Judges one credential, and changes nothing. The calls that change one read all of an account's credentials.
pub fn check(account: AccountId, kind: Kind, digest: Digest) -> Call<CredentialCheck> {
    let script = script!("check_credential");
    Call::new(script, account_keys(account), args!(kind, digest))
}

/// Stores a sign-in code in the key's token family. Counts as a use of the key.
pub fn issue_code(key: &ApiKey, code: &SignInCode) -> Call<Receipt> {
    store_code(key.account(), args!(key: key.digest(), code: code.digest()))
}

pub(crate) fn store_code(account: AccountId, args: Args) -> Call<Receipt> {
    Call::new(script!("issue_code"), account_keys(account), args)
}

/// Spends a sign-in code on a new token family.
pub fn exchange(code: &SignInCode, new: &KeyPair) -> Call<Receipt> {
    let args = args!(code: code.digest(), family: new.family, key: new.key.digest(), refresh_token: new.refresh_token.digest());
    Call::new(script!("exchange_code"), account_keys(code.account()), args)
}

/// Trades in a refresh token. The new key and token join its token family.
pub fn refresh(old: &RefreshToken, key: &ApiKey, refresh_token: &RefreshToken) -> Call<Receipt> {
    let args = args!(old: old.digest(), key: key.digest(), refresh_token: refresh_token.digest());
    Call::new(script!("refresh_key"), account_keys(old.account()), args)
}

/// Revokes token families and, `with_macs`, those that signed in with them or with one of those.
pub fn revoke(account: AccountId, families: &[FamilyId], with_macs: bool) -> Call<Receipt> {
    revocation(account, args!(families, with_macs))
}

/// Revokes every credential of an account.
pub fn revoke_all(account: AccountId) -> Call<Receipt> {
    revocation(account, args!(all: true))
}

/// Revokes the key's whole token family, even if the key has expired, and the Macs that signed in with it.
pub fn revoke_by_key(key: &ApiKey) -> Call<Receipt> {
    revocation(key.account(), args!(key: key.digest(), with_macs: true))
}

fn revocation(account: AccountId, args: Args) -> Call<Receipt> {
    let script = script!("revoke_families");
    Call::new(script, account_keys(account), args)
}

/// Those that have not expired, and the newest expired key of each family that has a live refresh token, in no order.
pub fn credentials(account: AccountId) -> Call<Vec<Credential>> {
    let script = script!("list_credentials");
    Call::new(script, account_keys(account), args!())
}
