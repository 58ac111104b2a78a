//! The calls that make accounts, check their keys and count their usage.

use crate::call::Args;
use crate::history::AuditEvent;
use crate::identity::{Claims, Identity, is_unprintable};
use crate::{AccountId, ApiKey, Call, FamilyId, NodeId, RefreshToken, Store, StoreError, Timestamp, index, keys};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use tofu_relay_protocol::{Digest, Malformed, RoomId};
use utoipa::ToSchema;

/// An account's profile and its latest usage. Its credentials and rooms are stored apart.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    /// For people to read; it need not be unique. Empty once the account is deleted.
    pub name: String,
    /// Shown to a phone whose join is refused for an account mismatch.
    pub email: Option<String>,
    /// The name of a tier in the nodes' configuration.
    pub tier: String,
    /// By the store's clock. An import tells two accounts with one id apart by it.
    pub created: Timestamp,
    /// A deleted account's record stays as a tombstone, so that its keys get 410 and no node restores it.
    #[serde(default)]
    pub deleted: bool,
    /// The latest grant, which may have expired.
    pub grant: Option<Grant>,
    /// The latest window with any usage, which may be over.
    pub usage: Option<Usage>,
    /// Since when it is suspended.
    pub suspended: Option<Timestamp>,
    /// Who may sign in to it through a provider.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identities: Vec<Identity>,
    /// By the id of each identity that has signed in.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claims: BTreeMap<FamilyId, Claims>,
    /// Its owner chose the name, at a provider.
    #[serde(default)]
    pub self_named: bool,
    /// If it was deleted while suspended: the digests of the identities and addresses that get no new account.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub barred: Vec<Digest>,
}

/// Credits beyond the tier's, spent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = StoredGrant)]
pub struct Grant {
    /// The credits granted, for all windows together.
    pub limit: u64,
    /// The credits spent, at most `limit`.
    pub used: u64,
    /// When what is left lapses.
    pub expires: Timestamp,
}

/// What an account used in one five-hour window.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = StoredUsage)]
pub struct Usage {
    /// The number of the window, counted from 1970.
    pub window: u64,
    /// Messages forwarded, at one credit each. A `relay_batch` counts as one.
    pub messages: u64,
    /// Seconds of rooms with both seats filled.
    pub seconds: u64,
    /// How many of the credits came from a grant.
    pub granted: u64,
    /// When it last grew.
    pub updated: Option<Timestamp>,
}

impl Usage {
    pub(crate) const WINDOW_MICROS: u64 = 5 * 3600 * 1_000_000;

    /// The number of the window that `time` falls in.
    pub fn window_at(time: Timestamp) -> u64 {
        time.0 / Self::WINDOW_MICROS
    }

    /// The window's first instant.
    pub fn begins(&self) -> Timestamp {
        Timestamp(self.window * Self::WINDOW_MICROS)
    }

    /// The next window's first instant.
    pub fn ends(&self) -> Timestamp {
        Timestamp((self.window + 1) * Self::WINDOW_MICROS)
    }

    /// Two for each whole minute, as `settle_account.lua` counts too.
    pub fn duration_credits(&self) -> u64 {
        2 * (self.seconds / 60)
    }

    /// Those for messages and for time together, whether the tier or a grant paid.
    pub fn credits(&self) -> u64 {
        self.messages + self.duration_credits()
    }
}

/// Accepts 1 to 128 printable characters that are not all spaces.
pub fn check_name(name: &str) -> Result<(), Malformed> {
    let is_fine = !name.trim().is_empty() && name.chars().count() <= 128 && !name.contains(is_unprintable);
    is_fine.then_some(()).ok_or(Malformed("1 to 128 characters, with no control character"))
}

/// Checks only the shape `USER@HOST`, and that the text is safe to print.
pub fn check_email(email: &str) -> Result<(), Malformed> {
    let has_parts = email.rsplit_once('@').is_some_and(|(user, host)| !user.is_empty() && !host.is_empty());
    let is_plain = !email.contains(is_unprintable) && !email.contains(char::is_whitespace);
    let is_fine = has_parts && is_plain && email.len() <= 254;
    is_fine.then_some(()).ok_or(Malformed("USER@HOST, of at most 254 bytes, with no space or control character"))
}

