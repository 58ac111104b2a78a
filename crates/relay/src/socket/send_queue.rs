//! The frames that wait for one client. During a burst it holds back what the [`Window`] has no room for, so that the
//! answer to a heartbeat can go ahead of it. It has no I/O.

use super::leaky_bucket::LeakyBucket;
use super::outbox::Outbox;
use super::window::{MOST_BYTES_BETWEEN_PINGS, Window};
use super::{BufferPool, frame};
use fastwebsockets::OpCode;
use std::mem;
use std::time::{Duration, Instant};

/// More than this in a short time is a burst. It is one second of the slowest link.
const BURST_BYTES: usize = 8 << 10;
/// How long a socket's first burst waits to see whether the client answers pings.
const FIRST_PONG_TIMEOUT: Duration = Duration::from_secs(2);
/// A message up to this size is never cut into fragments. The Mac's largest payload fits.
const WHOLE_MESSAGE_BYTES: usize = 64 << 10;
/// However much is in flight, a reader must show progress within this much longer than an idle one.
const LONGEST_TRANSIT: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(crate) struct SendQueue {
    /// Frames that may be written.
    pub(super) outbox: Outbox,
    burst: Option<Box<Burst>>,
    recent: LeakyBucket,
    answers_pings: bool,
    is_suspended: bool,
}

/// What limits a burst.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Limit {
    /// Nothing follows the first ping, or a proxy could put it in a TLS record that takes seconds to arrive.
    FirstPong,
    Window,
    None,
}

#[derive(Debug)]
struct Burst {
    window: Window,
    held: Outbox,
    /// What is left of a message that is going out in fragments, at the front of `held`.
    rest_of_message: usize,
    /// Messages that go ahead of `held`, and wait only for that one to end.
    urgent: Vec<u8>,
    /// What the latest pong confirms, until the next release.
    pong: Option<u64>,
    /// `None` once the client has answered, or the time is up.
    first_pong_deadline: Option<Instant>,
}

impl SendQueue {
    /// Queues the `len` bytes of one frame, which `append` writes, under flow control.
    #[inline]
    pub fn push_payload(&mut self, len: usize, append: impl FnOnce(&mut Vec<u8>), now: Instant, pool: &mut BufferPool) {
        self.recent.add(len);
        if self.burst.is_none() && self.recent.level() > BURST_BYTES {
            self.begin_burst(now, pool);
        }
        let limit = self.limit();
        match self.burst.as_deref_mut() {
            None => append(self.outbox.tail(pool)),
            Some(burst) if burst.held.is_empty() && goes_whole(len, burst.room(limit)) => {
                append(self.outbox.tail(pool));
                burst.count_sent(len, limit, now, self.outbox.tail(pool));
            }
            Some(burst) => append(burst.held.tail(pool)),
        }
    }

    /// Where to append a frame that keeps its place behind the payloads, and that needs no room in the window.
    pub fn tail(&mut self, pool: &mut BufferPool) -> &mut Vec<u8> {
        match self.burst.as_deref_mut().filter(|burst| !burst.held.is_empty()) {
            Some(burst) => burst.held.tail(pool),
            None => self.outbox.tail(pool),
        }
    }

    /// Where to append a message that goes ahead of all that is held back.
    pub fn urgent_tail(&mut self, pool: &mut BufferPool) -> &mut Vec<u8> {
        match self.burst.as_deref_mut().filter(|burst| burst.rest_of_message > 0) {
            Some(burst) => &mut burst.urgent,
            None => self.outbox.tail(pool),
        }
    }

    fn begin_burst(&mut self, now: Instant, pool: &mut BufferPool) {
        let mut window = Window::new(now);
        // Ahead of the burst, it measures the round trip without a queue.
        frame::append(self.outbox.tail(pool), OpCode::Ping, &window.ping(now));
        self.burst = Some(Box::new(Burst {
            window,
            held: Outbox::default(),
            rest_of_message: 0,
            urgent: Vec::new(),
            pong: None,
            first_pong_deadline: (!self.answers_pings).then(|| now + FIRST_PONG_TIMEOUT),
        }));
    }

    pub fn note_pong(&mut self, payload: &[u8]) {
        if let Some(burst) = &mut self.burst {
            burst.pong = burst.pong.max(burst.window.read_pong(payload));
        }
    }

    /// Moves to the outbox what the window has room for. Returns whether a pong has confirmed more bytes.
    #[inline]
    pub fn release(&mut self, now: Instant, pool: &mut BufferPool) -> bool {
        let Some(burst) = self.burst.as_deref_mut() else { return false };
        let has_confirmed = burst.pong.take().map(|bytes| burst.window.confirm(bytes, now)).is_some();
        self.answers_pings |= has_confirmed;
        burst.first_pong_deadline.take_if(|deadline| has_confirmed || now >= *deadline);

        let limit = self.limit();
        while let Some(burst) = self.burst.as_deref_mut().filter(|burst| !burst.held.is_empty()) {
            let room = burst.room(limit);
            if room == 0 {
                // A window that has shrunk may be full of bytes that no ping follows.
                if !burst.window.awaits_pong() {
                    frame::append(self.outbox.tail(pool), OpCode::Ping, &burst.window.ping(now));
                }
                break;
            }
            let len = burst.release_frame(room, &mut self.outbox, pool);
            burst.count_sent(len, limit, now, self.outbox.tail(pool));
        }
        has_confirmed
    }

