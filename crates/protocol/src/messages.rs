//! The messages of both directions.

use crate::{ErrorCode, KeyText, RoomId, SecretHash};
use serde::{Deserialize, Serialize};

/// What one end tells the other through `peer_joined`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerKeys {
    pub public_key: KeyText,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session_nonce: Option<KeyText>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ephemeral_key: Option<KeyText>,
}

/// `register_room`: a Mac asks for its seat or, when it holds it, rotates the secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Register {
    pub room_id: RoomId,
    pub secret_hash: SecretHash,
    #[serde(flatten)]
    pub keys: PeerKeys,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairing_token_hash: Option<SecretHash>,
    /// Unix seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairing_token_expires_at: Option<u64>,
}

/// `join_room`: a phone asks for its seat, with the room secret or a pairing token.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Join {
    pub room_id: RoomId,
    #[serde(flatten)]
    pub keys: PeerKeys,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_hash: Option<SecretHash>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairing_token_hash: Option<SecretHash>,
}

/// A message as a client writes it. The relay reads it with [`parse`](crate::parse).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ClientMessage {
    RegisterRoom(Register),
    JoinRoom(Join),
    Relay { payload: String },
    RelayBatch { payloads: Vec<String> },
    Heartbeat,
}

/// A valid message from a client. Payloads are not copied out: the relay forwards the bytes as they came.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Inbound {
    Relay,
    RelayBatch,
    Heartbeat,
    Register(Box<Register>),
    Join(Box<Join>),
}

/// A message from the relay.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ServerMessage {
    RoomRegistered {
        room_id: RoomId,
        max_sessions: u32,
    },
    PeerJoined(PeerKeys),
    Relay {
        payload: String,
    },
    RelayBatch {
        payloads: Vec<String>,
    },
    PeerDisconnected {
        reason: LeaveReason,
    },
    HeartbeatAck {
        mac_connected: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        account_match: Option<AccountMatch>,
    },
    Error {
        code: ErrorCode,
        message: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        mac_email: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        ios_email: Option<String>,
    },
    QuotaExceeded(Quota),
}

impl ServerMessage {
    pub fn error(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::Error { code, message: message.into(), mac_email: None, ios_email: None }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a message has only string keys")
    }
}

impl ClientMessage {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a message has only string keys")
    }
}

/// Why a seat emptied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeaveReason {
    ClientLeft,
    Timeout,
    NodeLost,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccountMatch {
    Mismatch,
}

/// The figures of `quota_exceeded`. Times are RFC 3339.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub usage: u64,
    pub limit: u64,
    pub period: String,
    pub resets_at: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_quota_used: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_quota_limit: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_quota_expires_at: Option<String>,
}