impl Account {
    /// Whether this is its name or its email, in upper or lower case.
    pub fn is_called(&self, text: &str) -> bool {
        !self.deleted && self.email.iter().chain([&self.name]).any(|name| name.to_lowercase() == text.to_lowercase())
    }

    /// The usage in the window of `now`, which is zero if the stored window is over.
    pub fn usage_at(&self, now: Timestamp) -> Usage {
        let window = Usage::window_at(now);
        self.usage.filter(|usage| usage.window >= window).unwrap_or(Usage { window, ..Usage::default() })
    }

    /// The grant, unless it has expired by `now`.
    pub fn grant_at(&self, now: Timestamp) -> Option<Grant> {
        self.grant.filter(|grant| grant.expires > now)
    }
}

/// Whether a credential is accepted, or why not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyStatus {
    /// Stored, unexpired and not revoked.
    Valid,
    /// Not stored: never issued, purged after its expiry, or lost by the store.
    Unknown,
    /// Past its expiry. Its refresh token may still work.
    Expired,
    /// Revoked with its token family, or evicted from a full one. In a [`Settlement`], also of a suspended account.
    Revoked,
    /// Its account was deleted.
    Deleted,
}

/// A key and a refresh token of one token family.
#[derive(Debug, Clone)]
pub struct KeyPair {
    /// The token family, which the API calls `key_id`.
    pub family: FamilyId,
    /// What the client presents as its bearer token.
    pub key: ApiKey,
    /// What the client trades for the next pair.
    pub refresh_token: RefreshToken,
}

impl KeyPair {
    /// A random pair in a new token family. It opens nothing until a call has stored it.
    pub fn generate(account: AccountId) -> Self {
        Self {
            family: FamilyId::random(),
            key: ApiKey::generate(account),
            refresh_token: RefreshToken::generate(account),
        }
    }
}

pub(crate) fn account_keys(id: AccountId) -> Vec<String> {
    vec![keys::account(id), keys::credentials(id)]
}

/// Makes the account that `first` belongs to. Replies false if that id is taken.
pub fn create(first: &KeyPair, name: &str, email: Option<&str>, tier: &str) -> Call<bool> {
    let args = args!(name, email, tier, family: first.family, key: first.key.digest(), refresh_token: first.refresh_token.digest());
    Call::new(script!("create_account"), account_keys(first.key.account()), args)
}

/// Runs [`create`], behind the account's entries in the indexes.
pub async fn create_indexed(
    store: &Store,
    first: &KeyPair,
    name: &str,
    email: Option<&str>,
    tier: &str,
) -> Result<bool, StoreError> {
    index::add_account(store, first.key.account(), name, email).await?;
    store.run(&create(first, name, email, tier)).await
}

/// Replies `None` for an unknown id. A deleted account is still read.
pub fn read(id: AccountId) -> Call<Option<Account>> {
    Call::new(script!("read_account"), account_keys(id), args!())
}

/// Replies with the account, which stays as it is if it was deleted.
pub fn set_tier(id: AccountId, tier: &str) -> Call<Option<Account>> {
    change(id, args!(tier))
}

/// Replies as [`set_tier`] does.
pub fn rename(id: AccountId, name: &str) -> Call<Option<Account>> {
    change(id, args!(name))
}

/// Replaces any earlier grant; a limit of 0 only removes it. Replies as [`set_tier`] does.
pub fn grant(id: AccountId, limit: u64, expires: Timestamp) -> Call<Option<Account>> {
    change(id, args!(grant: Grant { limit, used: 0, expires }))
}

fn change(id: AccountId, args: Args) -> Call<Option<Account>> {
    Call::new(script!("change_account"), account_keys(id), args)
}

/// Suspends or restores an account. Replies as [`set_tier`] does.
pub fn set_suspended(id: AccountId, suspended: bool) -> Call<Option<Account>> {
    Call::new(script!("suspend_account"), account_keys(id), args!(suspended))
}

