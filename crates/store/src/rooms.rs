//! The calls that decide who sits in a room.

use crate::call::{Args, Sequence};
use crate::engine::Script;
use crate::history::AuditEvent;
use crate::{AccountId, Address, Call, FamilyId, NodeId, RoomState, SocketId, Timestamp, keys};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::{Digest, KeyText, LeaveReason, PeerKeys, Role, RoomId};

/// What a node asks of the store about one room.
#[derive(Debug, Clone, PartialEq)]
pub enum Request {
    /// Seats a Mac, and pins the room if this is its first use.
    Register {
        /// The Mac's socket.
        by: Applicant,
        /// The public key must be the pinned one.
        keys: PeerKeys,
        /// Must be the stored one.
        secret: Digest,
        /// `None` withdraws an unused token.
        token: Option<TokenOffer>,
    },
    /// Stores a new secret for the Mac that holds the seat, or held it last.
    Rotate {
        /// The Mac's socket.
        by: Applicant,
        /// Must be the pinned one.
        public_key: KeyText,
        /// The new secret.
        secret: Digest,
        /// `None` leaves the stored token as it is.
        token: Option<TokenOffer>,
    },
    /// Seats a phone that has the room secret or an unused pairing token.
    Join {
        /// The phone's socket.
        by: Applicant,
        /// Kept in the seat, for the Mac.
        keys: PeerKeys,
        /// If it matches, no token is needed.
        secret: Option<Digest>,
        /// Spent by a join that succeeds.
        token: Option<Digest>,
        /// Whether the socket holds the seat already.
        joiner: Joiner,
    },
    /// Empties one seat, or both.
    Leave(Vec<Leave>),
    /// Takes an entry off the list of [`Parked`](crate::Parked) sockets.
    Unpark {
        /// The entry's node, which need not be the caller.
        node: NodeId,
        /// The entry stays if a socket has been parked under it since.
        since: Timestamp,
        /// The entry is a standby's, which must take over.
        holder_is_silent: bool,
    },
    /// Rereads the room, and keeps its pin from expiring while the caller has its Mac.
    Sync,
}

/// A seat to empty, if this very socket still holds it.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Leave {
    /// The seat to empty.
    pub role: Role,
    /// The holder's node, which need not be the caller.
    pub node: NodeId,
    /// The holder's socket on that node.
    pub socket: SocketId,
    /// Kept in the seat, for the peer's `peer_disconnected`.
    pub reason: LeaveReason,
    /// Only for a Mac.
    pub hang_up: Option<HangUp>,
    /// The socket's close frame has been read, and so has any rotation that it sent.
    pub is_read_to_end: bool,
}

impl Leave {
    /// Of a socket that simply went.
    pub fn of(role: Role, node: NodeId, socket: SocketId) -> Self {
        Self { role, node, socket, reason: LeaveReason::ClientLeft, hang_up: None, is_read_to_end: false }
    }
}

/// The nodes in whose [change logs](crate::changes) the caller has named the room.
#[derive(Debug, Clone, Default)]
pub struct Logged {
    /// From [`Verdict::audience`].
    pub nodes: Vec<NodeId>,
    /// By the room's clock. They read the entry after this time, and would miss a later change.
    pub deadline: Timestamp,
}

/// The socket behind a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Applicant {
    /// On the calling node.
    pub socket: SocketId,
    /// `None` for a guest.
    pub account: Option<AccountId>,
    /// The request's sequence number on this socket, by which the store recognises a resend.
    pub sequence: u32,
}

/// A pairing token that a Mac wants stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct TokenOffer {
    /// If that token was spent before, it stays spent.
    pub digest: Digest,
    /// With `None`, a new token lasts 300 s and a stored one keeps its expiry.
    pub expires: Option<Timestamp>,
}

/// A Mac ended its socket straight after meeting a phone, without having accepted it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct HangUp {
    public_key: KeyText,
    follows_payload: bool,
}

impl HangUp {
    /// `public_key` is the phone's. If the socket had sent it a payload earlier, the count starts again.
    pub fn new(public_key: KeyText, follows_payload: bool) -> Self {
        Self { public_key, follows_payload }
    }
}

/// What a joining phone has already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Joiner {
    /// The socket has no seat.
    Newcomer,
    /// Joining again, with a credential that must be checked.
    Seated,
    /// Seated, and presenting the credential that it sat down with.
    Proven,
}

