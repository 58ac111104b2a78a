//! All that the switchboard asks of the world, and hears back. A shard provides it with I/O, a simulation without.

use super::envelope::Segment;
use super::message::Message;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, Role, RoomId};
use tofu_relay_store::rooms::{Caller, Request, Verdict};
use tofu_relay_store::{AccountId, NodeId, RoomState, SocketId, Timestamp};

/// How long after its deadline a call is taken to be past running.
pub const DEADLINE_MARGIN: Duration = Duration::from_secs(1);

/// The switchboard's I/O driver. A method that names a socket which has closed does nothing.
pub trait Outside {
    /// The time of the current round.
    fn now(&self) -> Instant;
    /// Queues one of the relay's own messages.
    fn tell(&mut self, to: SocketId, text: &[u8]);
    /// Like [`tell`](Self::tell), for a message that may overtake what waits for a slow reader.
    fn tell_ahead(&mut self, to: SocketId, text: &[u8]);
    /// Whether [`tell_ahead`](Self::tell_ahead) would overtake a peer's payloads.
    fn holds_back(&self, from: SocketId) -> bool;
    /// Queues a message from a peer on this node.
    fn forward(&mut self, to: SocketId, text: &[u8]);
    /// Queues whole frames from a peer on another node.
    fn deliver(&mut self, to: SocketId, frames: &[u8]);
    /// Queues a ping behind all that the socket has been told. Its pong must go to `Switchboard::pong`, with the tag.
    fn ping(&mut self, to: SocketId, tag: u64);
    /// For how long the socket has been read without a byte coming.
    fn silence(&self, of: SocketId) -> Duration;
    /// Bytes queued for a socket. When a large backlog shrinks, the switchboard must be told that it has `drained`.
    fn backlog(&self, of: SocketId) -> usize;
    /// Begins the closing handshake, behind all that is queued.
    fn close(&mut self, socket: SocketId, close: Close);
    /// Whether a closed socket is still read during its closing handshake, for `Switchboard::receive_while_closing`.
    fn is_listening(&self, to: SocketId) -> bool;
    /// Whether all that has come from the socket has been passed on.
    fn is_read_dry(&self, socket: SocketId) -> bool;
    /// A time from a room's state, by the roster's clock.
    fn to_roster_time(&self, room: &RoomId, time: Timestamp) -> Timestamp;
    /// Reads a paused socket again.
    fn resume(&mut self, socket: SocketId);
    /// Calls the store. Every call must get exactly one [`Answer`].
    fn call(&mut self, call: StoreCall);
    /// Finds out whether the store has lost nothing lately, and gives the answer to `Switchboard::finish_rotation_check`.
    fn check_store(&mut self, applicant: SocketId);
    /// Sends a piece of a link's stream to another node. It may be lost.
    fn publish(&mut self, to: NodeId, segment: Segment<&[u8]>);
    /// Sends a message to a node, which may be this one.
    fn send(&mut self, to: NodeId, message: &Message);
    /// Counts, charges or audits something that happened to a socket.
    fn note(&mut self, room: &RoomId, socket: SocketId, account: Option<AccountId>, note: Note);
}

/// A socket that has passed the upgrade.
#[derive(Debug, Clone)]
pub struct Visitor {
    /// Never used twice on one node.
    pub socket: SocketId,
    /// `None` if the URL named none. The first register or join then decides it.
    pub role: Option<Role>,
    /// `None` for a guest.
    pub account: Option<AccountId>,
    /// What `room_registered` tells a Mac.
    pub max_sessions: u32,
}

/// One call to the store about one room.
#[derive(Debug, Clone)]
pub struct StoreCall {
    /// A room has at most one call in flight.
    pub room: RoomId,
    /// What the store is to decide.
    pub request: Request,
    /// The state to put back if the store has lost it.
    pub known: Option<Arc<RoomState>>,
    /// After this, the call must seat nobody.
    pub deadline: Option<Instant>,
    /// The check for a pending rotation has not been made, so a wrong secret must not be refused yet.
    pub may_be_unsure: bool,
    /// That check got no answer.
    pub mac_is_silent: bool,
    /// The socket of the Mac that is seated here.
    pub seated_mac: Option<SocketId>,
    /// How soon it is needed.
    pub urgency: Urgency,
    /// The socket that has caused it, which may have closed, and its account. `None` if it is the node's own.
    pub asker: Option<(SocketId, Option<AccountId>)>,
}

/// How soon a call is needed. The greater value is the more urgent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A reread of a room in which most likely nothing has changed.
    Background,
    /// A leave, or a reread of a room that has changed.
    Paced,
    /// A client waits for it.
    Now,
}

impl StoreCall {
    /// Who makes the call. `lost_at` and the times that `store_time` gives are by the clock that the room's scripts read.
    pub fn caller(
        &self,
        node: NodeId,
        lost_at: Timestamp,
        store_time: impl FnOnce(Instant) -> Timestamp,
    ) -> Caller<'_> {
        let Self { may_be_unsure, mac_is_silent, seated_mac, .. } = *self;
        let deadline = self.deadline.map_or(Timestamp::MAX, store_time);
        let known = self.known.as_deref();
        Caller { node, known, deadline, may_be_unsure, mac_is_silent, lost_at, seated_mac, ..Caller::OUTSIDER }
    }
}

/// What became of a [`StoreCall`].
#[derive(Debug, Clone)]
pub enum Answer {
    /// The room's script ran.
    Decided(Box<Decision>),
    /// A guest may not register. It comes with [`Verdict::times_refused`].
    Guest(u32),
    /// The account's room quota is used up. Likewise.
    RoomLimit(u32),
    /// The call may or may not have run.
    Failed,
    /// The store was too busy, and the room's script has not run.
    Shed,
}

/// The reply of a room's script.
#[derive(Debug, Clone)]
pub struct Decision {
    /// What the script decided.
    pub verdict: Verdict,
    /// The room after the script.
    pub state: RoomState,
    /// The owner's address, for a phone that is refused as another account's.
    pub mac_email: Option<String>,
    /// That phone's own address.
    pub ios_email: Option<String>,
}

/// What became of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Handled {
    /// `None` unless it was a payload that had a peer to go to.
    pub forwarded: Option<Path>,
    /// Pass on no more of this socket's messages until it is resumed.
    pub pause: bool,
}

/// Where a socket's peer is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Path {
    /// On this node.
    Local,
    /// On another node, over a link.
    Remote,
}

impl Path {
    /// The value of the metrics' `path` label.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Remote => "remote",
        }
    }
}

/// Something to count, charge or audit.
#[derive(Debug, Clone, Copy)]
pub enum Note {
    /// This socket has taken a seat.
    Seated {
        /// Which seat.
        role: Role,
        /// The room's owner, who pays for a guest.
        owner: Option<AccountId>,
    },
    /// This was the room's first use.
    Pinned,
    /// The store has this Mac's new secret, or took its word for one that had been lost.
    Rotated,
    /// This socket is parked.
    Parked,
    /// This socket took the seat from another.
    Displaced(Role),
    /// A message was refused, for the reason that metrics and the audit log give.
    Refused(&'static str),
    /// Likewise, by the room's script, whose reply had the event for the audit log.
    RefusedByRoom(&'static str),
    /// This socket was sent `peer_joined`.
    Paired(Role, Path),
    /// This socket was sent `peer_disconnected`.
    Unpaired,
    /// This socket's link went back to resend.
    Resent,
}
