//! One end of a pair whose seats are on two nodes. Over pub/sub, which may lose anything, it carries a stream of
//! WebSocket frames each way: numbered by byte, acknowledged, resent, and no faster than the far socket reads.

use super::envelope::Control;
use crate::frame;
use std::mem;
use std::time::{Duration, Instant};

/// A sender is not read while this much waits for its peer.
pub const WINDOW_BYTES: usize = 512 << 10;
/// A link's timeout. The path between two nodes may be down for 30 s, and the rest is time to reconnect and resend.
pub const PATH_PATIENCE: Duration = Duration::from_secs(33);
/// How long to wait for progress before asking the far end where it stands.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// Probes without any answer, after which the room is reread: its seats may have changed unnoticed.
const PROBES_BEFORE_REREAD: u32 = 4;
const PROBES_BETWEEN_REREADS: u32 = 20;
const LARGEST_SEGMENT_BYTES: usize = 256 << 10;
const WINDOW: u64 = WINDOW_BYTES as u64;

#[derive(Debug, PartialEq, Eq)]
pub enum Health {
    Fine,
    Suspect,
    Broken,
}

#[derive(Debug)]
pub struct Link {
    sending: Sending,
    receiving: Receiving,
    /// A segment must go out, even with no data.
    due: bool,
    probing: bool,
}

#[derive(Debug)]
struct Sending {
    /// The stream from `start` on. The part before `acknowledged` is only waiting to be cut off.
    buffer: Vec<u8>,
    start: u64,
    acknowledged: u64,
    sent: u64,
    limit: u64,
    round: u32,
    /// Since when data has waited without a word from the far end.
    silent_since: Instant,
    next_probe: Instant,
    unanswered_probes: u32,
}

#[derive(Debug)]
struct Receiving {
    received: u64,
    /// What the far end was last told.
    told_received: u64,
    told_limit: u64,
    /// The beginning of a frame. A socket gets only whole ones, since other messages go in between.
    partial: Vec<u8>,
    gap_in_round: Option<u32>,
}

impl Link {
    pub fn new(now: Instant) -> Self {
        Self {
            sending: Sending {
                buffer: Vec::new(),
                start: 0,
                acknowledged: 0,
                sent: 0,
                limit: WINDOW,
                round: 0,
                silent_since: now,
                next_probe: now,
                unanswered_probes: 0,
            },
            receiving: Receiving {
                received: 0,
                told_received: 0,
                told_limit: WINDOW,
                partial: Vec::new(),
                gap_in_round: None,
            },
            due: false,
            probing: false,
        }
    }

    #[inline]
    pub fn push(&mut self, text: &[u8], now: Instant) {
        if self.is_drained() {
            self.sending.silent_since = now;
            self.sending.next_probe = now + PROBE_INTERVAL;
        }
        frame::append(&mut self.sending.buffer, fastwebsockets::OpCode::Text, text);
    }

    /// The next segment, with at most `allowance` bytes of data. `backlog` is what waits for this end's socket.
    pub fn next_segment(&mut self, allowance: usize, backlog: usize, hurry: bool) -> Option<(Control, &[u8])> {
        let len = self.sendable().min(allowance).min(LARGEST_SEGMENT_BYTES);
        let Self { sending, receiving, .. } = self;
        let limit = receiving.told_limit.max(receiving.received + WINDOW.saturating_sub(backlog as u64));
        if !mem::take(&mut self.due) && len == 0 && limit - receiving.told_limit < WINDOW / 4 {
            return None;
        }
        let offset = sending.sent;
        sending.sent += len as u64;
        (receiving.told_received, receiving.told_limit) = (receiving.received, limit);
        let control = Control {
            offset,
            round: sending.round,
            urgent: mem::take(&mut self.probing) || (hurry && len > 0),
            received: receiving.received,
            limit,
            gap_in_round: receiving.gap_in_round.take(),
        };
        Some((control, &sending.buffer[(offset - sending.start) as usize..][..len]))
    }