/// What the calling node brings to any request.
#[derive(Debug, Clone, Copy)]
pub struct Caller<'a> {
    /// Where the applicant's socket is. It learns of a change from the reply, and gets no notice.
    pub node: NodeId,
    /// The room as this node's seated sockets know it. What the store has lost of it is put back first.
    pub known: Option<&'a RoomState>,
    /// By the store's clock. A call that arrives later seats nobody, since its socket may have been sent away.
    pub deadline: Timestamp,
    /// The pending-rotation check: a wrong secret from someone who otherwise looks genuine gets [`Outcome::Unsure`].
    pub may_be_unsure: bool,
    /// That check got no answer from the Mac's socket, or from its node.
    pub mac_is_silent: bool,
    /// When the store last went back in time, as far as this node knows, by the store's clock.
    pub lost_at: Timestamp,
    /// The socket of the Mac that this node has seated.
    pub seated_mac: Option<SocketId>,
    /// `None` for a caller that has every node reread afterwards.
    pub logged: Option<&'a Logged>,
    /// Where the applicant's socket came from.
    pub address: Option<Address>,
    /// The token family of its key.
    pub key_id: Option<FamilyId>,
    /// The call's events go into the room's history, and not only into [`Verdict::events`].
    pub keeps_history: bool,
}

impl Caller<'_> {
    /// A caller with no socket in the room.
    pub const OUTSIDER: Self = Self {
        node: NodeId::NOBODY,
        known: None,
        deadline: Timestamp::MAX,
        may_be_unsure: false,
        mac_is_silent: false,
        lost_at: Timestamp(0),
        seated_mac: None,
        logged: None,
        address: None,
        key_id: None,
        keeps_history: false,
    };
}

/// How a script decided a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The register or the join succeeded.
    Seated,
    /// The Mac is parked, because another of its connections has the seat.
    Standby,
    /// The rotation, leave, sync or erasure succeeded, or had nothing to do.
    Done,
    /// The socket no longer holds its seat.
    Replaced,
    /// The call arrived after its deadline.
    Late,
    /// The credential differs, but a rotation may still be on its way to the store.
    Unsure,
    /// Nothing was changed, because a socket of another node would lose its seat. The room must first be [`Logged`].
    Unlogged,
    /// A Mac's secret is not the stored one.
    SecretMismatch,
    /// A Mac's key is not the pinned one.
    KeyMismatch,
    /// A phone's key is banned, because the Mac keeps hanging up on it.
    UnwantedPhone,
    /// An admin has blocked the phone.
    BlockedPhone,
    /// The room does not know the phone. That refuses a join only if the room has a block.
    UnknownPhone,
    /// The room has as many blocks as it may.
    TooManyBlocks,
    /// The room belongs to another account.
    AccountMismatch,
    /// The id has no pin.
    RoomNotFound,
    /// A phone has neither the current secret nor the current token.
    BadCredential,
    /// A phone's token has been spent.
    TokenUsed,
    /// A phone's token is unspent, but too old.
    TokenExpired,
    /// The room was not erased, because its Mac is seated.
    InUse,
}

/// An [`Outcome`], with what else happened in the call.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub struct Verdict {
    /// Whether the request succeeded, or why not.
    pub outcome: Outcome,
    /// This was the room's first use.
    #[serde(default)]
    pub pinned: bool,
    /// Another socket held the seat.
    #[serde(default)]
    pub displaced: bool,
    /// The same secret and key have had all their `AUTH_FAILED`: one for the room's owner, three for anyone else.
    #[serde(default)]
    pub repeated: bool,
    /// The socket is parked: as a standby, or because its owner's refusal is `repeated`.
    #[serde(default)]
    pub parked: bool,
    /// The Mac's secret was stored as a rotation that had been lost.
    #[serde(default)]
    pub recovered: bool,
    /// With [`Outcome::Unsure`]: a phone has spent a pairing token, and the secret has not been rotated yet.
    #[serde(default)]
    pub awaits_first_rotation: bool,
    /// The store had lost something that the caller knew.
    #[serde(default)]
    pub restored: bool,
    /// For a refused Mac: how often this account, secret and key were refused in the last minute, up to nine.
    #[serde(default)]
    pub times_refused: u32,
    /// Who must get a notice, if the call changed the room: the other nodes that were in it, before or after.
    #[serde(default)]
    pub audience: Vec<NodeId>,
    /// What happened, in order. They do not name the room.
    #[serde(skip)]
    pub events: Vec<AuditEvent>,
}

/// The verdict, and the room after it.
pub type Reply = (Verdict, RoomState);

impl Request {
    /// The socket that asks, unless the node does so by itself.
    pub fn applicant(&self) -> Option<Applicant> {
        match self {
            Self::Register { by, .. } | Self::Rotate { by, .. } | Self::Join { by, .. } => Some(*by),
            Self::Leave(_) | Self::Unpark { .. } | Self::Sync => None,
        }
    }

