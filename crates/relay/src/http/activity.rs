//! What an HTTP connection is waiting for, and how long it may.

use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// For the TLS handshake, and again for the first request's headers.
pub const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// From one reply to the end of the next request's headers. A load balancer must be the one that closes an idle
/// connection, or it may send a request into our close. AWS's does so after 60 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// Google Cloud's waits 600 s.
const TRUSTED_PROXY_IDLE_TIMEOUT: Duration = Duration::from_secs(620);

/// Shared by a connection and its listener.
pub struct Activity {
    idle_timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A request is being answered, and no body is awaited, so it is the client that waits.
    is_served: bool,
    must_close: bool,
    /// When a request last began or was answered.
    active_at: Option<Instant>,
}

impl Activity {
    pub fn new(is_trusted_proxy: bool) -> Arc<Self> {
        let idle_timeout = if is_trusted_proxy { TRUSTED_PROXY_IDLE_TIMEOUT } else { IDLE_TIMEOUT };
        Arc::new(Self { idle_timeout, state: Mutex::default() })
    }

    /// Returns whether the connection can be left to close by itself. If not, it owes a request.
    pub fn close_after_reply(&self) -> bool {
        let mut state = self.state.lock();
        state.must_close = true;
        state.is_served
    }

    pub fn must_close(&self) -> bool {
        self.state.lock().must_close
    }

    pub fn set_served(&self, is_served: bool) {
        let mut state = self.state.lock();
        (state.is_served, state.active_at) = (is_served, Some(Instant::now()));
    }

    /// Until when the connection may stay as it is. `None` if that time is over.
    pub fn deadline(&self) -> Option<Instant> {
        let (state, now) = (self.state.lock(), Instant::now());
        // A client that takes no reply could keep a connection that must close.
        let patience = if state.must_close { FIRST_REQUEST_TIMEOUT } else { self.idle_timeout };
        Some(if state.is_served { now } else { state.active_at? } + patience).filter(|deadline| *deadline > now)
    }
}
