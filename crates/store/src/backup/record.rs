//! The records of a backup, and the checks that they pass before any is imported.

use crate::accounts::{self, Account, Grant, Usage};
use crate::families::Credential;
use crate::identities::{Claims, Identity, MAX_IDENTITIES};
use crate::{AccountId, FamilyId, Name, Phone, Room, Secret, Timestamp, Token};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;
use tofu_relay_protocol::{Digest, KeyText, RoomId};
use utoipa::ToSchema;

/// How far the clock of a backup's store may have been ahead.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(24 * 3600);
/// A room remembers 16 attempts, and lists 16 as parked.
const MAX_REFUSED: usize = 32;
/// Far more than a room keeps, since merging two lists drops no block.
const MAX_PHONES: usize = 1024;
const ATTEMPT_ID_DIGITS: usize = 24;
/// An account's email, and each of its identities with its addresses.
const MAX_BARRED: usize = 1 + MAX_IDENTITIES * (1 + Claims::MAX_EMAILS);

/// One entry of a backup. It holds digests, and never a credential.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Record {
    /// Import it before the account's rooms.
    Account(AccountRecord),
    /// Imported with both seats empty.
    Room(RoomRecord),
}

/// An account, with its usage history and its credentials.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountRecord {
    /// Kept by an import, since every credential begins with it.
    pub id: AccountId,
    /// Empty for a deleted account.
    pub name: String,
    /// `USER@HOST`. It is never verified.
    pub email: Option<String>,
    /// The name of a tier in the nodes' configuration.
    pub tier: String,
    /// An account with this id and another time is an unrelated one.
    pub created: Timestamp,
    /// The record is a tombstone, which keeps the account's keys refused.
    pub deleted: bool,
    /// The latest grant, which may have expired.
    pub grant: Option<Grant>,
    /// The latest window with any usage.
    pub usage: Option<Usage>,
    /// The windows before `usage`, oldest first.
    pub history: Vec<Usage>,
    /// Keys and refresh tokens, revoked ones too. Sign-in codes are left out.
    pub credentials: Vec<Credential>,
    /// Since when it is suspended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspended: Option<Timestamp>,
    /// Who may sign in to it through a provider.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identities: Vec<Identity>,
    /// By the id of each token family that has one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<FamilyId, String>,
    /// By the id of each identity that has signed in.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claims: BTreeMap<FamilyId, Claims>,
    /// Its owner chose the name. If left out, that is so exactly if it has an identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub self_named: Option<bool>,
    /// The digests of the identities and addresses that get no new account.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub barred: Vec<Digest>,
}

/// A room's pin and credentials, without its seats.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RoomRecord {
    /// The id that the pin is for.
    pub id: RoomId,
    /// Null for a guest's room.
    pub owner: Option<AccountId>,
    /// The Mac's pinned key.
    pub public_key: KeyText,
    /// In a merge, the later secret wins.
    pub secret: Secret,
    /// In a merge, a spent token stays spent.
    pub token: Option<Token>,
    /// When the room was first used.
    pub pinned: Timestamp,
    /// When its Mac was last there. The pin's expiry counts from it.
    pub seen: Timestamp,
    /// When it was last in use, which decides whether it counts toward the room quota.
    pub last_used: Option<Timestamp>,
    /// Digests of the secrets and keys that were parked or refused, and must get no `AUTH_FAILED`.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub refused: BTreeSet<String>,
    /// In a merge, the later name wins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    /// In a merge, the later of a block and its end wins.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub phones: Box<[Phone]>,
}

impl Record {
    /// What its types alone do not rule out. The error completes a sentence that names the record.
    pub fn check(&self, now: Timestamp) -> Result<(), String> {
        let (latest_event, largest_number) = match self {
            Self::Account(account) => {
                account.check_text()?;
                account.check_access()?;
                if account.grant.is_some_and(|grant| grant.used > grant.limit) {
                    return Err("the grant has more credits used than its limit".into());
                }
                (account.created, account.largest_number())
            }
            Self::Room(room) => {
                let expires = room.token.as_ref().map(|token| (token.digest.is_some(), token.expires));
                if expires == Some((true, None)) {
                    return Err("the token has no expiry".into());
                } else if room.refused.len() > MAX_REFUSED
                    || room.refused.iter().any(|id| id.len() != ATTEMPT_ID_DIGITS)
                {
                    return Err("the list of refused secrets is malformed".into());
                }
                room.check_phones()?;
                (
                    room.to_room().version.max(room.seen),
                    expires.and_then(|(_, at)| at).max(room.last_used).map(|at| at.0),
                )
            }
        };
        if latest_event > now + CLOCK_TOLERANCE {
            Err("a time lies more than a day in the future: check this machine's clock".into())
        } else if largest_number > Some(Timestamp::MAX.0) {
            Err("a number is too large".into())
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(account) => write!(f, "account {}", account.id),
            Self::Room(room) => write!(f, "room {}", room.id),
        }
    }
}

