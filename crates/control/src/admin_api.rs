//! The admin API's replies, which the relay writes and the `tofu-relay` command reads. Times are RFC 3339 text.

use serde::{Deserialize, Serialize};
use tofu_relay_protocol::{Fingerprint, LeaveReason, Role, RoomId};
use tofu_relay_store::backup::Effect;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, Address, FamilyId};
use utoipa::ToSchema;

/// The body of every HTTP error, on both listeners.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Error {
    /// A code, such as `NOT_FOUND`.
    pub error: String,
    /// For a person. Nothing may be decided by it.
    pub message: String,
}

/// One part of a sorted list.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<List> {
    #[serde(flatten)]
    pub list: List,
    /// The next page's `after`. A page may be short, or empty, and still have one.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Accounts {
    pub accounts: Vec<Account>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Account {
    pub user_id: AccountId,
    pub name: String,
    /// Its owner chose the name, at a provider.
    pub self_named: bool,
    pub email: Option<String>,
    pub tier: String,
    pub created_at: String,
    pub deleted: bool,
    /// It was deleted while suspended, so its owner gets no new account.
    pub barred: bool,
    pub suspended_at: Option<String>,
    /// `--allow` admits none of the identities that have signed in to it.
    pub not_allowed: bool,
    pub identities: Vec<LinkedIdentity>,
    pub usage: Usage,
}

/// Someone who signs in to an account through a provider.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct LinkedIdentity {
    pub identity_id: FamilyId,
    pub issuer: String,
    pub subject: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AccountDetails {
    #[serde(flatten)]
    pub account: Account,
    /// If not, its keys get 503.
    pub tier_is_configured: bool,
    pub limits: Limits,
    /// How many rooms count against the room quota.
    #[serde(rename = "slots_held")]
    pub rooms_in_use: usize,
    pub pins: usize,
    /// Of the last 7 days, in any of its rooms or on the way to one.
    pub last_refusal: Option<LastRefusal>,
    /// At most 400, by when their Macs were last there.
    pub rooms: Vec<Room>,
    /// What to do, for a person. Commands stand in backticks.
    pub advice: String,
}

/// The quotas of the account's tier.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Limits {
    pub credits: u64,
    pub rooms: u32,
    pub sessions: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AccountDeleted {
    pub user_id: AccountId,
    pub rooms_forgotten: usize,
}

/// Also the reply to the Mac's `/usage`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Usage {
    #[serde(flatten)]
    pub window: Window,
    /// The tier's credits. 0 is unlimited.
    pub limit: u64,
    /// Of the tier's credits. 0 if they are unlimited.
    pub remaining: u64,
    /// In Unix milliseconds.
    pub last_updated: u64,
    pub resets_at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extra_quota: Option<Grant>,
}

