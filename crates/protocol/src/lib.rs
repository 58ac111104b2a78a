//! The wire messages of tofu-relay, and their validation. No I/O.

#![deny(missing_docs)]

mod batch;
mod codes;
mod fields;
mod ids;
mod messages;
mod parse;
mod scan;

pub use batch::split_batch;
pub use codes::{Close, ErrorCode};
pub use ids::{Digest, Fingerprint, KeyText, Malformed, Role, RoomId, SecretHash};
pub use messages::{AccountMatch, ClientMessage, Inbound, Join, LeaveReason, PeerKeys, Quota, Register, ServerMessage};
pub use parse::{Invalid, parse, parse_strictly};
pub use scan::recognise;

/// The largest message that the relay takes, fragments added up.
pub const MAX_MESSAGE_BYTES: usize = 8 << 20;
/// The largest message that the relay takes from a socket without a seat.
pub const MAX_UNSEATED_MESSAGE_BYTES: usize = 4 << 10;
/// The largest message that Apple's WebSocket client takes. Larger batches are split.
pub const MAX_DELIVERED_BATCH_BYTES: usize = 1 << 20;