    /// Moves everything to the outbox, for a socket that is closing.
    pub fn release_all(&mut self, pool: &mut BufferPool) {
        let Some(mut burst) = self.burst.take() else { return };
        while !burst.held.is_empty() {
            burst.release_frame(usize::MAX, &mut self.outbox, pool);
        }
    }

    /// Forgets the link after a pause, since it may have changed by the next burst.
    pub fn handle_elapsed(&mut self, elapsed: Duration) {
        self.recent.leak(elapsed);
        self.burst.iter_mut().for_each(|burst| burst.window.decay(elapsed));
        self.burst.take_if(|burst| self.recent.level() == 0 && burst.held.is_empty() && !burst.window.awaits_pong());
    }

    /// Whether pongs decide what is sent, and so are the measure of the reader's progress.
    #[inline]
    pub fn is_paced(&self) -> bool {
        self.limit() == Limit::Window
    }

    #[inline]
    fn limit(&self) -> Limit {
        match self.burst.as_ref().filter(|_| !self.is_suspended) {
            Some(_) if self.answers_pings => Limit::Window,
            Some(burst) if burst.first_pong_deadline.is_some() => Limit::FirstPong,
            _ => Limit::None,
        }
    }

    /// While it is suspended, pings go on, but nothing waits for their pongs.
    pub fn set_suspended(&mut self, is_suspended: bool) {
        self.is_suspended = is_suspended;
    }

    /// Whether an urgent message would overtake anything.
    pub fn holds_back(&self) -> bool {
        self.burst.as_ref().is_some_and(|burst| !burst.held.is_empty())
    }

    /// Whether the next release may come from the passing of time alone.
    pub fn awaits_first_pong(&self) -> bool {
        self.burst.as_ref().is_some_and(|burst| burst.first_pong_deadline.is_some())
    }

    #[inline]
    pub fn has_pong(&self) -> bool {
        self.burst.as_ref().is_some_and(|burst| burst.pong.is_some())
    }

    /// How long the next pong may take to come from a reader that keeps its pace.
    pub fn transit_time(&self) -> Duration {
        let burst = self.burst.as_ref().filter(|_| self.is_paced());
        burst.map_or(Duration::ZERO, |burst| burst.window.transit_time().min(LONGEST_TRANSIT))
    }

    /// Bytes queued, whether they are held back or not.
    #[inline]
    pub fn len(&self) -> usize {
        let held = self.burst.as_ref().map_or(0, |burst| burst.held.waiting().len() + burst.urgent.len());
        self.outbox.waiting().len() + held
    }

    /// The memory that its buffers take.
    pub fn held_bytes(&self) -> usize {
        let held = self.burst.as_ref().map_or(0, |burst| burst.held.held_bytes() + burst.urgent.capacity());
        self.outbox.held_bytes() + held
    }
}

/// A message may overrun the window, unless it is so long that the client would seem to have stopped.
#[inline]
fn goes_whole(len: usize, room: usize) -> bool {
    room > 0 && len <= room.max(WHOLE_MESSAGE_BYTES)
}

impl Burst {
    #[inline]
    fn room(&self, limit: Limit) -> usize {
        match limit {
            Limit::FirstPong => 0,
            Limit::Window => self.window.room(),
            Limit::None => usize::MAX,
        }
    }

    #[inline]
    fn count_sent(&mut self, len: usize, limit: Limit, now: Instant, outbox: &mut Vec<u8>) {
        self.window.count_sent(len);
        let interval =
            if limit == Limit::Window { self.window.bytes_between_pings() } else { MOST_BYTES_BETWEEN_PINGS };
        if self.window.bytes_since_ping() >= interval {
            frame::append(outbox, OpCode::Ping, &self.window.ping(now));
        }
    }

    /// Moves the next message, or its next fragment, and returns the size of that.
    fn release_frame(&mut self, room: usize, outbox: &mut Outbox, pool: &mut BufferPool) -> usize {
        let mut opcode = OpCode::Continuation;
        if self.rest_of_message == 0 {
            let (head_len, len) = frame::lengths(self.held.waiting()).expect("only whole frames are held");
            let frame_len = head_len + len as usize;
            if goes_whole(frame_len, room) {
                outbox.tail(pool).extend_from_slice(&self.held.waiting()[..frame_len]);
                self.held.advance(frame_len, pool);
                return frame_len;
            }
            (opcode, self.rest_of_message) = (OpCode::Text, len as usize);
            self.held.advance(head_len, pool);
        }
        let len = self.rest_of_message.min(self.window.bytes_between_pings());
        self.rest_of_message -= len;
        let is_last = self.rest_of_message == 0;
        frame::append_fragment(outbox.tail(pool), opcode, is_last, &self.held.waiting()[..len]);
        self.held.advance(len, pool);
        if is_last {
            outbox.tail(pool).append(&mut mem::take(&mut self.urgent));
        }
        len
    }
}

#[cfg(test)]
mod tests;
