//! The calls whose replies have fields that the released types cannot gain: suspensions, identities and labels.

use crate::accounts::{self, Account, KeyStatus, Report, account_keys};
use crate::identity::{Claims, Identity};
use crate::lines::{self, Credential, Kind};
use crate::{AccountId, ApiKey, Call, LineId, NodeId, Timestamp, keys};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Deref;
use tofu_relay_protocol::{Digest, RoomId};

/// All of an account's record.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DetailedAccount {
    #[serde(flatten)]
    pub account: Account,
    /// Since when.
    pub suspended: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identities: Vec<Identity>,
    /// By the id of each identity that has signed in.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claims: BTreeMap<LineId, Claims>,
    /// Its owner chose the name, at a provider.
    #[serde(default)]
    pub self_named: bool,
    /// If it was deleted while suspended: the digests of the identities and addresses that get no new account.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub barred: Vec<Digest>,
}

impl Deref for DetailedAccount {
    type Target = Account;

    fn deref(&self) -> &Account {
        &self.account
    }
}

/// Like [`accounts::read`].
pub fn read(id: AccountId) -> Call<Option<DetailedAccount>> {
    accounts::read(id).read_as()
}

/// Like [`accounts::set_tier`].
pub fn set_tier(id: AccountId, tier: &str) -> Call<Option<DetailedAccount>> {
    accounts::set_tier(id, tier).read_as()
}

/// Like [`accounts::grant`].
pub fn grant(id: AccountId, limit: u64, expires: Timestamp) -> Call<Option<DetailedAccount>> {
    accounts::grant(id, limit, expires).read_as()
}

/// The index of names must follow. Replies as [`set_tier`] does.
pub fn rename(id: AccountId, name: &str) -> Call<Option<DetailedAccount>> {
    Call::new(script!("change_account", libs = ["account"]), account_keys(id), args!(name))
}

/// Suspends or restores an account. Replies as [`set_tier`] does.
pub fn set_suspended(id: AccountId, suspended: bool) -> Call<Option<DetailedAccount>> {
    Call::new(script!("suspend_account", flags = "allow-oom", libs = ["account"]), account_keys(id), args!(suspended))
}

/// Replies with the tombstone, which bars these digests if the account was suspended. Its rooms are the caller's to forget.
pub fn delete(id: AccountId, digests: &[Digest]) -> Call<Option<DetailedAccount>> {
    let mut names = account_keys(id);
    names.extend([keys::usage_history(id), keys::account_refusal(id)]);
    let script = script!("delete_account", flags = "allow-oom", libs = ["account", "token_families"]);
    Call::new(script, names, args!(digests))
}

/// Like [`accounts::Authentication`].
#[derive(Deserialize)]
pub struct DetailedAuthentication {
    pub status: KeyStatus,
    pub account: Option<DetailedAccount>,
    pub line: Option<LineId>,
    /// The identity or the issued key that its chain of sign-ins began with.
    pub root: Option<LineId>,
    pub other_slots: Option<u32>,
}

/// Like [`accounts::authenticate`].
pub fn authenticate(key: &ApiKey, room: Option<&RoomId>) -> Call<DetailedAuthentication> {
    accounts::authenticate(key, room).read_as()
}

/// Like [`accounts::Settlement`].
#[derive(Default, Deserialize)]
pub struct DetailedSettlement {
    pub account: Option<DetailedAccount>,
    pub keys: Vec<KeyStatus>,
    #[serde(default)]
    pub restored: bool,
}

/// Like [`accounts::settle`], but it is `known` that is put back, and not the report's account.
pub fn settle(
    id: AccountId,
    node: NodeId,
    report: &Report,
    known: Option<&DetailedAccount>,
) -> Call<DetailedSettlement> {
    accounts::settle_knowing(id, node, report, &known).read_as()
}

#[derive(Deserialize)]
pub struct DetailedCredential {
    #[serde(flatten)]
    pub credential: Credential,
    /// Its token family's. A node of an earlier release issues credentials without it.
    pub label: Option<String>,
}

impl Deref for DetailedCredential {
    type Target = Credential;

    fn deref(&self) -> &Credential {
        &self.credential
    }
}

/// Like [`lines::credentials`].
pub fn credentials(account: AccountId) -> Call<Vec<DetailedCredential>> {
    lines::credentials(account).read_as()
}

/// The reply to [`check`].
#[derive(Debug, Clone, Deserialize)]
pub struct Standing {
    pub status: KeyStatus,
    /// False for a key that was only evicted from a full family.
    pub revoked_family: bool,
    /// `None` for an unknown credential.
    pub line: Option<LineId>,
    /// The identity or the issued key that its chain of sign-ins began with.
    pub root: Option<LineId>,
    /// `None` unless it is valid.
    pub account: Option<DetailedAccount>,
}

/// Judges one credential, and changes nothing. The calls that change one read all of an account's credentials.
pub fn check(account: AccountId, kind: Kind, digest: Digest) -> Call<Standing> {
    let script = script!("check_credential", flags = "no-writes", libs = ["account"]);
    Call::new(script, account_keys(account), args!(kind, digest))
}

/// The reply to a revocation.
#[derive(Deserialize)]
pub struct Revocation {
    /// Of the account, or of the token family that was named.
    pub status: KeyStatus,
    /// `None` unless the call did as asked.
    pub account: Option<DetailedAccount>,
    /// All the token families that it covers.
    #[serde(default)]
    pub revoked: Vec<LineId>,
    /// Those that worked until now.
    #[serde(default)]
    pub ended: Vec<LineId>,
}

/// Revokes token families and, `with_macs`, those that signed in with them or with one of those.
pub fn revoke(account: AccountId, lines: &[LineId], with_macs: bool) -> Call<Revocation> {
    lines::revocation(account, args!(lines, with_macs)).read_as()
}

/// Revokes every credential of an account.
pub fn revoke_all(account: AccountId) -> Call<Revocation> {
    lines::revocation(account, args!(all: true)).read_as()
}
