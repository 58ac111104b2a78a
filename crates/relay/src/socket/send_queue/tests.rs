//! A send queue in front of a simulated link, on a simulated clock. The link has a proxy's unlimited buffer.

use super::*;
use std::collections::VecDeque;
use tofu_relay_switchboard::WINDOW_BYTES;

const STEP: Duration = Duration::from_millis(2);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);
const ANSWER: &[u8] = b"answer";
const PING: u8 = 0x89;

/// What the phone sends.
enum Upstream {
    Heartbeat,
    Pong(Vec<u8>),
}

struct Link {
    queue: SendQueue,
    pool: BufferPool,
    began: Instant,
    time: Duration,
    kbit: usize,
    round_trip: Duration,
    /// What the link may pass now, and what an idle link may keep of that.
    allowance: usize,
    saved_allowance: usize,
    buffered: VecDeque<Vec<u8>>,
    upstream: VecDeque<(Duration, Upstream)>,
    answers_pings: bool,
    message: Vec<u8>,
    sent: u64,
    received: u64,
    pings: usize,
    fragments: usize,
    answered_at: Duration,
    longest_wait: Duration,
    confirmed_at: Duration,
}

impl Link {
    fn new(kbit: usize, round_trip_ms: u64) -> Self {
        Self {
            queue: SendQueue::default(),
            pool: BufferPool::default(),
            began: Instant::now(),
            time: Duration::ZERO,
            kbit,
            round_trip: Duration::from_millis(round_trip_ms),
            allowance: 0,
            saved_allowance: 0,
            buffered: VecDeque::new(),
            upstream: VecDeque::new(),
            answers_pings: true,
            message: Vec::new(),
            sent: 0,
            received: 0,
            pings: 0,
            fragments: 0,
            answered_at: Duration::ZERO,
            longest_wait: Duration::ZERO,
            confirmed_at: Duration::ZERO,
        }
    }

    fn push(&mut self, size: usize) {
        let mut text = vec![b'x'; size];
        text[..8].copy_from_slice(&self.sent.to_be_bytes());
        self.sent += 1;
        let append = |tail: &mut Vec<u8>| frame::append(tail, OpCode::Text, &text);
        self.queue.push_payload(size, append, self.began + self.time, &mut self.pool);
    }

    /// The Mac prints without end. Returns the share of the link that its payloads got.
    fn stream(&mut self, size: usize, seconds: u64) -> f64 {
        let (end, arrived) = (self.time + Duration::from_secs(seconds), |link: &Self| {
            link.received as usize * size + link.message.len()
        });
        let before = arrived(self);
        while self.time < end {
            while self.queue.len() < WINDOW_BYTES {
                self.push(size);
            }
            self.step();
        }
        (arrived(self) - before) as f64 / (self.kbit * 125 * seconds as usize) as f64
    }

