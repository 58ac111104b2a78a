//! All that a shard keeps for one socket.

use super::waker::SocketWaker;
use crate::accounts::{AuthenticatedKey, MacPresence, UsageMeter};
use crate::capacity::SocketPermit;
use crate::mailbox::Arrival;
use crate::socket::WebSocket;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use tofu_relay_protocol::{Close, MAX_MESSAGE_BYTES, MAX_UNSEATED_MESSAGE_BYTES, RoomId};

/// Times are on the shard's clock of uptime, which stands still while the process is frozen.
pub(super) struct Client {
    pub socket: WebSocket,
    pub socket_waker: Arc<SocketWaker>,
    pub waker: Waker,
    /// Who pays for its messages: its own account or, for a guest, the room's owner.
    pub payer: Option<Arc<UsageMeter>>,
    pub permit: SocketPermit,
    pub is_mac: bool,
    pub is_paused: bool,
    pub is_unflushed: bool,
    /// Its latest read left nothing behind.
    pub is_dry: bool,
    /// When it last sent something whole, or began to close.
    pub heard_at: Duration,
    /// When a byte last came from it, or it was last found not being read.
    pub received_at: Duration,
    /// Since when it has taken nothing while data waited.
    pub stalled_since: Option<Duration>,
    /// When backpressure last stopped it from being read, if that was lately.
    pub held_up_at: Option<Duration>,
    pub room: RoomId,
    pub address: IpAddr,
    pub key: Option<AuthenticatedKey>,
    pub presence: Option<MacPresence>,
}

impl Client {
    pub fn new(arrival: Arrival, socket_waker: Arc<SocketWaker>, uptime: Duration) -> Self {
        let Arrival { socket, room, address, key, permit, .. } = arrival;
        Self {
            socket,
            waker: socket_waker.clone().into(),
            socket_waker,
            payer: key.as_ref().map(|key| key.meter.clone()),
            permit,
            is_mac: false,
            is_paused: false,
            is_unflushed: false,
            is_dry: false,
            heard_at: uptime,
            received_at: uptime,
            stalled_since: None,
            held_up_at: None,
            room,
            address,
            key,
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
        self.payer.as_ref().map_or(u64::MAX, |meter| meter.credits_left())
    }

    pub fn has_dead_key(&self) -> bool {
        self.key.as_ref().is_some_and(AuthenticatedKey::is_dead)
    }

    /// Why its account may not keep it open, if it may not.
    pub fn account_fault(&self) -> Option<Close> {
        if self.has_dead_key() {
            Some(Close::KeyRevoked)
        } else if self.credits_left() == 0 {
            Some(Close::QuotaExceeded)
        } else {
            self.presence.as_ref().is_some_and(MacPresence::is_over_quota).then_some(Close::RoomLimit)
        }
    }

    /// The closing handshake has begun, from either side.
    pub fn begin_closing(&mut self, uptime: Duration) {
        (self.is_paused, self.heard_at, self.presence) = (false, uptime, None);
        self.permit.count_as_closing();
        if let Some(payer) = &self.payer {
            payer.store_messages();
        }
        self.waker.wake_by_ref();
    }
}