impl AccountRecord {
    pub(super) fn new(id: AccountId, account: Account, history: Vec<Usage>, mut credentials: Vec<Credential>) -> Self {
        let Account {
            name,
            email,
            tier,
            created,
            deleted,
            grant,
            usage,
            suspended,
            identities,
            mut claims,
            barred,
            ..
        } = account;
        claims.retain(|id, _| identities.iter().any(|identity| identity.id() == *id));
        let self_named = (account.self_named == identities.is_empty()).then_some(account.self_named);
        let labels =
            credentials.iter_mut().filter_map(|it| Some((it.family, it.label.take()?))).filter(|_| !deleted).collect();
        Self {
            id,
            name,
            email,
            tier,
            created,
            deleted,
            grant,
            usage,
            history,
            credentials,
            suspended,
            identities,
            labels,
            claims,
            self_named,
            barred,
        }
    }

    pub(super) fn to_account(&self) -> Account {
        let Self { name, email, tier, created, deleted, grant, usage, suspended, identities, claims, barred, .. } =
            self.clone();
        let self_named = self.is_self_named();
        Account { name, email, tier, created, deleted, grant, usage, suspended, identities, claims, self_named, barred }
    }

    /// Whether its owner chose the name, at a provider.
    pub fn is_self_named(&self) -> bool {
        self.self_named.unwrap_or(!self.identities.is_empty())
    }

    fn check_access(&self) -> Result<(), String> {
        if self.deleted && (self.suspended.is_some() || !self.identities.is_empty() || !self.labels.is_empty()) {
            return Err("there is a suspension, an identity or a label, which only a live account can have".into());
        } else if self.identities.len() > MAX_IDENTITIES {
            return Err(format!("there are more than {MAX_IDENTITIES} identities"));
        } else if self.claims.keys().any(|id| self.identities.iter().all(|identity| identity.id() != *id)) {
            return Err("there are claims of an identity that the account does not have".into());
        } else if self.barred.len() > if self.deleted { MAX_BARRED } else { 0 } {
            return Err(format!("only a deleted account can bar anyone, and by at most {MAX_BARRED} digests"));
        }
        self.claims.values().try_for_each(Claims::check)?;
        for (place, identity) in self.identities.iter().enumerate() {
            identity.check()?;
            if self.identities[..place].contains(identity) {
                return Err("an identity stands twice".into());
            }
        }
        let mut labels = self.labels.values().chain(self.credentials.iter().flat_map(|it| &it.label));
        labels.try_for_each(|label| accounts::check_name(label)).map_err(|rule| format!("a label {rule}"))
    }

    fn check_text(&self) -> Result<(), String> {
        if !(self.deleted && self.name.is_empty()) {
            accounts::check_name(&self.name).map_err(|rule| format!("the name {rule}"))?;
        }
        self.email.as_deref().map(accounts::check_email).transpose().map_err(|rule| format!("the email {rule}"))?;
        accounts::check_name(&self.tier).map_err(|rule| format!("the tier {rule}"))
    }

    fn largest_number(&self) -> Option<u64> {
        let of_grant = self.grant.iter().flat_map(|grant| [grant.limit, grant.used, grant.expires.0]);
        let of_usage = self.usage.iter().chain(&self.history).flat_map(|usage| {
            let begins = usage.window.saturating_mul(Usage::WINDOW_MICROS);
            [begins, usage.messages, usage.seconds, usage.granted, usage.updated.unwrap_or_default().0]
        });
        let times = self.credentials.iter().flat_map(|it| [Some(it.created), Some(it.expires), it.used, it.revoked]);
        of_grant.chain(of_usage).chain(times.flatten().chain(self.suspended).map(|time| time.0)).max()
    }
}

impl RoomRecord {
    pub(super) fn new(id: RoomId, room: Room, last_used: Option<Timestamp>, refused: BTreeSet<String>) -> Self {
        let Room { owner, pin: public_key, secret, token, born: pinned, seen, name, phones, .. } = room;
        let secret = Secret { replaced: None, ..secret };
        Self { id, owner, public_key, secret, token, pinned, seen, last_used, refused, name, phones }
    }

    fn check_phones(&self) -> Result<(), String> {
        if self.phones.len() > MAX_PHONES {
            return Err(format!("there are more than {MAX_PHONES} phones"));
        } else if BTreeSet::from_iter(self.phones.iter().map(|phone| phone.fingerprint)).len() < self.phones.len() {
            return Err("a phone stands twice".into());
        } else if self.phones.iter().any(|phone| phone.blocked && phone.block_changed.is_none()) {
            return Err("a blocked phone has no time in `block_changed`".into());
        }
        let key_ends = self.phones.iter().filter_map(|phone| phone.key_ends.as_deref());
        let mut texts = self.names().filter_map(|name| name.text.as_deref()).chain(key_ends);
        texts.try_for_each(accounts::check_name).map_err(|rule| format!("a name {rule}"))
    }

    fn names(&self) -> impl Iterator<Item = &Name> {
        self.phones.iter().flat_map(|phone| &phone.name).chain(&self.name)
    }

    /// With empty seats.
    pub(super) fn to_room(&self) -> Room {
        let Self { owner, public_key: pin, secret, token, pinned: born, seen, name, phones, .. } = self.clone();
        let of_phones = phones.iter().flat_map(|it| [it.first_seen, it.last_seen].into_iter().chain(it.block_changed));
        let times = self.names().map(|name| name.at).chain(of_phones).chain(token.as_ref().map(|token| token.at));
        let version = times.fold(born.max(secret.at), Timestamp::max);
        Room { version, born, seen, pin, owner, secret, token, mac: None, ios: None, parking: None, name, phones }
    }
}
