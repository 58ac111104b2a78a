//! A closed loop of numbered messages over paired sockets. It checks each message's order and size.

use crate::client::{Client, Closed};
use crate::rooms::Pair;
use crate::wire::{self, MASK, Message};
use anyhow::{Result, bail, ensure};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use std::collections::VecDeque;
use std::io::ErrorKind::Interrupted;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

const OPENING: &[u8] = br#"{"payload":""#;
/// A payload starts with its number, in this many digits.
const DIGITS: usize = 12;
const BUFFER_BYTES: usize = 1 << 20;
/// How long the messages in flight may take to arrive once sending has stopped.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Shape {
    /// The two ends take turns. Otherwise only the Mac sends.
    pub echo: bool,
    pub payload_bytes: usize,
    /// Messages in flight in each room.
    pub window: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Run,
    Listen,
    Finish,
}

struct End {
    client: Client,
    in_flight: VecDeque<Instant>,
    sent: u64,
    received: u64,
}

pub struct Traffic {
    /// When each `heartbeat_ack` arrived.
    pub acks: Vec<Instant>,
    poll: Poll,
    events: Events,
    buffer: Vec<u8>,
    /// Macs at even places, each followed by its phone.
    ends: Vec<End>,
    shape: Shape,
    template: Vec<u8>,
    number_at: usize,
}

impl Traffic {
    /// Sends nothing yet.
    pub fn new(pairs: impl IntoIterator<Item = Pair>, shape: Shape) -> Result<Self> {
        let text = relay_message(shape.payload_bytes);
        let template = wire::frame(&text, true);
        let number_at = template.len() - text.len() + OPENING.len();
        let (poll, mut ends) = (Poll::new()?, Vec::new());
        for client in pairs.into_iter().flatten() {
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(&mut SourceFd(&client.tcp.as_raw_fd()), Token(ends.len()), interest)?;
            ends.push(End { client, in_flight: VecDeque::new(), sent: 0, received: 0 });
        }
        let (events, buffer) = (Events::with_capacity(1024), vec![0; BUFFER_BYTES]);
        Ok(Self { acks: Vec::new(), poll, events, buffer, ends, shape, template, number_at })
    }

    /// Sends each room's first window.
    pub fn start(pairs: impl IntoIterator<Item = Pair>, shape: Shape) -> Result<Self> {
        let mut traffic = Self::new(pairs, shape)?;
        traffic.send_windows(0..traffic.ends.len() / 2)?;
        Ok(traffic)
    }

    pub fn send_windows(&mut self, mut rooms: Range<usize>) -> Result<()> {
        rooms.try_for_each(|room| self.send(2 * room, self.shape.window))
    }

