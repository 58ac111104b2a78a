//! All that the switchboard asks of the world, and hears back. A shard provides it with I/O, a simulation without.

use super::envelope::Segment;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, KeyText, Role, RoomId};
use tofu_relay_store::rooms::{HangUp, Request, Verdict};
use tofu_relay_store::{AccountId, NodeId, RoomState, SocketId};

/// How long after its deadline a call is taken to be past running.
pub const DEADLINE_MARGIN: Duration = Duration::from_secs(1);

/// Whatever names a socket that has closed does nothing.
pub trait Outside {
    fn now(&self) -> Instant;
    /// Queues one of the relay's own messages.
    fn tell(&mut self, to: SocketId, text: &[u8]);
    /// Queues a message from a peer on this node.
    fn forward(&mut self, to: SocketId, text: &[u8]);
    /// Queues whole frames from a peer on another node.
    fn deliver(&mut self, to: SocketId, frames: &[u8]);
    /// Bytes queued for a socket. When a large backlog shrinks, the switchboard must be told that it has `drained`.
    fn backlog(&self, of: SocketId) -> usize;
    fn close(&mut self, socket: SocketId, close: Close);
    /// Whether a socket that was closed may yet bring last words for `Switchboard::receive_last_words`.
    fn is_listening(&self, _to: SocketId) -> bool {
        false
    }
    /// Whether this socket has made a rotation that the store has not confirmed.
    fn set_rotating(&mut self, _socket: SocketId, _is_rotating: bool) {}
    /// Reads a paused socket again.
    fn resume(&mut self, socket: SocketId);
    /// Every call must get exactly one [`Answer`].
    fn call(&mut self, call: StoreCall);
    /// Like [`call`](Self::call), for the leave of a Mac that hung up on its phone.
    fn call_with_hang_up(&mut self, call: StoreCall, _hang_up: HangUp) {
        self.call(call);
    }
    /// Finds out whether the store has the latest secret of the room whose Mac last sat on that node and socket.
    /// The answer goes to `Switchboard::resolve_doubt`.
    fn look_into_secret(&mut self, applicant: SocketId, mac: Option<(NodeId, SocketId)>);
    fn publish(&mut self, to: NodeId, segment: Segment<&[u8]>);
    fn note(&mut self, room: &RoomId, socket: SocketId, account: Option<AccountId>, note: Note<'_>);
    /// Notes a refused `register_room`, and returns how often the same was refused in the last minute, on any socket.
    fn note_refused_register(
        &mut self,
        room: &RoomId,
        socket: SocketId,
        account: Option<AccountId>,
        reason: &'static str,
    ) -> u32 {
        self.note(room, socket, account, Note::Refused(reason));
        1
    }
}

/// A socket that has passed the upgrade.
#[derive(Debug, Clone)]
pub struct Visitor {
    pub socket: SocketId,
    pub role: Option<Role>,
    /// `None` for a guest.
    pub account: Option<AccountId>,
    pub may_register: bool,
    pub max_sessions: u32,
}

#[derive(Debug, Clone)]
pub struct StoreCall {
    pub room: RoomId,
    pub request: Request,
    pub known: Option<Arc<RoomState>>,
    /// After this, the call must seat nobody.
    pub deadline: Option<Instant>,
    /// It has not been ruled out yet that a rotation is on its way.
    pub wary: bool,
}

#[derive(Debug, Clone)]
pub enum Answer {
    Decided(Box<Decision>),
    /// The account has no slot for this room.
    RoomLimit,
    /// The call may or may not have run.
    Failed,
}

#[derive(Debug, Clone)]
pub struct Decision {
    pub verdict: Verdict,
    pub state: RoomState,
    /// For a phone that is refused as another account's.
    pub mac_email: Option<String>,
    pub ios_email: Option<String>,
}

/// What became of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Handled {
    pub forwarded: Option<Path>,
    /// Pass on no more of this socket's messages until it is resumed.
    pub pause: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Local,
    Remote,
}

impl Path {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Remote => "remote",
        }
    }
}

/// Something to count, charge or audit.
#[derive(Debug, Clone, Copy)]
pub enum Note<'a> {
    Seated {
        role: Role,
        owner: Option<AccountId>,
    },
    Pinned(&'a KeyText),
    Rotated,
    /// This socket took the seat from another.
    Displaced(Role),
    Refused(&'static str),
    Paired(Role, Path),
    Unpaired,
    Resent,
}