    fn wait(&mut self, time: Duration) {
        (0..time.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }

    fn step(&mut self) {
        self.time += STEP;
        if self.time.as_millis().is_multiple_of(HEARTBEAT_INTERVAL.as_millis()) {
            self.upstream.push_back((self.time + self.round_trip, Upstream::Heartbeat));
        }
        if self.time.subsec_millis() == 0 {
            self.queue.handle_elapsed(Duration::from_secs(1));
        }
        while let Some((_, sent)) = self.upstream.pop_front_if(|(arrives, _)| *arrives <= self.time) {
            match sent {
                Upstream::Heartbeat => frame::append(self.queue.urgent_tail(&mut self.pool), OpCode::Text, ANSWER),
                Upstream::Pong(payload) => self.queue.note_pong(&payload),
            }
        }
        if self.queue.release(self.began + self.time, &mut self.pool) || !self.queue.is_paced() {
            self.confirmed_at = self.time;
        }
        let silence = self.time - self.confirmed_at;
        assert!(self.queue.len() == 0 || silence < Duration::from_secs(10) + self.queue.transit_time(), "stalled");

        while let Some((head_len, len)) = frame::lengths(self.queue.outbox.waiting()) {
            self.buffered.push_back(self.queue.outbox.waiting()[..head_len + len as usize].to_vec());
            self.queue.outbox.advance(head_len + len as usize, &mut self.pool);
        }
        self.allowance += self.kbit * STEP.as_millis() as usize / 8;
        while let Some(frame) = self.buffered.pop_front_if(|frame| frame.len() <= self.allowance) {
            self.allowance -= frame.len();
            self.receive(frame[0], &frame[frame::lengths(&frame).unwrap().0..]);
        }
        if self.buffered.is_empty() {
            self.allowance = self.allowance.min(self.saved_allowance);
        }
        self.longest_wait = self.longest_wait.max(self.time - self.answered_at);
    }

    fn receive(&mut self, first_byte: u8, payload: &[u8]) {
        if first_byte == PING {
            self.pings += 1;
            let pong = (self.time + self.round_trip, Upstream::Pong(payload.into()));
            return self.upstream.extend(self.answers_pings.then_some(pong));
        }
        assert_eq!(first_byte & 0x0f, u8::from(self.message.is_empty()), "a text frame, then its continuations");
        self.message.extend_from_slice(payload);
        if first_byte & 0x80 == 0 {
            self.fragments += 1;
        } else if self.message == ANSWER {
            (self.answered_at, self.message) = (self.time, Vec::new());
        } else {
            assert_eq!(mem::take(&mut self.message)[..8], self.received.to_be_bytes());
            self.received += 1;
        }
    }
}

#[test]
fn a_slow_phone_is_answered_and_gets_its_link() {
    for kbit in [64, 100, 256, 400, 1000] {
        for round_trip in [0, 100, 300, 600] {
            for size in [200, 4000, 30_000, 58_000, 200_000, 1 << 20] {
                let mut link = Link::new(kbit, round_trip);
                let share = link.stream(size, 75);
                let one_message = Duration::from_millis((size * 8 / kbit) as u64);
                let (case, wait) = (format!("{kbit} kbit/s, {round_trip} ms, {size} B"), link.longest_wait);
                assert!(wait < Duration::from_secs(9) + one_message && share > 0.75, "{case}: {wait:?}, {share}");
                assert_eq!(link.fragments > 0, size > WHOLE_MESSAGE_BYTES, "{case}");
            }
        }
    }
}

#[test]
fn a_fast_link_with_a_long_round_trip_is_full_within_half_a_second() {
    for size in [4000, 58_000, 1 << 20] {
        let mut link = Link::new(50_000, 100);
        let (start, later) = (link.stream(size, 1), link.stream(size, 5));
        assert!(start > 0.5 && later > 0.96, "{size} B: {start}, {later}");
    }
}

#[test]
fn the_window_follows_a_link_that_turns_slow_and_fast_again() {
    let mut link = Link::new(2000, 40);
    for kbit in [2000, 128, 5000] {
        link.kbit = kbit;
        assert!(link.stream(4000, 20) > 0.9, "{kbit} kbit/s");
    }
    assert!(link.longest_wait < Duration::from_secs(10), "{:?}", link.longest_wait);
}

#[test]
fn a_throttled_links_first_fast_bytes_do_not_open_the_window() {
    let mut link = Link::new(64, 20);
    (link.allowance, link.saved_allowance) = (16_000, 16_000);
    link.stream(4000, 30);
    assert!(link.longest_wait < Duration::from_secs(10), "{:?}", link.longest_wait);
}

#[test]
fn a_client_that_answers_no_ping_waits_once_and_gets_no_fragment() {
    let mut link = Link::new(50_000, 0);
    link.answers_pings = false;
    assert_eq!(link.stream(200_000, 1), 0.0);
    link.wait(FIRST_PONG_TIMEOUT + Duration::from_secs(10));
    assert_eq!(link.received, link.sent);
    link.push(200_000);
    link.wait(Duration::from_millis(50));
    assert_eq!((link.received, link.fragments), (link.sent, 0));
}

#[test]
fn typing_needs_no_ping_before_or_after_a_burst() {
    let mut link = Link::new(1000, 50);
    let pings_while_typing = |link: &mut Link, seconds| {
        let before = link.pings;
        for _ in 0..seconds * 10 {
            link.push(200);
            link.wait(Duration::from_millis(100));
        }
        link.pings - before
    };
    assert_eq!(pings_while_typing(&mut link, 60), 0);
    link.stream(4000, 1);
    pings_while_typing(&mut link, 15);
    assert_eq!(pings_while_typing(&mut link, 60), 0);
    assert!(link.queue.burst.is_none() && link.queue.held_bytes() == 0);
}

#[test]
fn a_pong_for_no_ping_confirms_nothing_and_hides_nothing() {
    let mut link = Link::new(1000, 50);
    link.push(58_000);
    for payload in [&[][..], &[0; 8], &[0xff; 8], &9_u64.to_be_bytes(), &[8; 125]] {
        link.queue.note_pong(payload);
        assert!(!link.queue.release(link.began, &mut link.pool));
    }
    assert!(link.queue.awaits_first_pong() && link.queue.outbox.waiting().len() < 58_000);

    link.queue.note_pong(&8_u64.to_be_bytes());
    link.queue.note_pong(&[0xff; 8]);
    assert!(link.queue.release(link.began, &mut link.pool));
}

#[test]
fn closing_in_the_middle_of_a_message_releases_all_in_order() {
    let mut link = Link::new(256, 50);
    link.stream(300_000, 5);
    assert!(link.queue.burst.as_ref().is_some_and(|burst| burst.rest_of_message > 0 && !burst.urgent.is_empty()));
    link.queue.release_all(&mut link.pool);
    link.kbit = 50_000;
    link.wait(Duration::from_millis(500));
    assert!(link.received == link.sent && link.answered_at > Duration::ZERO);
}

#[test]
fn a_reader_whose_fast_link_turns_very_slow_does_not_seem_stalled() {
    for size in [4000, 58_000] {
        let mut link = Link::new(50_000, 20);
        link.stream(size, 3);
        link.kbit = 64;
        assert!(link.stream(size, 120) > 0.75);
    }
}

#[test]
fn a_short_pause_keeps_the_window_and_a_trickle_does_not() {
    let mut link = Link::new(50_000, 100);
    for burst in 0..8 {
        (0..18).for_each(|_| link.push(58_000));
        link.wait(Duration::from_millis(200));
        assert!(burst == 0 || link.received == link.sent, "burst {burst}");
        link.wait(Duration::from_millis(500));
    }
    for _ in 0..20 {
        link.push(4000);
        link.wait(Duration::from_millis(500));
    }
    link.kbit = 64;
    link.stream(4000, 30);
    assert!(link.longest_wait < Duration::from_secs(10), "{:?}", link.longest_wait);
}
