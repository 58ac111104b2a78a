//! One socket's place in a room.

use super::barrier::Check;
use super::meeting::Meeting;
use super::pings::Pings;
use super::refusals::DelayedRefusal;
use super::rotation::Rotation;
use crate::Visitor;
use crate::envelope::Pair;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, LeaveReason, Role};
use tofu_relay_store::rooms::{Applicant, Request};
use tofu_relay_store::{AccountId, NodeId, Parked, RoomState, Seat, SocketId, Timestamp};

const REFUSALS_BEFORE_CLOSE: usize = 20;
const REFUSAL_MEMORY: Duration = Duration::from_secs(60);

pub(super) struct Member {
    pub socket: SocketId,
    pub account: Option<AccountId>,
    pub role: Option<Role>,
    pub max_sessions: u32,
    pub seating: Option<Seating>,
    /// The entry under which it was parked. It never gets a seat after that.
    pub parked: Option<Box<Parked>>,
    /// While this is set, the socket is not read: its messages take effect in order.
    pub waiting: Option<Box<Waiting>>,
    /// Likewise.
    pub delayed_refusal: Option<Box<DelayedRefusal>>,
    pub rotation: Rotation,
    pub departure: Option<Departure>,
    /// Its close frame has been read.
    pub is_read_to_end: bool,
    /// Only a Mac has these two.
    pub meeting: Option<Box<Meeting>>,
    pub pings: Option<Box<Pings>>,
    pub paused: bool,
    /// The number of its latest request to the store.
    pub sequence: u32,
    refused_at: Vec<Instant>,
}

pub(super) struct Seating {
    pub role: Role,
    pub since: Timestamp,
    /// The secret and the token that a phone sat down with, which let it join again.
    pub credentials: [Option<Digest>; 2],
    pub peer: Option<Peer>,
    /// The latest introduction, which is never repeated, even after it has ended.
    pub pair: Pair,
}

#[derive(Clone, Copy)]
pub(super) enum Peer {
    Local(SocketId),
    Remote,
}

pub(super) struct Waiting {
    /// A [`Request::Sync`] is the reread before a heartbeat's answer.
    pub request: Request,
    pub deadline: Instant,
    pub check: Check,
    /// Its barrier must wait for the Mac's pong.
    pub needs_pong: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub at: Instant,
    pub reason: LeaveReason,
}

impl Member {
    pub fn new(Visitor { socket, role, account, max_sessions }: Visitor) -> Self {
        Self {
            socket,
            account,
            role,

            max_sessions,
            seating: None,
            parked: None,
            waiting: None,
            delayed_refusal: None,
            rotation: Rotation::default(),
            departure: None,
            is_read_to_end: false,
            meeting: None,
            pings: None,
            paused: false,
            sequence: 0,
            refused_at: Vec::new(),
        }
    }

    pub fn next_request(&mut self) -> Applicant {
        self.sequence = self.sequence.saturating_add(1);
        Applicant { socket: self.socket, account: self.account, sequence: self.sequence }
    }

    pub fn is_named_in(&self, seat: &Seat, node: NodeId) -> bool {
        seat.node == node && seat.socket == self.socket
    }

    /// Whether a message of its own is still to be answered.
    pub fn awaits_answer(&self) -> bool {
        self.waiting.is_some() || self.delayed_refusal.is_some()
    }

    pub fn has_left(&self) -> bool {
        self.departure.is_some() && self.seating.is_none() && self.rotation.pending().is_none()
    }

    /// A seat goes on naming its holder after it is emptied, until another sits down.
    pub fn is_latest_mac(&self, known: &RoomState, node: NodeId) -> bool {
        known.seat(Role::Mac).is_some_and(|seat| self.is_named_in(seat, node))
    }

    /// Whether the store has yet to hear that it left, or that it left nothing unread.
    pub fn owes_leave(&self, seat: &Seat, node: NodeId) -> bool {
        self.is_named_in(seat, node) && (seat.keys.is_some() || (self.is_read_to_end && seat.unread))
    }

    pub fn is_seated_mac(&self) -> bool {
        self.seating.as_ref().is_some_and(|seating| seating.role == Role::Mac)
    }

    pub fn is_stopping_output(&self) -> bool {
        self.pings.as_deref().is_some_and(Pings::is_stopping_output)
    }

    pub fn is_silent(&self) -> bool {
        self.pings.as_deref().is_some_and(Pings::is_silent)
    }

    #[inline]
    pub fn peer(&self) -> Option<Peer> {
        self.seating.as_ref()?.peer
    }

    /// Counts a refusal, and says whether it is one too many.
    pub fn count_refusal(&mut self, now: Instant) -> bool {
        self.refused_at.retain(|at| now < *at + REFUSAL_MEMORY);
        self.refused_at.push(now);
        self.refused_at.len() >= REFUSALS_BEFORE_CLOSE
    }
}
