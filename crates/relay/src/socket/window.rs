//! How much may be in flight to one client, measured with pings. They pass through proxies, whose buffers hide the
//! client from TCP. It has no I/O.
//!
//! A ping carries the number of bytes sent so far, so its pong confirms them all. The rate is sampled as in BBR.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

/// The slowest link that is provided for, in bytes a second: 64 kbit/s.
const SLOWEST_RATE: u64 = 8_000;
/// Two seconds of the slowest link. Every window has it on top of what the rate allows.
const SMALLEST_BYTES: u64 = 16 << 10;
const LARGEST_BYTES: u64 = 16 << 20;
/// With fewer, a link would idle between messages that are each as large as the window.
const ROUND_TRIPS: u32 = 3;
/// That of a satellite link. A longer one is taken to include a queue, which must not widen the window.
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(600);
/// For pongs that come late or in bunches.
const JITTER: Duration = Duration::from_millis(40);
/// All that is in flight has to drain at the new rate when a fast link turns slow.
const LARGEST_JITTER_BYTES: u64 = 512 << 10;
const PINGS_PER_WINDOW: u64 = 4;
/// Seven seconds of the slowest link, so a reader whose link has turned slow still shows progress in time.
pub const MOST_BYTES_BETWEEN_PINGS: usize = 56_000;
/// Further pings confirm bytes, but measure nothing.
const TIMED_PINGS: usize = 64;

#[derive(Debug)]
pub(super) struct Window {
    size: u64,
    sent: u64,
    pinged: u64,
    sent_before_decay: u64,
    confirmed: Progress,
    pings: VecDeque<Ping>,
    /// The latest sample, in bytes a second.
    rate: u64,
    /// The shortest so far.
    round_trip: Duration,
}

#[derive(Debug, Clone, Copy)]
struct Progress {
    bytes: u64,
    at: Instant,
}

#[derive(Debug)]
struct Ping {
    sent: Progress,
    confirmed_before: Progress,
}

impl Window {
    pub fn new(now: Instant) -> Self {
        Self {
            size: SMALLEST_BYTES,
            sent: 0,
            pinged: 0,
            sent_before_decay: 0,
            confirmed: Progress { bytes: 0, at: now },
            pings: VecDeque::new(),
            rate: 0,
            round_trip: LONGEST_ROUND_TRIP,
        }
    }

    /// How much more may be sent now.
    #[inline]
    pub fn room(&self) -> usize {
        self.size.saturating_sub(self.in_flight()) as usize
    }

    #[inline]
    fn in_flight(&self) -> u64 {
        self.sent - self.confirmed.bytes
    }

    #[inline]
    pub fn count_sent(&mut self, bytes: usize) {
        self.sent += bytes as u64;
    }

    #[inline]
    pub fn bytes_between_pings(&self) -> usize {
        MOST_BYTES_BETWEEN_PINGS.min((self.size / PINGS_PER_WINDOW) as usize)
    }

    #[inline]
    pub fn bytes_since_ping(&self) -> usize {
        (self.sent - self.pinged) as usize
    }

    pub fn awaits_pong(&self) -> bool {
        self.pinged > self.confirmed.bytes
    }

    /// The payload of a ping that goes out now.
    pub fn ping(&mut self, now: Instant) -> [u8; 8] {
        // Its own bytes count, so no two pings are alike.
        self.sent += size_of::<u64>() as u64;
        self.pinged = self.sent;
        if self.pings.len() < TIMED_PINGS {
            self.pings
                .push_back(Ping { sent: Progress { bytes: self.sent, at: now }, confirmed_before: self.confirmed });
        }
        self.sent.to_be_bytes()
    }

    /// The bytes that a pong confirms, unless it answers no ping that is awaited.
    pub fn read_pong(&self, payload: &[u8]) -> Option<u64> {
        let bytes = u64::from_be_bytes(payload.try_into().ok()?);
        (self.confirmed.bytes < bytes && bytes <= self.pinged).then_some(bytes)
    }

    /// Takes what [`read_pong`](Self::read_pong) gave. A client that lies can only widen its own window.
    pub fn confirm(&mut self, bytes: u64, now: Instant) {
        // A client may answer only the latest of several pings.
        while let Some(ping) = self.pings.pop_front_if(|ping| ping.sent.bytes <= bytes) {
            if ping.sent.bytes == bytes {
                self.resize(&ping, now);
            }
        }
        self.confirmed = Progress { bytes, at: now };
    }

    fn resize(&mut self, ping: &Ping, now: Instant) {
        let micros = (now - ping.confirmed_before.at).as_micros() as u64;
        self.rate = (ping.sent.bytes - ping.confirmed_before.bytes).saturating_mul(1_000_000) / micros.max(1);
        self.round_trip = self.round_trip.min(now - ping.sent.at);
        let bytes_in = |time: Duration| self.rate.saturating_mul(time.as_micros() as u64) / 1_000_000;
        let target =
            SMALLEST_BYTES + bytes_in(ROUND_TRIPS * self.round_trip) + bytes_in(JITTER).min(LARGEST_JITTER_BYTES);
        // A throttled link lets the first bytes through at full speed, so one fast sample must not open the window wide.
        let grown = self.size + 2 * (ping.sent.bytes - self.confirmed.bytes);
        // A pong that met no queue may show a low rate only because there was little to send.
        let least = if now - ping.sent.at <= ROUND_TRIPS * self.round_trip + JITTER { self.size } else { 0 };
        self.size = target.min(grown).min(LARGEST_BYTES).max(least);
    }

    /// Halves a window that has been larger than a second's use of it, since nothing shows that the link still carries it.
    pub fn decay(&mut self, elapsed: Duration) {
        let sent = self.sent - mem::replace(&mut self.sent_before_decay, self.sent);
        let used = SMALLEST_BYTES + sent.saturating_mul(1000) / (elapsed.as_millis() as u64).max(1);
        self.size = self.size.min(used.max(self.size / 2));
    }

    /// How long what is in flight should take to arrive.
    pub fn transit_time(&self) -> Duration {
        Duration::from_millis(self.in_flight().saturating_mul(1000) / self.rate.max(SLOWEST_RATE))
    }
}
