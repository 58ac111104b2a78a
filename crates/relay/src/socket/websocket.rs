//! The server's end of one WebSocket. It is polled, so that one task can serve many with one read buffer.

use super::leaky_bucket::LeakyBucket;
use super::send_queue::SendQueue;
use super::{BufferPool, Decoded, Decoder, Message, Transport, frame};
use fastwebsockets::OpCode;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use tofu_relay_protocol::Close;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The size of the buffer that [`WebSocket::poll_fill`] wants, and so the most that is read from one socket at a time.
pub const READ_BUFFER_BYTES: usize = 256 << 10;
/// A client is not read while this much of the answers to its own pings and messages waits for it.
const UNTAKEN_REPLY_BYTES: usize = 64 << 10;

/// Sets the payload of a tagged ping apart from those of flow control, which have eight bytes.
const TAG_PREFIX: &[u8] = b"#";

/// What [`WebSocket::next`] found.
pub enum Event<'a> {
    /// A whole message, whose text is not yet checked for UTF-8.
    Message(Message<'a>),
    /// A ping or a pong between messages.
    SignOfLife,
    /// The answer to a [`ping`](WebSocket::ping), with its tag. A client's library may send it though its program hangs.
    Pong(u64),
    /// The client closed, or is being closed for breaking a rule. No message follows.
    Closing(Option<Close>),
    /// The client has answered [`close_but_listen`](WebSocket::close_but_listen), behind all that it had sent.
    CloseAnswered,
}

/// What [`WebSocket::poll_fill`] read.
pub enum Filled<'a> {
    /// What was kept from the last read, and what is new.
    Bytes(&'a mut [u8]),
    /// The connection has ended or failed.
    Ended,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// Our Close is queued or sent, and the client's is awaited. Hanging up sooner could reset the connection and
    /// destroy what the client has not read yet.
    AwaitingClose,
    /// The framing is lost, so the client's Close cannot be found. Only its hanging up can.
    AwaitingEnd,
    /// Nothing more is read. What is queued is still written.
    Finishing,
}

/// One connection, after its upgrade. Fill it, take its events, keep the rest, and flush it.
pub struct WebSocket {
    stream: Transport,
    decoder: Decoder,
    /// Read but not decoded: part of a header, or the rest of a read that the caller broke off.
    unread: Vec<u8>,
    unread_needs_more: bool,
    intake: LeakyBucket,
    pub(crate) queue: SendQueue,
    untaken_replies: usize,
    phase: Phase,
    /// Reading goes on after a failed write, since the client's last messages may still be there.
    writable: bool,
}

impl WebSocket {
    /// `early` is what came with the upgrade request.
    pub fn new(stream: Transport, early: &[u8]) -> Self {
        Self {
            stream,
            decoder: Decoder::default(),
            unread: early.to_vec(),
            unread_needs_more: early.is_empty(),
            intake: LeakyBucket::default(),
            queue: SendQueue::default(),
            untaken_replies: 0,
            phase: Phase::Open,
            writable: true,
        }
    }