/// The credits spent in five hours. The Mac calls them tokens.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Window {
    /// `5h-N`, N being Unix milliseconds divided by 18,000,000.
    pub period: String,
    pub period_label: String,
    pub message_tokens: u64,
    pub duration_tokens: u64,
    pub total_tokens: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Grant {
    pub active: bool,
    pub limit: u64,
    pub remaining: u64,
    pub expires_at: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewKey {
    pub user_id: AccountId,
    pub key_id: FamilyId,
    pub api_key: String,
    pub refresh_token: String,
    /// Null if the relay does not know its address.
    pub relay_url: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Keys {
    pub keys: Vec<Key>,
}

/// A whole token family.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Key {
    pub key_id: FamilyId,
    pub label: Option<String>,
    /// An expired key is listed while its refresh token works.
    pub status: KeyStatus,
    /// A key's id, or an identity's. Null for a key that the operator issued.
    pub signed_in_with: Option<FamilyId>,
    /// The provider, if that is an identity which is still linked.
    pub issuer: Option<String>,
    /// How many Macs that signed in with it, or with their keys in turn, still work.
    pub macs: usize,
    /// Those whose Mac last connected with it.
    pub rooms: Vec<Room>,
    pub created_at: String,
    pub last_used_at: Option<String>,
    pub expires_at: Option<String>,
    /// Until when its Mac can get a new key, even if this one has expired.
    pub refresh_expires_at: Option<String>,
    pub revoked_at: Option<String>,
}

impl Key {
    /// For a person.
    pub fn origin(&self) -> String {
        match (&self.issuer, self.signed_in_with) {
            (Some(issuer), _) => format!("sign-in at {}", issuer.split_once("://").map_or(&**issuer, |(_, rest)| rest)),
            (None, Some(parent)) => format!("sign-in with {parent}"),
            (None, None) => "issued".to_owned(),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyStatus {
    Active,
    /// Its refresh token still works.
    Expired,
    Revoked,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyRevoked {
    pub user_id: AccountId,
    pub key_id: FamilyId,
    pub macs_revoked: usize,
    /// How many Macs that stem from it still work.
    pub macs_signed_in: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeysRevoked {
    pub user_id: AccountId,
    /// How many worked until now.
    pub keys_revoked: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Rooms {
    pub rooms: Vec<Room>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Room {
    pub room_id: RoomId,
    /// What an admin has called it.
    pub name: Option<String>,
    /// Null if a guest pinned it.
    pub user_id: Option<AccountId>,
    pub owner_name: Option<String>,
    /// Of the pinned key.
    pub fingerprint: Fingerprint,
    pub mac_connected: bool,
    pub ios_connected: bool,
    pub last_seen_at: String,
    /// Null in an imported room, until its Mac is back.
    pub mac: Option<Mac>,
    /// The most recently seen first.
    pub phones: Vec<Phone>,
}

impl Room {
    /// For a person.
    pub fn title(&self) -> &str {
        self.name.as_deref().unwrap_or(self.room_id.as_str())
    }

    /// Of its Mac.
    pub fn address(&self) -> Option<Address> {
        self.mac.as_ref()?.address
    }
}

/// A room's Mac, as it last connected.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Mac {
    /// Null for a guest.
    pub key_id: Option<FamilyId>,
    pub address: Option<Address>,
    pub seated_at: String,
    pub last_seen_at: String,
}

/// A phone that has joined a room.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Phone {
    pub fingerprint: Fingerprint,
    /// What an admin has called it.
    pub name: Option<String>,
    /// Its key's first eight and last four characters, as in `termonmac devices list`.
    pub key_ends: Option<String>,
    /// At its last join.
    pub address: Option<Address>,
    pub first_seen_at: String,
    pub last_seen_at: String,
    pub connected: bool,
    pub blocked: bool,
}

impl Phone {
    /// For a person.
    pub fn title(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.fingerprint.to_string())
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct History {
    pub history: Vec<HistoryEntry>,
}

/// Also the body of a request to the webhook.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct HistoryEntry {
    /// Of an event with `repeats`, the latest time.
    pub at: String,
    /// Of an event with `repeats`, the first time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_at: Option<String>,
    /// One sentence, for a person.
    pub text: String,
    #[serde(flatten)]
    pub event: AuditEvent,
    #[serde(flatten)]
    pub names: Names,
    /// With `account_deleted`, the account's email.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// Whether the event's phone is blocked now. It is left out unless the event's room is still pinned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked: Option<bool>,
}

impl HistoryEntry {
    /// The phone that came in this event, and its room, if it could come again.
    pub fn phone_to_block(&self) -> Option<(&RoomId, Fingerprint)> {
        let has_come = self.event.event == "joined" || self.event.event == "new_phone";
        self.event.room_id.as_ref().zip(self.event.fingerprint).filter(|_| has_come && self.blocked == Some(false))
    }
}

/// What an event's room, phone and accounts are called now. A deleted account has the name that it had last.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Names {
    pub room_name: Option<String>,
    pub phone_name: Option<String>,
    pub account_name: Option<String>,
    pub owner_name: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RoomDetails {
    #[serde(flatten)]
    pub room: Room,
    pub owner: Option<Account>,
    pub pinned_at: String,
    pub secret_set_at: String,
    pub pairing_token: Option<PairingToken>,
    pub seats: Seats,
    pub last_refusal: Option<LastRefusal>,
    /// The latest first.
    pub warnings: Vec<Warning>,
}

impl RoomDetails {
    /// Those that the last refusal does not already stand for.
    pub fn other_warnings(&self) -> impl Iterator<Item = &Warning> {
        self.warnings.iter().filter(|it| self.last_refusal.as_ref().is_none_or(|last| last.reason != it.reason))
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PairingToken {
    pub status: TokenStatus,
    pub expires_at: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum TokenStatus {
    Unused,
    Used,
    Expired,
}

/// A seat is null if nobody has ever held it.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Seats {
    pub mac: Option<Seat>,
    pub ios: Option<Seat>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Seat {
    pub connected: bool,
    pub node_id: String,
    pub node_address: Option<String>,
    pub seated_at: String,
    /// Null while it is connected, and if its node has died.
    pub left_at: Option<String>,
    pub left_because: Option<LeaveReason>,
}

/// The last time that a Mac or a phone was kept out.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct LastRefusal {
    pub room_id: RoomId,
    /// A code, as the store has it.
    pub reason: String,
    pub at: String,
    /// Null if it was refused before it reached the room.
    pub role: Option<Role>,
    pub user_id: Option<AccountId>,
    pub address: Option<Address>,
    /// Who was refused and why, for a person.
    pub text: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Warning {
    /// A code, as the store has it.
    pub reason: String,
    pub at: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Kicked {
    pub room_id: RoomId,
    pub kicked: Vec<Role>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RoomForgotten {
    pub room_id: RoomId,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Nodes {
    pub nodes: Vec<Node>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Node {
    pub node_id: String,
    pub address: String,
    pub release: String,
    pub started_at: String,
    pub renewed_at: String,
    pub sockets: u64,
    pub draining: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Imported {
    /// One for each record, in order.
    pub effects: Vec<Effect>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Done {
    pub ok: bool,
}
