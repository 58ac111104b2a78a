//! The history of each room and account: who came, who was refused, and what was changed.
//!
//! A room's scripts write what happens to its seats into its own history, so that this costs no call. What is done
//! through the APIs goes into the account's. That also names the account's erased rooms, by which theirs are found.

use crate::call::Sequence;
use crate::{AccountId, Address, Call, FamilyId, Timestamp, keys};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;
use tofu_relay_protocol::{Fingerprint, Role, RoomId};
use utoipa::ToSchema;

/// Something that happened, as the audit log, the history and the webhook all tell it. It holds no credential.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct AuditEvent {
    /// Its name, such as `joined`.
    pub event: Cow<'static, str>,
    /// Null if it is about no room.
    #[serialize_always]
    pub room_id: Option<RoomId>,
    /// Of the client or the admin. Null if the relay acted by itself.
    #[serialize_always]
    pub address: Option<Address>,
    /// The client's account, or the one that an admin acted on.
    pub account: Option<AccountId>,
    /// The room's owner at the time.
    pub owner: Option<AccountId>,
    /// Which seat.
    pub role: Option<Role>,
    /// Of the phone's or the Mac's public key.
    pub fingerprint: Option<Fingerprint>,
    /// A code, such as `key_mismatch`.
    pub reason: Option<Cow<'static, str>>,
    /// `admin` or `owner`, for what was done through an API.
    pub by: Option<Cow<'static, str>>,
    /// The key that was used, or acted on.
    pub key_id: Option<FamilyId>,
    /// The identity that was linked or unlinked, or that made the account.
    pub identity_id: Option<FamilyId>,
    /// The account's new tier.
    pub tier: Option<String>,
    /// Of a grant.
    pub credits: Option<u64>,
    /// When that grant lapses.
    pub expires: Option<String>,
    /// How many records were imported.
    pub records: Option<usize>,
    /// The one that an import overwrote.
    pub record: Option<String>,
    /// How many more times it happened.
    pub repeats: Option<u32>,
}

impl AuditEvent {
    /// With nothing but its name.
    pub fn new(event: &'static str) -> Self {
        Self { event: event.into(), ..Self::default() }
    }

    /// An event of this account.
    pub fn of(event: &'static str, account: AccountId) -> Self {
        Self { account: Some(account), ..Self::new(event) }
    }

    /// A client at this address was refused.
    pub fn refusal(reason: &'static str, account: Option<AccountId>, address: IpAddr) -> Self {
        Self { reason: Some(reason.into()), account, ..Self::new("refusal") }.at(address)
    }

    /// Adds the room.
    pub fn in_room(self, room: &RoomId) -> Self {
        Self { room_id: Some(room.clone()), ..self }
    }

    /// Adds the address.
    pub fn at(self, address: IpAddr) -> Self {
        Self { address: Some(Address(address)), ..self }
    }

    /// Adds the key.
    pub fn with_key(self, key_id: FamilyId) -> Self {
        Self { key_id: Some(key_id), ..self }
    }

    /// Adds who did it.
    pub fn by(self, actor: &'static str) -> Self {
        Self { by: Some(actor.into()), ..self }
    }
}

/// An event in a history.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Recorded {
    /// By the store's clock. Of one with `repeats`, the latest time.
    pub at: Timestamp,
    /// Of one with `repeats`, the first time.
    pub first_at: Option<Timestamp>,
    /// With `account_deleted`: what the account was called.
    pub name: Option<String>,
    /// Likewise.
    pub email: Option<String>,
    /// What happened.
    #[serde(flatten)]
    pub event: AuditEvent,
}

impl Recorded {
    /// By this machine's clock.
    pub fn now(event: AuditEvent) -> Self {
        Self { at: Timestamp::now(), first_at: None, name: None, email: None, event }
    }
}

/// Whose history it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Of {
    /// It outlasts the room's pin.
    Room(RoomId),
    /// It outlasts the account.
    Account(AccountId),
}

impl Of {
    fn key(&self) -> String {
        match self {
            Self::Room(id) => keys::room_history(id),
            Self::Account(id) => keys::account_history(*id),
        }
    }
}

/// Adds events to the history of the first one's account or, without that, of its room. `None` if it has neither.
/// This call must not be sent again. It replies with each erasure of a room that the history has dropped to make room,
/// and that erasure's age in microseconds.
pub fn record(events: &[AuditEvent]) -> Option<Call<Vec<(RoomId, u64)>>> {
    let first = events.first()?;
    let names = match (first.account, &first.room_id) {
        (Some(id), _) => vec![keys::account(id), keys::account_history(id)],
        (None, Some(id)) => vec![keys::room(id), keys::room_history(id)],
        (None, None) => return None,
    };
    // A client can be refused in a loop.
    let script = if first.event == "refusal" {
        script!("record_events", may_sync_later: true)
    } else {
        script!("record_events")
    };
    Some(Call::new(script, names, args!(events)))
}

/// All entries in no order, those that have expired too. A room's may not name it.
/// With `troubled_since`, it gives none unless a client has been refused or parked since then.
pub fn read(of: &Of, troubled_since: Option<Timestamp>) -> Call<Vec<Recorded>> {
    Call::read_by(script!("read_events"), vec![of.key()], args!(troubled_since), |bytes| Sequence::new(bytes).rest())
}

/// Erases what is at least this old. With `account`, it takes only the entries that name that account.
pub fn erase(of: &Of, age: Duration, account: Option<AccountId>) -> Call<()> {
    Call::new(script!("trim_events"), vec![of.key()], args!(age: age.as_micros() as u64, account))
}

/// [`erase`], for the sweep.
pub(crate) fn trim(key: String, age: Duration) -> Call<()> {
    Call::new(script!("trim_events", may_sync_later: true), vec![key], args!(age: age.as_micros() as u64))
}
