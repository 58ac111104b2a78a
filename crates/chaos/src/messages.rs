//! The messages by which an end asks for its seat.

use crate::tokens;
use tofu_relay_protocol::{ClientMessage, Join, PeerKeys, Register, Role, RoomId, SecretHash};

/// In Unix seconds: the year 2100.
const TOKEN_EXPIRY: u64 = 4_102_444_800;

pub fn application(room: &RoomId, role: Role, secret: u64, nonce: &str) -> ClientMessage {
    let (room_id, secret_hash) = (room.clone(), SecretHash::of(&secret.to_string()));
    let keys = PeerKeys {
        public_key: role.as_str().parse().expect("a key"),
        session_nonce: nonce.parse().ok(),
        ephemeral_key: None,
    };
    match role {
        Role::Mac => ClientMessage::RegisterRoom(Register {
            room_id,
            secret_hash,
            keys,
            pairing_token_hash: None,
            pairing_token_expires_at: None,
        }),
        Role::Ios => {
            ClientMessage::JoinRoom(Join { room_id, keys, secret_hash: Some(secret_hash), pairing_token_hash: None })
        }
    }
}

/// Makes a register offer the token, and a join present it in place of the secret.
pub fn with_token(mut message: ClientMessage, token: usize) -> ClientMessage {
    let hash = Some(tokens::hash(token));
    match &mut message {
        ClientMessage::RegisterRoom(it) => {
            (it.pairing_token_hash, it.pairing_token_expires_at) = (hash, Some(TOKEN_EXPIRY))
        }
        ClientMessage::JoinRoom(it) => (it.pairing_token_hash, it.secret_hash) = (hash, None),
        _ => {}
    }
    message
}