    pub fn heartbeat(&mut self, from: usize) -> Result<()> {
        self.ends[from].client.queue(&wire::frame(br#"{"type":"heartbeat"}"#, true));
        self.ends[from].client.flush()
    }

    /// Keeps the windows full for `span`, and returns each delivered message's one-way time in microseconds.
    pub fn run(&mut self, span: Duration) -> Result<Vec<u32>> {
        self.pump(span, Mode::Run)
    }

    /// Only reads and answers pings, for `span` and at least once.
    pub fn listen(&mut self, span: Duration) -> Result<()> {
        self.pump(span, Mode::Listen).map(drop)
    }

    /// Sends nothing new, and waits for all that is in flight: a room whose message was lost fails here.
    pub fn finish(&mut self) -> Result<Vec<u32>> {
        let micros = self.pump(DRAIN_LIMIT, Mode::Finish)?;
        ensure!(self.in_flight() == 0, "{} messages did not arrive within {DRAIN_LIMIT:?}", self.in_flight());
        Ok(micros)
    }

    /// The size of the frames that have arrived, as they were sent.
    pub fn delivered_bytes(&self) -> u64 {
        self.ends.iter().map(|end| end.received).sum::<u64>() * self.template.len() as u64
    }

    fn in_flight(&self) -> usize {
        self.ends.iter().map(|end| end.in_flight.len()).sum()
    }

    fn pump(&mut self, span: Duration, mode: Mode) -> Result<Vec<u32>> {
        let (mut micros, mut ready, deadline) = (Vec::new(), Vec::new(), Instant::now() + span);
        while mode != Mode::Finish || self.in_flight() > 0 {
            match self.poll.poll(&mut self.events, Some(deadline.saturating_duration_since(Instant::now()))) {
                Err(error) if error.kind() == Interrupted => continue,
                polled => polled?,
            }
            ready.extend(self.events.iter().map(|event| (event.token().0, event.is_readable())));
            for (at, is_readable) in ready.drain(..) {
                let arrived = if is_readable { self.receive(at)? } else { 0 };
                let now = Instant::now();
                self.ends[at].client.flush()?;
                let sent = self.ends[at ^ 1].in_flight.drain(..arrived);
                micros.extend(sent.map(|then| (now - then).as_micros() as u32));
                if mode == Mode::Run && arrived > 0 {
                    self.send(if self.shape.echo { at } else { at ^ 1 }, arrived)?;
                }
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(micros)
    }

    fn send(&mut self, from: usize, count: usize) -> Result<()> {
        let end = &mut self.ends[from];
        for _ in 0..count {
            let mut number = end.sent;
            for place in (0..DIGITS).rev() {
                let mask = MASK[(OPENING.len() + place) % MASK.len()];
                self.template[self.number_at + place] = (b'0' + (number % 10) as u8) ^ mask;
                number /= 10;
            }
            end.client.queue(&self.template);
            end.sent += 1;
            end.in_flight.push_back(Instant::now());
        }
        end.client.flush()
    }

    /// How many numbered messages have arrived.
    fn receive(&mut self, at: usize) -> Result<usize> {
        let end = &mut self.ends[at];
        let before = end.received;
        end.client.read(&mut self.buffer)?;
        while let Some(Message { body, masked, .. }) = end.client.next_message()? {
            if body.len() >= self.shape.payload_bytes && number_in(body, masked) == Some(end.received) {
                end.received += 1;
            } else if wire::find(body, b"heartbeat_ack").is_some() {
                self.acks.push(Instant::now());
            } else {
                // The peer hears of a close first, when the close frame waits behind a slow link's backlog.
                ensure!(wire::find(body, b"peer_disconnected").is_none(), Closed);
                bail!("expected message {}, got {}", end.received, body[..body.len().min(120)].escape_ascii());
            }
        }
        Ok((end.received - before) as usize)
    }
}

/// The floor forwards frames still masked, and a relay may put `type` first.
fn number_in(body: &[u8], masked: bool) -> Option<u64> {
    let mask = if masked { MASK } else { [0; 4] };
    let start: [u8; 48] = std::array::from_fn(|at| body.get(at).unwrap_or(&0) ^ mask[at % mask.len()]);
    let at = wire::find(&start, &OPENING[1..])? + OPENING.len() - 1;
    str::from_utf8(start.get(at..at + DIGITS)?).ok()?.parse().ok()
}

/// The same pseudo-random base64 on every run, as the Mac client writes it: `/` escaped, and `type` not first.
fn relay_message(payload_bytes: usize) -> Vec<u8> {
    let mut text = [OPENING, &[b'0'; DIGITS]].concat();
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    for _ in DIGITS..payload_bytes {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        match b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"[(state >> 58) as usize] {
            b'/' => text.extend(br"\/"),
            letter => text.push(letter),
        }
    }
    text.extend(br#"","type":"relay"}"#);
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    /// A room that has sent three messages, and the server's ends of its sockets.
    fn room() -> Result<(Traffic, [TcpStream; 2])> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let server = listener.local_addr()?;
        let pair = [(); 2].map(|()| TcpStream::connect(server).unwrap());
        let accepted = [(); 2].map(|()| listener.accept().unwrap().0);
        accepted.iter().try_for_each(|socket| socket.set_read_timeout(Some(DRAIN_LIMIT)))?;
        pair.iter().try_for_each(|socket| socket.set_nonblocking(true))?;
        let pair = pair.map(|socket| Client::new(socket, server.ip(), None).unwrap());
        Ok((Traffic::start([pair], Shape { echo: false, payload_bytes: 120, window: 3 })?, accepted))
    }

    /// Sends three messages through a relay that forwards those at `order`.
    fn forwarded_in(order: &[usize]) -> Result<()> {
        let (mut traffic, [mut from_mac, mut to_phone]) = room()?;
        let mut frames = vec![vec![0; traffic.template.len()]; 3];
        frames.iter_mut().try_for_each(|frame| from_mac.read_exact(frame))?;
        order.iter().try_for_each(|&at| to_phone.write_all(&frames[at]))?;
        traffic.finish().map(drop)
    }

    #[test]
    fn a_phone_that_only_listens_answers_a_ping() {
        let (mut traffic, [_mac, mut phone]) = room().unwrap();
        phone.write_all(b"\x89\x00").unwrap();
        traffic.listen(Duration::from_millis(100)).unwrap();
        let mut pong = [0; 2];
        phone.read_exact(&mut pong).unwrap();
        assert_eq!(&pong, b"\x8a\x80");
    }

    #[test]
    fn a_lost_repeated_or_reordered_message_fails_the_run() {
        forwarded_in(&[0, 1, 2]).unwrap();
        for order in [&[0, 2][..], &[0, 0, 1], &[0, 2, 1]] {
            assert!(forwarded_in(order).unwrap_err().to_string().starts_with("expected message 1"));
        }
    }
}