    /// Takes a segment from the far end, and passes on the frames that it completes. Returns whether it made this
    /// end go back to resend.
    pub fn receive(&mut self, control: Control, data: &[u8], now: Instant, deliver: impl FnMut(&[u8])) -> bool {
        self.due |= control.urgent;
        match self.receiving.received.checked_sub(control.offset) {
            None => self.report_gap(control.round),
            Some(seen) => self.receiving.accept(data.get(seen as usize..).unwrap_or_default(), deliver),
        }
        self.sending.hear(control, now)
    }

    /// Asks the far end to resend all that it sent in `round` and this end lacks.
    pub fn report_gap(&mut self, round: u32) {
        self.receiving.gap_in_round = self.receiving.gap_in_round.max(Some(round));
        self.due = true;
    }

    /// Asks the far end where it stands. Silence alone never causes a resend: copies would only pile up in Redis
    /// behind a node that is slow. But the probe carries our offset, so the far end sees any gap and reports it.
    pub fn probe(&mut self) {
        if !self.is_drained() {
            (self.due, self.probing) = (true, true);
        }
    }

    pub fn tick(&mut self, now: Instant) -> Health {
        // An acknowledgement waits for one tick, in the hope of riding on data.
        self.due |= self.receiving.received > self.receiving.told_received;
        if self.is_drained() {
            self.sending.buffer = Vec::new();
        } else if now >= self.sending.silent_since + PATH_PATIENCE {
            return Health::Broken;
        } else if now >= self.sending.next_probe {
            self.probe();
            self.sending.next_probe = now + PROBE_INTERVAL;
            self.sending.unanswered_probes += 1;
            if self.sending.unanswered_probes % PROBES_BETWEEN_REREADS == PROBES_BEFORE_REREAD {
                return Health::Suspect;
            }
        }
        Health::Fine
    }

    pub fn needs_tick(&self) -> bool {
        self.held_bytes() > 0 || self.receiving.received > self.receiving.told_received
    }

    /// Bytes that the far end has room for, and that have not been sent.
    #[inline]
    pub fn sendable(&self) -> usize {
        self.sending.end().min(self.sending.limit).saturating_sub(self.sending.sent) as usize
    }

    #[inline]
    pub fn in_flight(&self) -> usize {
        (self.sending.sent - self.sending.acknowledged) as usize
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.sending.end() - self.sending.acknowledged >= WINDOW
    }

    /// All that was pushed has reached the far node.
    #[inline]
    pub fn is_drained(&self) -> bool {
        self.sending.acknowledged == self.sending.end()
    }

    pub fn held_bytes(&self) -> usize {
        self.sending.buffer.capacity() + self.receiving.partial.capacity()
    }
}

impl Sending {
    #[inline]
    fn end(&self) -> u64 {
        self.start + self.buffer.len() as u64
    }

    fn hear(&mut self, control: Control, now: Instant) -> bool {
        (self.silent_since, self.unanswered_probes) = (now, 0);
        self.limit = self.limit.max(control.limit);
        if control.received > self.acknowledged && control.received <= self.end() {
            self.acknowledged = control.received;
            self.sent = self.sent.max(self.acknowledged);
            self.next_probe = now + PROBE_INTERVAL;
            let done = (self.acknowledged - self.start) as usize;
            if done > self.buffer.len() / 2 {
                self.buffer.drain(..done);
                self.start = self.acknowledged;
            }
        }
        // Every segment behind a gap reports it. Going back once for each round is enough.
        let goes_back = control.gap_in_round == Some(self.round) && self.sent > self.acknowledged;
        if goes_back {
            self.sent = self.acknowledged;
            self.round = self.round.wrapping_add(1);
        }
        goes_back
    }
}