/// Replies with the tombstone, which bars these digests if the account was suspended. Its rooms are the caller's to forget.
/// `event` goes into its history, with its name and email.
pub fn delete(id: AccountId, digests: &[Digest], event: Option<&AuditEvent>) -> Call<Option<Account>> {
    let mut names = account_keys(id);
    names.extend([keys::usage_history(id), keys::account_history(id)]);
    let script = script!("delete_account");
    Call::new(script, names, args!(digests, event))
}

/// The windows before [`Account::usage`], in no order.
pub fn history(id: AccountId) -> Call<Vec<Usage>> {
    Call::new(script!("read_history"), vec![keys::usage_history(id)], args!())
}

/// The result of checking a key.
#[derive(Debug, Clone, Deserialize)]
pub struct Authentication {
    /// Unless it is [`KeyStatus::Valid`], the other fields are `None`.
    pub status: KeyStatus,
    /// The key's owner.
    pub account: Option<Account>,
    /// The key's token family.
    pub family: Option<FamilyId>,
    /// The identity or the issued key that its chain of sign-ins began with.
    pub root: Option<FamilyId>,
    /// How many rooms count toward the room quota, if a room was named and is not among them.
    pub other_rooms: Option<u32>,
    /// If it is among them: how long ago it was last counted as in use.
    pub room_idle_seconds: Option<u64>,
}

/// Checks a key, which counts as using it.
pub fn authenticate(key: &ApiKey, room: Option<&RoomId>) -> Call<Authentication> {
    let mut names = account_keys(key.account());
    names.push(keys::account_rooms(key.account()));
    let script = script!("authenticate");
    Call::new(script, names, args!(key: key.digest(), room))
}

/// What one node has to tell about one account.
#[derive(Debug, Clone, Default)]
pub struct Report {
    /// Put back if the store has lost the account.
    pub known: Option<Account>,
    /// The keys of open sockets. One that the store has lost is put back.
    pub keys: Vec<OpenKey>,
    /// Rooms whose Mac is here. One that the account's list has lost is put back.
    pub connected: Vec<RoomId>,
    /// Rooms whose Mac has just come.
    pub arrived: Vec<RoomId>,
    /// The account's room quota.
    pub room_limit: u32,
    /// Rooms whose Mac has just left.
    pub left: Vec<RoomId>,
    /// `None` if there is no usage to add.
    pub batch: Option<UsageBatch>,
}

/// The key of an open socket, with enough to restore it after data loss.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct OpenKey {
    /// From [`ApiKey::digest`].
    pub digest: Digest,
    /// Its token family.
    pub family: FamilyId,
}

/// Usage to add. It counts only if its number is above the node's last one for this account.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct UsageBatch {
    /// A sequence number, which makes a resend harmless.
    pub number: u64,
    /// Messages forwarded since the batch before.
    pub messages: u64,
    /// Seconds of rooms with both seats filled, since the batch before.
    pub seconds: u64,
}

/// The store's reply to a usage report.
#[derive(Debug, Clone, Default, Deserialize)]
pub struct Settlement {
    /// With the batch added. `None` if neither the store nor the report has it.
    pub account: Option<Account>,
    /// The status of each key in the report.
    pub keys: Vec<KeyStatus>,
    /// The connected rooms that had dropped out of the room quota, and find it full.
    #[serde(default)]
    pub over_quota: Vec<RoomId>,
    /// The account was put back, so it must be indexed again.
    #[serde(default)]
    pub restored: bool,
}

/// Flushes a node's usage report: adds the usage, checks the open sockets' keys, and keeps rooms in the quota.
pub fn settle(id: AccountId, node: NodeId, report: &Report) -> Call<Settlement> {
    let mut names = account_keys(id);
    names.extend([keys::account_rooms(id), keys::usage_history(id), keys::last_batch(id, node)]);
    let Report { known, keys, connected, arrived, room_limit, left, batch } = report;
    let script = script!("settle_account", may_sync_later: true);
    Call::new(script, names, args!(known, keys, connected, arrived, room_limit, left, batch))
}
