//! All that a shard keeps for one socket.

use super::mailbox::Doorbell;
use crate::accounts::{MacPresence, Pass, Tab};
use crate::capacity::Permit;
use crate::socket::WebSocket;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use tofu_relay_protocol::{MAX_MESSAGE_BYTES, MAX_UNSEATED_MESSAGE_BYTES, Role, RoomId};

/// A socket that has just been upgraded.
pub struct Arrival {
    pub socket: WebSocket,
    pub room: RoomId,
    pub role: Option<Role>,
    pub address: IpAddr,
    /// `None` for a guest.
    pub pass: Option<Pass>,
    pub permit: Permit,
}

/// Times are on the shard's clock of uptime, which stands still while the process is frozen.
pub(super) struct Client {
    pub socket: WebSocket,
    pub doorbell: Arc<Doorbell>,
    pub waker: Waker,
    /// Who pays for its messages: its own account or, for a guest, the room's owner.
    pub payer: Option<Arc<Tab>>,
    pub permit: Permit,
    pub is_paused: bool,
    pub is_unflushed: bool,
    /// When it last sent something whole, or began to close.
    pub heard_at: Duration,
    /// Since when it has taken nothing while data waited.
    pub stalled_since: Option<Duration>,
    /// When backpressure last stopped it from being read, if that was lately.
    pub held_up_at: Option<Duration>,
    /// The store's count for the refusal that is on its way to this socket.
    pub times_refused: Option<u32>,
    pub room: RoomId,
    pub address: IpAddr,
    pub pass: Option<Pass>,
    pub presence: Option<MacPresence>,
}

impl Client {
    pub fn new(arrival: Arrival, doorbell: Arc<Doorbell>, uptime: Duration) -> Self {
        let Arrival { socket, room, address, pass, permit, .. } = arrival;
        Self {
            socket,
            waker: doorbell.clone().into(),
            doorbell,
            payer: pass.as_ref().map(|pass| pass.tab.clone()),
            permit,
            is_paused: false,
            is_unflushed: false,
            heard_at: uptime,
            stalled_since: None,
            held_up_at: None,
            times_refused: None,
            room,
            address,
            pass,
            presence: None,
        }
    }

    #[inline]
    pub fn is_being_read(&self) -> bool {
        !self.is_paused && self.socket.wants_reading()
    }

    #[inline]
    pub fn message_limit(&self) -> usize {
        if self.permit.is_seated() { MAX_MESSAGE_BYTES } else { MAX_UNSEATED_MESSAGE_BYTES }
    }

    #[inline]
    pub fn credits_left(&self) -> u64 {
        self.payer.as_ref().map_or(u64::MAX, |tab| tab.credits_left())
    }

    pub fn has_dead_key(&self) -> bool {
        self.pass.as_ref().is_some_and(Pass::is_dead)
    }

    /// The closing handshake has begun, from either side.
    pub fn wind_down(&mut self, uptime: Duration) {
        (self.is_paused, self.heard_at, self.presence) = (false, uptime, None);
        if let Some(payer) = &self.payer {
            payer.mark_due();
        }
        self.waker.wake_by_ref();
    }
}
