//! A room as the store keeps it, and as replies and notices carry it.

use crate::{AccountId, Address, FamilyId, NodeId, SocketId, Timestamp};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::{Digest, Fingerprint, KeyText, LeaveReason, PeerKeys, Role};
use utoipa::ToSchema;

/// As in `lib/phones.lua`.
const MAX_UNBLOCKED_PHONES: usize = 16;

/// All that the store has under one room id.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RoomState {
    /// Whatever was pinned here up to this version was erased on purpose.
    pub erased: Timestamp,
    /// `None` if the id was never pinned, or its pin expired or was erased.
    pub room: Option<Room>,
}

/// A pinned room: its identity, its credentials and its seats.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Room {
    /// The store's time at the last change, or the version before plus one if that is more.
    pub version: Timestamp,
    /// The version of the first use.
    pub born: Timestamp,
    /// When the Mac was last here, to within a day while it stays. The pin's expiry counts from it.
    pub seen: Timestamp,
    /// The Mac's public key at the first use. No other key can register the room.
    pub pin: KeyText,
    /// `None` until an account registers the room.
    pub owner: Option<AccountId>,
    /// Admits the Mac, and any phone that has paired.
    pub secret: Secret,
    /// `None` until the Mac offers a pairing token.
    pub token: Option<Token>,
    /// `None` in an imported room, until its Mac registers.
    pub mac: Option<Seat>,
    /// `None` until a phone joins.
    pub ios: Option<Seat>,
    /// `None` until a socket is parked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parking: Option<Parking>,
    /// `None` until an admin names the room.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    /// In no order.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub phones: Box<[Phone]>,
}

/// What an admin calls a room or a phone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = StoredName)]
pub struct Name {
    /// The version that last changed it.
    pub at: Timestamp,
    /// `None` once it has been taken away.
    pub text: Option<String>,
}

/// A phone that has joined the room.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = StoredPhone)]
pub struct Phone {
    /// Of the public key that it presents.
    pub fingerprint: Fingerprint,
    /// That key's first eight and last four characters.
    pub key_ends: Option<Box<str>>,
    /// At its last join.
    pub address: Option<Address>,
    /// The version of its first join.
    pub first_seen: Timestamp,
    /// When it last joined or left.
    pub last_seen: Timestamp,
    /// It has joined with a pairing token.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paired: bool,
    /// It gets no seat, whatever it presents.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub blocked: bool,
    /// The version at which it was last blocked or unblocked.
    pub block_changed: Option<Timestamp>,
    /// `None` until an admin names it.
    pub name: Option<Name>,
}

/// The room secret, as the store keeps it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Secret {
    /// The version that last changed it.
    pub at: Timestamp,
    /// Of the hash that clients send, so it opens nothing itself.
    pub digest: Digest,
    /// The digest that a rotation replaced with this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced: Option<Digest>,
}

/// The room's latest single-use pairing token.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Token {
    /// The version at which the Mac last changed it.
    pub at: Timestamp,
    /// `None` once the token has been withdrawn unused.
    pub digest: Option<Digest>,
    /// By the store's clock. `None` when `digest` is.
    pub expires: Option<Timestamp>,
    /// A phone has joined with it.
    #[serde(default)]
    pub used: bool,
}

/// A seat that someone holds, or last held.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Seat {
    /// The version that last changed it.
    pub at: Timestamp,
    /// The holder's gateway.
    pub node: NodeId,
    /// The holder's socket on that node.
    pub socket: SocketId,
    /// The version at which the holder sat down, or joined again. It names one introduction.
    pub since: Timestamp,
    /// The sequence number of the holder's last call, which makes a resend harmless.
    #[serde(rename = "turn")]
    pub sequence: u32,
    /// `None` once the holder has left.
    pub keys: Option<PeerKeys>,
    /// The token family of a Mac's key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_id: Option<FamilyId>,
    /// Where a Mac came from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<Address>,
    /// Of a phone's public key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Fingerprint>,
    /// Why the holder left. An empty seat without a reason is that of a phone which was blocked, or which its Mac did not want.
    pub left: Option<LeaveReason>,
    /// Those who sat down in the seconds before, whose calls may still be resent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<EarlierHolder>,
    /// The Mac's first rotation was due, and its socket ended without its close frame having been read.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unread: bool,
    /// Until then, another connection of the Mac may still bring a first rotation that was lost.
    #[serde(rename = "doubt_until", default, skip_serializing_if = "Option::is_none")]
    pub grace_until: Option<Timestamp>,
    /// When the Mac's node showed that the seat had outlived a loss of data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vouched: Option<Timestamp>,
}

/// The room's parked sockets.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Parking {
    /// The version that last changed it.
    pub at: Timestamp,
    /// The latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub entries: Vec<Parked>,
    /// The attempt of the latest standby. It stays when that has gone, so that nodes can put it back after a loss.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_standby: Option<String>,
}

/// All of one node's sockets that were parked for the same reason, with the same secret and key.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Parked {
    /// The sockets' gateway.
    pub node: NodeId,
    /// The latest of them.
    pub socket: SocketId,
    /// The version at which that one was parked.
    pub since: Timestamp,
    /// The [`attempt_id`](crate::rooms::attempt_id) of their secret and key.
    pub attempt: String,
    /// They would have the seat, were it not for another connection of their Mac. Otherwise they were refused.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub standby: bool,
}

