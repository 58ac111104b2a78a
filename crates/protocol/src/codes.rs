//! Every error code and close code, each with its meaning.

use serde::{Deserialize, Serialize};

/// The `code` of an `error` message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum ErrorCode {
    /// A true mismatch of secret, key or token. A Mac that gets it throws its room away, so nothing else may cause it.
    AuthFailed,
    /// A mismatch that has had its `AuthFailed` already. Unlike `AuthFailed`, the Mac does not act on it.
    StillRefused,
    /// The room belongs to another account.
    AccountMismatch,
    /// No Mac has registered this room yet.
    RoomNotFound,
    /// The account's room quota is full.
    RoomLimit,
    /// A payload was sent while the other seat was empty.
    NoPeer,
    /// A payload was sent by a socket without a seat.
    NotInRoom,
    /// The message is malformed, or is not for this socket's role or room.
    InvalidMessage,
    /// The socket was silent for too long.
    HeartbeatTimeout,
}

/// Why the relay closes a socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Close {
    /// The node is shutting down. Reconnect at once.
    Draining,
    /// The client broke the WebSocket framing rules.
    BrokenFraming,
    /// A text message or a close reason was not UTF-8.
    InvalidUtf8,
    /// Twenty refusals within a minute. Mend the client.
    TooManyRefusals,
    /// A guest sent `register_room` where only accounts may. Sign in.
    GuestMayNotRegister,
    /// A message was over the size limit.
    TooLarge,
    /// The store could not decide a register or a join. Reconnect.
    Undecided,
    /// The path to the peer's node was down for too long. Reconnect.
    PathDown,
    /// The seat was emptied from outside: its node was taken for dead, or an operator kicked it. Reconnect.
    SeatLost,
    /// The node is over its budget of buffered bytes, and this socket held the most. Reconnect.
    Overloaded,
    /// The client was silent for too long. Reconnect at once.
    HeartbeatTimeout,
    /// Another socket took the seat. Reconnecting would take it back.
    Replaced,
    /// The secret or the pairing token was not accepted. Pair again.
    JoinRefused,
    /// The room belongs to another account than this Mac's.
    RegisterAccountMismatch,
    /// The room belongs to another account than this phone's.
    JoinAccountMismatch,
    /// The account has spent its credits. Reconnect when they reset.
    QuotaExceeded,
    /// The account's room quota is full.
    RoomLimit,
    /// The room and its pin were erased on purpose.
    RoomErased,
    /// The key was revoked or its account deleted. Sign in again.
    KeyRevoked,
    /// The client took nothing for too long while data waited. Reconnect.
    SlowReader,
    /// The Mac keeps hanging up on this phone. Pair again.
    UnwantedPhone,
    /// The relay's operator has blocked this phone.
    BlockedPhone,
    /// The room has a blocked phone, so its secret admits no phone that it does not know. Pair again.
    UnknownPhone,
    /// The socket was parked, and the seat may be free for it now. Reconnect at once.
    Unparked,
}

impl Close {
    /// The close frame's status code. Several causes share 1001, 1008, 1013 and 4004.
    pub fn code(self) -> u16 {
        self.parts().0
    }

    /// The close frame's text, which tells apart the causes that share a code.
    pub fn reason(self) -> &'static str {
        self.parts().1
    }

    fn parts(self) -> (u16, &'static str) {
        match self {
            Self::Draining => (1001, "node is draining"),
            Self::Unparked => (1001, "no longer parked; reconnect"),
            Self::BrokenFraming => (1002, "broken framing"),
            Self::InvalidUtf8 => (1007, "invalid UTF-8"),
            Self::TooManyRefusals => (1008, "too many refusals"),
            Self::GuestMayNotRegister => (1008, "a guest may not register a room"),
            Self::UnwantedPhone => (1008, "the Mac does not accept this phone; pair it again"),
            Self::BlockedPhone => (1008, "this phone is blocked"),
            Self::UnknownPhone => (1008, "this room takes a new phone only with a pairing code; pair it again"),
            Self::TooLarge => (1009, "message too large"),
            Self::Undecided => (1013, "the store could not decide; reconnect"),
            Self::PathDown => (1013, "the path to the peer is down; reconnect"),
            Self::SeatLost => (1013, "the seat was withdrawn; reconnect"),
            Self::Overloaded => (1013, "this node is out of buffer space; reconnect"),
            Self::HeartbeatTimeout => (4000, "heartbeat timeout"),
            Self::Replaced => (4001, "replaced by new connection"),
            Self::JoinRefused => (4003, "join refused"),
            Self::RegisterAccountMismatch => (4004, "account mismatch on register"),
            Self::JoinAccountMismatch => (4004, "account mismatch on join"),
            Self::QuotaExceeded => (4100, "quota exceeded"),
            Self::RoomLimit => (4101, "room limit"),
            Self::RoomErased => (4102, "room erased"),
            Self::KeyRevoked => (4103, "key revoked or account deleted"),
            Self::SlowReader => (4104, "reader too slow"),
        }
    }
}
