//! The messages of both directions.

use crate::{ErrorCode, KeyText, RoomId, SecretHash};
use serde::{Deserialize, Serialize};

/// What one end tells the other through `peer_joined`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerKeys {
    /// The device's long-term key. The Mac's is pinned at the room's first use.
    pub public_key: KeyText,
    /// This end's half of the session key's salt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session_nonce: Option<KeyText>,
    /// This socket's X25519 key, from which the peer derives the session key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ephemeral_key: Option<KeyText>,
}

/// `register_room`: a Mac asks for its seat or, when it holds it, rotates the secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Register {
    /// Must be the one in the socket's URL.
    pub room_id: RoomId,
    /// Must match the stored secret, except at first use and in a rotation, which store it.
    pub secret_hash: SecretHash,
    /// Passed on to the phone.
    #[serde(flatten)]
    pub keys: PeerKeys,
    /// Replaces the stored token. `None` withdraws an unused one, except in a rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairing_token_hash: Option<SecretHash>,
    /// Unix seconds. Without it, a new token lasts 300 s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairing_token_expires_at: Option<u64>,
}

/// `join_room`: a phone asks for its seat, with the room secret or a pairing token.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Join {
    /// Must be the one in the socket's URL.
    pub room_id: RoomId,
    /// Passed on to the Mac.
    #[serde(flatten)]
    pub keys: PeerKeys,
    /// The credential of a phone that has paired before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_hash: Option<SecretHash>,
    /// The single-use credential of a first pairing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairing_token_hash: Option<SecretHash>,
}

/// A message as a client writes it. The relay reads it with [`parse`](crate::parse).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ClientMessage {
    /// Answered with `room_registered`, unless it is a rotation.
    RegisterRoom(Register),
    /// Has no reply of its own: `peer_joined` follows once both seats are filled.
    JoinRoom(Join),
    /// Forwarded to the other seat unchanged.
    Relay {
        /// Ciphertext, which the relay does not read.
        payload: String,
    },
    /// Forwarded like `relay`, and split if it is over [`MAX_DELIVERED_BATCH_BYTES`](crate::MAX_DELIVERED_BATCH_BYTES).
    RelayBatch {
        /// Ciphertexts, in the order of delivery.
        payloads: Vec<String>,
    },
    /// Keeps an idle socket open, and is answered with `heartbeat_ack`.
    Heartbeat,
}

/// A valid message from a client. Payloads are not copied out: the relay forwards the bytes as they came.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Inbound {
    /// A `relay` whose `payload` is a string.
    Relay,
    /// A `relay_batch` whose `payloads` are all strings.
    RelayBatch,
    /// Needs no seat.
    Heartbeat,
    /// Whether it is a rotation depends on its socket.
    Register(Box<Register>),
    /// It may hold no credential at all: the store refuses that.
    Join(Box<Join>),
}

/// A message from the relay.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ServerMessage {
    /// The Mac has its seat.
    RoomRegistered {
        /// The id that the Mac registered.
        room_id: RoomId,
        /// How many terminal sessions the account's tier allows. The relay cannot see them, so the Mac enforces it.
        max_sessions: u32,
    },
    /// Both seats are newly filled. It starts a new stream of payloads, and ends any earlier one.
    PeerJoined(PeerKeys),
    /// From the peer.
    Relay {
        /// The ciphertext as the peer sent it.
        payload: String,
    },
    /// From the peer: one of its batches, or a part of a large one.
    RelayBatch {
        /// The ciphertexts, in the order in which the peer sent them.
        payloads: Vec<String>,
    },
    /// The other seat has emptied, and no more payloads come from that peer.
    PeerDisconnected {
        /// Whether the peer, its network or its node was the cause.
        reason: LeaveReason,
    },
    /// The answer to a `heartbeat`.
    HeartbeatAck {
        /// Whether the Mac is seated. For a socket without a seat, it may be a second old.
        mac_connected: bool,
        /// Present only if the room belongs to another account.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        account_match: Option<AccountMatch>,
    },
    /// A refusal. After some codes, a close follows.
    Error {
        /// What a client acts on.
        code: ErrorCode,
        /// The cause in English, for a person.
        message: String,
        /// The owner's email, when a join gets [`ErrorCode::AccountMismatch`].
        #[serde(default, skip_serializing_if = "Option::is_none")]
        mac_email: Option<String>,
        /// The phone's account's email, in the same case.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        ios_email: Option<String>,
    },
    /// The account has spent its credits. Close 4100 follows.
    QuotaExceeded(Quota),
}

impl ServerMessage {
    /// An `error` without emails.
    pub fn error(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::Error { code, message: message.into(), mac_email: None, ios_email: None }
    }

    /// The text of the WebSocket message.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a message has only string keys")
    }
}

impl ClientMessage {
    /// The text of the WebSocket message, with `type` first.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a message has only string keys")
    }
}

/// Why a seat emptied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum LeaveReason {
    /// The socket closed, broke, or was replaced or kicked.
    ClientLeft,
    /// The peer was silent, or read nothing, for too long.
    Timeout,
    /// The peer's node died or cannot be reached.
    NodeLost,
}

/// How a socket's account compares with the room's owner. A match is not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccountMatch {
    /// The room belongs to another account.
    Mismatch,
}

/// The figures of `quota_exceeded`. Times are RFC 3339.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    /// Credits spent in this window.
    pub usage: u64,
    /// The tier's credits for one window.
    pub limit: u64,
    /// The window: `5h-` and its number since 1970.
    pub period: String,
    /// When the window ends.
    pub resets_at: String,
    /// Credits spent of the account's grant. All three `extra_quota` fields are `None` without a live grant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_quota_used: Option<u64>,
    /// The credits that were granted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_quota_limit: Option<u64>,
    /// When what is left of the grant lapses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_quota_expires_at: Option<String>,
}