/// A socket that has just lost a seat, and must not take it back by a resent call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EarlierHolder {
    /// The socket's gateway.
    pub node: NodeId,
    /// The socket on that node.
    pub socket: SocketId,
    /// The version at which it sat down.
    pub since: Timestamp,
}

impl RoomState {
    /// The room's version or, without a room, that of its erasure. Zero for an unknown id.
    pub fn version(&self) -> Timestamp {
        self.room.as_ref().map_or(self.erased, |room| room.version)
    }

    /// `None` for a guest's room, and without a room.
    pub fn owner(&self) -> Option<AccountId> {
        self.room.as_ref()?.owner
    }

    /// The seat, even if its holder has left.
    pub fn seat(&self, role: Role) -> Option<&Seat> {
        self.room.as_ref()?.seat(role)
    }

    /// The seat, if someone holds it.
    pub fn holder(&self, role: Role) -> Option<&Seat> {
        self.seat(role).filter(|seat| seat.keys.is_some())
    }

    /// The entries of the parked sockets.
    pub fn parked(&self) -> &[Parked] {
        self.room.as_ref().and_then(|room| room.parking.as_ref()).map_or(&[], |parking| &parking.entries)
    }

    /// Whether this state has everything that `known` has, or something later in its place. If not, the store has
    /// lost data, and any call that brings `known` puts it back (`lib/merge.lua`).
    pub fn covers(&self, known: &Self) -> bool {
        match (&self.room, &known.room) {
            (Some(new), _) if new.born <= known.erased => false,
            (_, None) => true,
            (_, Some(old)) if old.born <= self.erased => true,
            (None, Some(_)) => false,
            (Some(new), Some(old)) if new.has_identity_of(old) => new.covers(old),
            (Some(new), Some(old)) => new.born <= old.born,
        }
    }
}

impl Phone {
    /// What an admin calls it.
    pub fn name(&self) -> Option<String> {
        self.name.as_ref()?.text.clone()
    }
}

impl Secret {
    fn is_later_than(&self, other: &Self) -> bool {
        let is_old_pin =
            |secret: &Self, other: &Self| secret.replaced.is_none() && other.replaced == Some(secret.digest);
        is_old_pin(other, self) || (self.at > other.at && !is_old_pin(self, other))
    }
}

impl Room {
    /// The seat, even if its holder has left.
    pub fn seat(&self, role: Role) -> Option<&Seat> {
        match role {
            Role::Mac => self.mac.as_ref(),
            Role::Ios => self.ios.as_ref(),
        }
    }

    /// What an admin calls it.
    pub fn name(&self) -> Option<String> {
        self.name.as_ref()?.text.clone()
    }

    /// `None` if it has never joined, or has been dropped from a full list.
    pub fn phone(&self, fingerprint: Fingerprint) -> Option<&Phone> {
        self.phones.iter().find(|phone| phone.fingerprint == fingerprint)
    }

    /// Whether the phone with this fingerprint is blocked.
    pub fn blocks(&self, fingerprint: Fingerprint) -> bool {
        self.phone(fingerprint).is_some_and(|phone| phone.blocked)
    }

    /// Whether the secret has changed since the first use.
    pub fn is_rotated(&self) -> bool {
        self.secret.at != self.born
    }

    /// Whether `lib/phones.lua` can have taken this phone off the list on purpose.
    fn may_have_dropped(&self, old: &Phone) -> bool {
        let has_made_room =
            self.phones.len() >= MAX_UNBLOCKED_PHONES && self.phones.iter().any(|it| it.first_seen > old.first_seen);
        let is_stranger =
            !old.paired && self.phones.iter().any(|it| it.blocked && it.block_changed < Some(old.first_seen));
        !old.blocked && (has_made_room || is_stranger)
    }

    fn has_identity_of(&self, other: &Self) -> bool {
        self.pin == other.pin && self.owner.zip(other.owner).is_none_or(|(ours, theirs)| ours == theirs)
    }

    fn covers(&self, old: &Self) -> bool {
        let seat = |room: &Self, role| room.seat(role).map(|seat| (seat.since, seat.at));
        let token_at = |room: &Self| room.token.as_ref().map(|token| token.at);
        let parking_at = |room: &Self| room.parking.as_ref().map(|parking| parking.at);
        let named_at = |name: &Option<Name>| name.as_ref().map(|name| name.at);
        let covers_phone = |old: &Phone| match self.phone(old.fingerprint) {
            Some(new) => new.block_changed >= old.block_changed && named_at(&new.name) >= named_at(&old.name),
            None => self.may_have_dropped(old),
        };
        let tokens = self.token.as_ref().zip(old.token.as_ref());
        let token_unspent_again = tokens.is_some_and(|(new, old)| new.digest == old.digest && old.used && !new.used);
        self.born <= old.born
            && (self.owner.is_some() || old.owner.is_none())
            && (!old.secret.is_later_than(&self.secret)
                || (!old.is_rotated() && self.secret.digest == old.secret.digest))
            && token_at(self) >= token_at(old)
            && parking_at(self) >= parking_at(old)
            && Role::BOTH.into_iter().all(|role| seat(self, role) >= seat(old, role))
            && named_at(&self.name) >= named_at(&old.name)
            && old.phones.iter().all(covers_phone)
            && !token_unspent_again
    }
}
