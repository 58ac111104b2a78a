//! Before a secret or a token is refused: could it be from a rotation that has not reached the store yet?
//!
//! 1. The store answers [`Outcome::Unsure`](tofu_relay_store::rooms::Outcome::Unsure) instead of refusing.
//! 2. A barrier goes to the Mac's node, which acknowledges it once that socket is read dry and its rotation is stored.
//!    If a first pairing may be under way, the Mac must also answer a ping, which shows that nothing is in the network.
//! 3. [`Outside::check_store`] confirms that the store has lost nothing lately.
//! 4. The request is made again, and this time it can be refused.
//!
//! Silence or a "no" closes the socket with 1013, unless the store makes good a lost first rotation.
//! Meanwhile the room's other calls go ahead, so that wrong secrets cannot hold its Mac up.

use super::{Env, Room};
use crate::Outside;
use crate::message::{BarrierId, Body, Message};
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, Role};
use tofu_relay_store::rooms::Request;
use tofu_relay_store::{NodeId, SocketId};

/// How long the Mac's node has to acknowledge.
pub(super) const BARRIER_TIMEOUT: Duration = Duration::from_millis(2500);

/// How far the check of one request's credential has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Check {
    NotBegun,
    AwaitingBarrier {
        until: Instant,
    },
    AwaitingStore {
        has_passed_barrier: bool,
    },
    Done,
    /// The barrier was not acknowledged in time.
    Unanswered,
}

impl Check {
    pub fn is_under_way(self) -> bool {
        !matches!(self, Self::NotBegun | Self::Done | Self::Unanswered)
    }
}

impl Room {
    pub(super) fn begin_check<O: Outside>(&mut self, at: usize, env: &mut Env<O>) {
        self.set_check(at, Check::AwaitingBarrier { until: env.out.now() + BARRIER_TIMEOUT });
        self.send_barrier(at, env);
    }

    /// Runs at every tick, since the Mac's node keeps no record of a barrier that it cannot acknowledge yet.
    pub(super) fn send_barrier<O: Outside>(&mut self, at: usize, env: &mut Env<O>) {
        let Some(Check::AwaitingBarrier { until }) = self.check(at) else { return };
        let (id, now) = (self.barrier_id(at), env.out.now());
        let waiting = self.members[at].waiting.as_deref().filter(|waiting| waiting.needs_pong);
        let may_be_believed = waiting.is_some_and(|waiting| matches!(waiting.request, Request::Register { .. }));
        let pong_within = waiting.map(|_| now + BARRIER_TIMEOUT - until);
        match self.mac_to_ask(env) {
            _ if now >= until && may_be_believed => self.set_check(at, Check::Unanswered),
            _ if now >= until => self.dismiss(at, Close::Undecided, env.out),
            Some((node, mac)) => {
                env.out.send(node, &Message { from: env.node, body: Body::Barrier { mac, id, pong_within } });
            }
            None => {
                self.set_check(at, Check::AwaitingStore { has_passed_barrier: false });
                env.out.check_store(id.socket);
            }
        }
    }

    /// Whether the socket may hold a rotation that the store lacks.
    pub fn holds_up_barrier(&mut self, mac: SocketId, pong_within: Option<Duration>, out: &mut impl Outside) -> bool {
        let Some(at) = self.position(mac) else { return false };
        let is_unproven = match pong_within {
            None => false,
            // Its leave tells the store whether anything was left unread.
            Some(_) if self.members[at].departure.is_some() => self.members[at].seating.is_some(),
            Some(span) => !self.has_answered_within(at, span, out),
        };
        is_unproven || self.members[at].rotation.pending().is_some() || !out.is_read_dry(mac)
    }

    pub fn pass_barrier(&mut self, id: BarrierId, out: &mut impl Outside) {
        if let Some(at) = self.position(id.socket)
            && self.barrier_id(at) == id
            && let Some(Check::AwaitingBarrier { .. }) = self.check(at)
        {
            self.set_check(at, Check::AwaitingStore { has_passed_barrier: true });
            out.check_store(id.socket);
        }
    }

    pub fn finish_check<O: Outside>(&mut self, socket: SocketId, is_sure: bool, env: &mut Env<O>) {
        let Some(at) = self.position(socket) else { return };
        let Some(Check::AwaitingStore { has_passed_barrier }) = self.check(at) else { return };
        if !is_sure {
            self.dismiss(at, Close::Undecided, env.out);
        } else if !has_passed_barrier && self.mac_to_ask(env).is_some() {
            // The roster is newer now, and shows that the Mac's node was not dead: it has just started or woken.
            self.begin_check(at, env);
        } else {
            self.set_check(at, Check::Done);
        }
    }

    /// An emptied seat counts too: its Mac's rotation may have crossed the close.
    fn mac_to_ask<O: Outside>(&self, env: &Env<O>) -> Option<(NodeId, SocketId)> {
        let seat = self.known.seat(Role::Mac).filter(|seat| env.roster.live.contains(&seat.node))?;
        Some((seat.node, seat.socket))
    }

    fn barrier_id(&self, at: usize) -> BarrierId {
        BarrierId { socket: self.members[at].socket, sequence: self.members[at].sequence }
    }

    fn check(&self, at: usize) -> Option<Check> {
        self.members[at].waiting.as_ref().map(|waiting| waiting.check)
    }

    fn set_check(&mut self, at: usize, check: Check) {
        self.members[at].waiting.iter_mut().for_each(|waiting| waiting.check = check);
    }
}