impl Receiving {
    fn accept(&mut self, data: &[u8], mut deliver: impl FnMut(&[u8])) {
        self.received += data.len() as u64;
        let joined;
        let data = if self.partial.is_empty() {
            data
        } else {
            self.partial.extend_from_slice(data);
            if frame::whole_frames_len(&self.partial) == 0 {
                return;
            }
            joined = mem::take(&mut self.partial);
            &joined
        };
        let (whole, rest) = data.split_at(frame::whole_frames_len(data));
        if !whole.is_empty() {
            deliver(whole);
        }
        self.partial.extend_from_slice(rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Sent = (Control, Vec<u8>);

    fn take(link: &mut Link, allowance: usize, backlog: usize) -> Option<Sent> {
        link.next_segment(allowance, backlog, false).map(|(control, data)| (control, data.to_vec()))
    }

    /// Returns the frames that come out.
    fn give(link: &mut Link, (control, data): &Sent, now: Instant) -> Vec<u8> {
        let mut delivered = Vec::new();
        link.receive(*control, data, now, |frames| delivered.extend(frames));
        delivered
    }

    fn ends() -> (Link, Link, Instant) {
        let now = Instant::now();
        (Link::new(now), Link::new(now), now)
    }

    #[test]
    fn only_whole_frames_come_out_and_each_only_once() {
        let (mut near, mut far, now) = ends();
        near.push(b"hello", now);
        let [head, tail] = [3, 100].map(|allowance| take(&mut near, allowance, 0).unwrap());
        assert_eq!(give(&mut far, &head, now), b"");
        assert_eq!(give(&mut far, &tail, now), b"\x81\x05hello");
        assert_eq!([&head, &tail].map(|copy| give(&mut far, copy, now)), [b"", b""]);
    }

    #[test]
    fn a_gap_causes_one_resend_however_often_it_is_reported() {
        let (mut near, mut far, now) = ends();
        let [_lost, behind_the_gap] = [b"a", b"b"].map(|text| {
            near.push(text, now);
            take(&mut near, 100, 0).unwrap()
        });
        assert_eq!(give(&mut far, &behind_the_gap, now), b"");
        let report = take(&mut far, 0, 0).unwrap();
        give(&mut near, &report, now);
        assert_eq!(give(&mut far, &take(&mut near, 100, 0).unwrap(), now), b"\x81\x01a\x81\x01b");
        give(&mut near, &report, now);
        assert_eq!(take(&mut near, 100, 0), None);
    }

    #[test]
    fn silence_causes_probes_without_data_and_then_breaks_the_link() {
        let (mut near, _, now) = ends();
        near.push(b"lost", now);
        take(&mut near, 100, 0);
        for probes in 1..=PROBES_BEFORE_REREAD {
            assert_eq!(near.tick(now + probes * PROBE_INTERVAL) == Health::Suspect, probes == PROBES_BEFORE_REREAD);
            assert!(take(&mut near, 100, 0).is_some_and(|(control, data)| control.urgent && data.is_empty()));
        }
        assert_eq!(near.tick(now + PATH_PATIENCE), Health::Broken);
    }

    #[test]
    fn a_sender_stays_within_the_window_until_the_far_socket_reads() {
        let (mut near, mut far, now) = ends();
        near.push(&vec![b'x'; 2 * WINDOW_BYTES], now);
        while let Some(segment) = take(&mut near, usize::MAX, 0) {
            give(&mut far, &segment, now);
        }
        assert_eq!(near.in_flight(), WINDOW_BYTES);

        far.tick(now);
        give(&mut near, &take(&mut far, 0, WINDOW_BYTES).unwrap(), now);
        assert_eq!((near.in_flight(), near.sendable(), near.is_full()), (0, 0, true));
        give(&mut near, &take(&mut far, 0, 0).unwrap(), now);
        assert_eq!(near.sendable(), WINDOW_BYTES);
    }

    #[test]
    fn an_acknowledged_link_holds_no_memory_and_needs_no_timer() {
        let (mut near, mut far, now) = ends();
        near.push(b"hello", now);
        give(&mut far, &take(&mut near, 100, 0).unwrap(), now);
        assert_eq!(take(&mut far, 0, 0), None, "an acknowledgement waits for a tick");
        far.tick(now);
        give(&mut near, &take(&mut far, 0, 0).unwrap(), now);
        near.tick(now);
        assert!(near.is_drained() && !near.needs_tick() && !far.needs_tick());
    }
}
