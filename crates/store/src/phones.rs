//! The calls by which an admin blocks a room's phones, and names them and the room.

use crate::rooms::{Caller, Reply, room_call, room_keys};
use crate::{Call, Timestamp};
use tofu_relay_protocol::{Fingerprint, RoomId};

/// Blocks a phone, which loses its seat, or unblocks it. One that the room's list lacks needs the time when it was `seen`.
pub fn set_blocked(
    id: &RoomId,
    fingerprint: Fingerprint,
    blocked: bool,
    seen: Option<Timestamp>,
    caller: &Caller<'_>,
) -> Call<Reply> {
    room_call(script!("block_phone"), room_keys(id), args!(fingerprint, blocked, seen), caller)
}

/// Sets or removes the name of a phone or, without one, of the room.
pub fn set_name(id: &RoomId, phone: Option<Fingerprint>, text: Option<&str>, caller: &Caller<'_>) -> Call<Reply> {
    room_call(script!("set_name"), room_keys(id), args!(fingerprint: phone, text), caller)
}