    /// Reads once. Pass the bytes to [`next`](Self::next), and what is left of them to [`keep`](Self::keep).
    #[inline]
    pub fn poll_fill<'a>(&mut self, cx: &mut Context<'_>, buffer: &'a mut [u8]) -> Poll<Filled<'a>> {
        let kept = self.unread.len();
        let mut read = ReadBuf::new(&mut buffer[kept..]);
        if self.unread_needs_more {
            let outcome = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut read));
            if outcome.is_err() || read.filled().is_empty() {
                self.enter(Phase::Finishing);
                return Poll::Ready(Filled::Ended);
            }
        }
        self.intake.add(read.filled().len());
        let len = kept + read.filled().len();
        if kept > 0 {
            buffer[..kept].copy_from_slice(&mem::take(&mut self.unread));
        }
        self.unread_needs_more = false;
        Poll::Ready(Filled::Bytes(&mut buffer[..len]))
    }

    /// The next event in `input`. Pings and closes are answered here.
    #[inline]
    pub fn next<'a>(&mut self, input: &mut &'a mut [u8], limit: usize, pool: &mut BufferPool) -> Option<Event<'a>> {
        while matches!(self.phase, Phase::Open | Phase::AwaitingClose) {
            let (was_open, was_listening) = (self.is_open(), self.is_listening());
            let fault = match self.decoder.next(input, limit) {
                Ok(None) => {
                    self.unread_needs_more = true;
                    return None;
                }
                Ok(Some(Decoded::Message(message))) => return Some(Event::Message(message)),
                Ok(Some(Decoded::Pong(payload)))
                    if let Some(Ok(tag)) = payload.strip_prefix(TAG_PREFIX).map(TryInto::try_into) =>
                {
                    return Some(Event::Pong(u64::from_be_bytes(tag)));
                }
                Ok(Some(control @ (Decoded::Ping(payload) | Decoded::Pong(payload)))) => {
                    match control {
                        Decoded::Ping(_) => self.reply_ahead(OpCode::Pong, payload, pool),
                        _ => self.queue.note_pong(payload),
                    }
                    // Otherwise pings could keep a message that never ends alive.
                    if was_open && !self.decoder.is_mid_message() {
                        return Some(Event::SignOfLife);
                    }
                    continue;
                }
                Ok(Some(Decoded::Close(code))) => {
                    self.queue.release_all(pool);
                    self.reply(OpCode::Close, code.map(u16::to_be_bytes).as_slice().as_flattened(), pool);
                    self.enter(Phase::Finishing);
                    if !was_open && was_listening {
                        return Some(Event::CloseAnswered);
                    }
                    None
                }
                Err(fault) => {
                    self.close(fault, pool);
                    if fault != Close::TooLarge {
                        self.enter(Phase::AwaitingEnd);
                    }
                    Some(fault)
                }
            };
            if was_open {
                return Some(Event::Closing(fault));
            }
        }
        *input = &mut [];
        self.unread_needs_more = true;
        None
    }

    /// Keeps input that was not decoded, for the next fill.
    #[inline]
    pub fn keep(&mut self, rest: &[u8]) {
        self.unread.extend_from_slice(rest);
        self.unread_needs_more |= rest.is_empty();
    }

    /// How much of the next fill has been read before.
    #[inline]
    pub(crate) fn unread_bytes(&self) -> usize {
        self.unread.len()
    }

    /// Whether to fill again without waiting. If not, `cx` is woken when bytes arrive.
    #[inline]
    pub fn has_more(&self, cx: &mut Context<'_>) -> bool {
        !self.unread_needs_more || self.stream.may_have_more(cx)
    }

    /// False once the client has closed, and while it does not take the answers to its own messages.
    #[inline]
    pub fn wants_reading(&self) -> bool {
        self.phase != Phase::Finishing && self.untaken_replies < UNTAKEN_REPLY_BYTES
    }

    /// Whether neither side has begun to close.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    /// Queues a frame that the client itself asked for.
    pub fn reply(&mut self, opcode: OpCode, payload: &[u8], pool: &mut BufferPool) {
        let before = self.backlog();
        self.send(opcode, payload, pool);
        self.untaken_replies += self.backlog() - before;
    }

    /// Like [`reply`](Self::reply), but ahead of what flow control holds back.
    pub(crate) fn reply_ahead(&mut self, opcode: OpCode, payload: &[u8], pool: &mut BufferPool) {
        if self.takes_frames() {
            let before = self.backlog();
            // A control frame may stand between the fragments of a message.
            let tail = if opcode == OpCode::Pong { self.queue.outbox.tail(pool) } else { self.queue.urgent_tail(pool) };
            frame::append(tail, opcode, payload);
            self.untaken_replies += self.backlog() - before;
        }
    }

    /// Queues a frame. It is dropped unless the socket is open.
    #[inline]
    pub fn send(&mut self, opcode: OpCode, payload: &[u8], pool: &mut BufferPool) {
        if self.takes_frames() {
            frame::append(self.queue.tail(pool), opcode, payload);
        }
    }

    /// Queues a ping behind all that is queued. Its answer comes out as [`Event::Pong`].
    pub(crate) fn ping(&mut self, tag: u64, pool: &mut BufferPool) {
        self.send(OpCode::Ping, &[TAG_PREFIX, &tag.to_be_bytes()].concat(), pool);
    }

    /// Queues whole frames, as [`frame::append`] makes them.
    #[inline]
    pub fn send_frames(&mut self, frames: &[u8], pool: &mut BufferPool) {
        if self.takes_frames() {
            self.queue.tail(pool).extend_from_slice(frames);
        }
    }

    /// Queues a peer's message under flow control.
    #[inline]
    pub(crate) fn forward(&mut self, text: &[u8], now: Instant, pool: &mut BufferPool) {
        if self.takes_frames() {
            self.queue.push_payload(text.len(), |tail| frame::append(tail, OpCode::Text, text), now, pool);
        }
    }

    /// Like [`forward`](Self::forward), for whole text frames.
    pub(crate) fn forward_frames(&mut self, mut frames: &[u8], now: Instant, pool: &mut BufferPool) {
        while self.takes_frames()
            && let Some((head_len, len)) = frame::lengths(frames)
            && let Some(frame) = frames.split_off(..head_len + len as usize)
        {
            self.queue.push_payload(frame.len(), |tail| tail.extend_from_slice(frame), now, pool);
        }
    }

    #[inline]
    fn takes_frames(&self) -> bool {
        self.is_open() && self.writable
    }

    /// Begins the closing handshake, behind all that is queued.
    pub fn close(&mut self, close: Close, pool: &mut BufferPool) {
        self.close_but_listen(close, pool);
        self.decoder.discard_messages();
    }

    /// Like [`close`](Self::close), but the small messages that the client sends before its own Close still come out.
    pub fn close_but_listen(&mut self, close: Close, pool: &mut BufferPool) {
        if self.is_open() {
            self.queue.release_all(pool);
            self.send(OpCode::Close, &[&close.code().to_be_bytes(), close.reason().as_bytes()].concat(), pool);
            self.phase = Phase::AwaitingClose;
            self.decoder.discard_large_messages();
        }
    }

    /// From now on, a message that is too large for a socket without a seat is skipped, and is no fault.
    pub(crate) fn discard_large_messages(&mut self) {
        self.decoder.discard_large_messages();
    }

    /// Whether a message may still come out.
    pub fn is_listening(&self) -> bool {
        self.decoder.gives_messages()
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.decoder.discard_messages();
    }

    /// Writes what is queued. Once it is ready, [`is_finished`](Self::is_finished) may be asked.
    #[inline]
    pub fn poll_flush(&mut self, cx: &mut Context<'_>, pool: &mut BufferPool) -> Poll<()> {
        if !self.is_open() {
            self.queue.release_all(pool);
        }
        while !self.queue.outbox.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, self.queue.outbox.waiting())) {
                Ok(written @ 1..) => {
                    self.queue.outbox.advance(written, pool);
                    self.untaken_replies = self.untaken_replies.saturating_sub(written);
                }
                _ => self.give_up_writing(),
            }
        }
        if self.writable {
            let stream = Pin::new(&mut self.stream);
            let goes_on = match self.phase {
                Phase::Open | Phase::AwaitingClose => ready!(stream.poll_flush(cx)).is_ok(),
                Phase::AwaitingEnd | Phase::Finishing => {
                    ready!(stream.poll_shutdown(cx)).ok();
                    false
                }
            };
            if !goes_on {
                self.give_up_writing();
            }
        }
        Poll::Ready(())
    }

    fn give_up_writing(&mut self) {
        (self.writable, self.queue, self.untaken_replies) = (false, SendQueue::default(), 0);
    }

    /// Lets time pass for flow control. Returns whether the client is sending a burst, which its pongs may be behind.
    pub(crate) fn handle_elapsed(&mut self, elapsed: Duration) -> bool {
        self.queue.handle_elapsed(elapsed);
        self.intake.leak(elapsed);
        self.intake.level() > 0
    }

    /// Nothing is left to read or write: drop it.
    pub fn is_finished(&self) -> bool {
        self.phase == Phase::Finishing && !self.writable
    }

    /// Bytes queued and not yet written.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.queue.len() + self.stream.backlog()
    }

    /// The memory that its buffers take.
    pub fn held_bytes(&self) -> usize {
        self.unread.capacity() + self.decoder.held_bytes() + self.queue.held_bytes() + self.stream.held_bytes()
    }
}
