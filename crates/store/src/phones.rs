//! The calls by which an admin blocks a room's phones, and names them and the room.

use crate::rooms::{Caller, Reply, room_call, room_keys};
use crate::{Call, Timestamp};
use tofu_relay_protocol::{Fingerprint, RoomId};

/// A change to a phone's block.
#[derive(Debug, Clone, Copy)]
pub enum Block {
    /// The phone loses its seat.
    Set {
        /// When it was last there, if the room's list may lack it.
        seen: Option<Timestamp>,
    },
    /// Puts back a block of that time, by the room's clock. The room forgets the phones that have come by its secret since.
    Restore(Timestamp),
    /// The phone may join again.
    Lift,
}

/// Blocks or unblocks a phone.
pub fn block(id: &RoomId, fingerprint: Fingerprint, change: Block, caller: &Caller<'_>) -> Call<Reply> {
    let args = match change {
        Block::Set { seen } => args!(blocked: true, seen),
        Block::Restore(since) => args!(blocked: true, seen: since, since),
        Block::Lift => args!(blocked: false),
    };
    room_call(script!("block_phone"), room_keys(id), args.with("fingerprint", &fingerprint), caller)
}

/// Sets or removes the name of a phone or, without one, of the room.
pub fn set_name(id: &RoomId, phone: Option<Fingerprint>, text: Option<&str>, caller: &Caller<'_>) -> Call<Reply> {
    room_call(script!("set_name"), room_keys(id), args!(fingerprint: phone, text), caller)
}