    /// The call that decides this request for the room `id`.
    pub fn call(&self, id: &RoomId, caller: &Caller<'_>) -> Call<Reply> {
        let with_applicant = |args: Args, by: &Applicant, key: &KeyText| {
            let args = args.with("socket", &by.socket).with("account", &by.account).with("sequence", &by.sequence);
            let args = args.with("address", &caller.address).with("key_id", &caller.key_id);
            args.with("fingerprint", &key.fingerprint())
                .with("deadline", &caller.deadline)
                .with("may_be_unsure", &caller.may_be_unsure)
        };
        // With `allow-oom`, a full store still takes all but a new room or seat.
        let (script, keys, args) = match self {
            Self::Register { by, keys, secret, token } => (
                script!("register_room"),
                mac_keys(id, by),
                with_applicant(
                    args!(keys, secret, token, attempt: attempt_id(secret, &keys.public_key), mac_is_silent: caller.mac_is_silent),
                    by,
                    &keys.public_key,
                ),
            ),
            Self::Rotate { by, public_key, secret, token } => (
                script!("rotate_secret"),
                mac_keys(id, by),
                with_applicant(
                    args!(public_key, secret, token, attempt: attempt_id(secret, public_key)),
                    by,
                    public_key,
                ),
            ),
            Self::Join { by, keys, secret, token, joiner } => {
                let (rejoin, proven) = (*joiner != Joiner::Newcomer, *joiner == Joiner::Proven);
                (
                    script!("join_room"),
                    room_keys(id),
                    with_applicant(
                        args!(keys, secret, token, rejoin, proven, key_ends: keys.public_key.ends()),
                        by,
                        &keys.public_key,
                    ),
                )
            }
            Self::Leave(leaves) => (script!("leave_room"), room_keys(id), args!(leaves)),
            Self::Unpark { node, since, holder_is_silent } => {
                (script!("unpark"), long_lived_keys(id), args!(parked_node: node, since, holder_is_silent))
            }
            Self::Sync => (script!("sync_room"), room_keys(id), args!()),
        };
        room_call(script, keys, args, caller)
    }
}

/// Names a secret and a key in the lists of refused and parked ones, which so hold neither.
pub fn attempt_id(secret: &Digest, key: &KeyText) -> String {
    hex::encode(&Digest::of(&[secret.as_bytes(), key.as_str().as_bytes()].concat()).as_bytes()[..12])
}

/// Erases a room, if it is `owner`'s (`None`: whoever's). Its seats are closed.
pub fn forget(id: &RoomId, owner: Option<AccountId>, only_if_idle: bool, caller: &Caller<'_>) -> Call<Reply> {
    let script = script!("forget_room");
    room_call(script, long_lived_keys(id), args!(owner, only_if_idle), caller)
}

/// Counts a register that was refused before it reached its room. Replies as [`Verdict::times_refused`] does.
pub fn count_refusal(id: &RoomId, node: NodeId, by: Applicant, attempt: &str) -> Call<u32> {
    let args = args!(node, socket: by.socket, sequence: by.sequence, attempt);
    Call::new(script!("count_refusal"), mac_keys(id, &by), args)
}

pub(crate) fn room_keys(id: &RoomId) -> Vec<String> {
    vec![keys::room(id), keys::room_history(id)]
}

/// All of a room's keys that live longer than a minute.
pub(crate) fn long_lived_keys(id: &RoomId) -> Vec<String> {
    vec![keys::room(id), keys::room_history(id), keys::room_owner_attempts(id)]
}

fn mac_keys(id: &RoomId, by: &Applicant) -> Vec<String> {
    [long_lived_keys(id), vec![keys::room_attempts(id, by.account)]].concat()
}

pub(crate) fn room_call(script: &'static Script, keys: Vec<String>, args: Args, caller: &Caller<'_>) -> Call<Reply> {
    let known_version = caller.known.map(RoomState::version).unwrap_or_default();
    let args = args.with("node", &caller.node).with("lost_at", &caller.lost_at).with("seated_mac", &caller.seated_mac);
    let args = args.with("known_version", &known_version).with("keeps_history", &caller.keeps_history);
    let args = args.with("logged_until", &caller.logged.map(|logged| logged.deadline));
    let args = match caller.logged {
        Some(Logged { nodes, .. }) if !nodes.is_empty() => args.with("logged_for", nodes),
        _ => args,
    };
    let read = |bytes: &[u8]| {
        let mut parts = Sequence::new(bytes);
        let (verdict, state): Reply = (parts.next()?, parts.next()?);
        Ok((Verdict { events: parts.rest()?, ..verdict }, state))
    };
    Call::read_by(script, keys, args, read).with_extra(&caller.known)
}
