//! What a Mac's socket was last told about a phone.

use tofu_relay_protocol::{Digest, PeerKeys};
use tofu_relay_store::Seat;

/// One `peer_joined` that a Mac was sent. It keeps digests, because every paired room holds one.
pub(super) struct Meeting {
    socket_and_keys: Digest,
}

impl Meeting {
    pub fn new(phone: &Seat, keys: &PeerKeys) -> Self {
        let packed = rmp_serde::to_vec_named(&(phone.node, phone.socket, keys)).expect("plain data packs into a Vec");
        Self { socket_and_keys: Digest::of(&packed) }
    }

    /// Whether the same socket has joined again with the same keys.
    pub fn repeats(&self, earlier: &Self) -> bool {
        self.socket_and_keys == earlier.socket_and_keys
    }
}
