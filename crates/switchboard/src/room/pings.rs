//! Pings that show how far a Mac has read, and that it is still there.

use super::Room;
use crate::Outside;
use std::time::{Duration, Instant};
use tofu_relay_store::SocketId;

/// A Mac stops its output a little after it has read `peer_disconnected`. Until then it would encrypt it to any phone.
const TIME_TO_STOP: Duration = Duration::from_millis(300);
/// How long to wait in place of that, once all has been written, for a Mac that does not answer.
const TIME_WITHOUT_PONG: Duration = Duration::from_secs(2);
/// Barriers share one ping, unless it has gone unanswered for this long.
const PING_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// While a standby is parked, the seat's holder is pinged after this much silence, and has that long to end it.
const PING_AFTER_SILENCE: Duration = Duration::from_secs(2);
const TIME_TO_ANSWER: Duration = Duration::from_secs(3);

/// A ping's tag is the microseconds since the first, so a pong says up to what time the Mac has read.
pub(super) struct Pings {
    first_at: Instant,
    sent: u64,
    answered: u64,
    output_stop: Option<OutputStop>,
    /// How long a watched holder had been silent when it was pinged.
    pinged_in_silence: Option<Duration>,
    is_silent: bool,
}

/// The wait between `peer_disconnected` and the next `peer_joined`.
struct OutputStop {
    /// The ping behind `peer_disconnected`, until it is answered.
    ping: Option<u64>,
    until: Instant,
}

impl Pings {
    fn send(&mut self, socket: SocketId, out: &mut impl Outside) -> u64 {
        self.sent = self.tag_at(out.now()).max(self.sent + 1);
        out.ping(socket, self.sent);
        self.sent
    }

    fn tag_at(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.first_at).as_micros() as u64 + 1
    }

    pub fn is_stopping_output(&self) -> bool {
        self.output_stop.is_some()
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent
    }
}

impl Room {
    fn pings(&mut self, at: usize, now: Instant) -> &mut Pings {
        self.members[at].pings.get_or_insert_with(|| {
            let (output_stop, pinged_in_silence) = (None, None);
            Box::new(Pings { first_at: now, sent: 0, answered: 0, output_stop, pinged_in_silence, is_silent: false })
        })
    }

    pub fn hear_pong(&mut self, socket: SocketId, tag: u64, now: Instant) {
        let pings = self.position(socket).and_then(|at| self.members[at].pings.as_mut());
        let Some(pings) = pings.filter(|pings| tag <= pings.sent) else { return };
        pings.answered = pings.answered.max(tag);
        if let Some(stop) = &mut pings.output_stop
            && stop.ping.take_if(|ping| *ping <= tag).is_some()
        {
            stop.until = now + TIME_TO_STOP;
        }
    }

    /// The Mac has just been sent `peer_disconnected`.
    pub(super) fn await_output_stop(&mut self, at: usize, out: &mut impl Outside) {
        let (socket, now) = (self.members[at].socket, out.now());
        let pings = self.pings(at, now);
        let ping = Some(pings.send(socket, out));
        pings.output_stop = Some(OutputStop { ping, until: now + TIME_WITHOUT_PONG });
    }

    pub(super) fn tick_output_stop(&mut self, at: usize, out: &impl Outside) {
        let (socket, now) = (self.members[at].socket, out.now());
        let Some(pings) = &mut self.members[at].pings else { return };
        if let Some(stop) = pings.output_stop.as_mut().filter(|stop| stop.ping.is_some() && out.backlog(socket) > 0) {
            stop.until = now + TIME_WITHOUT_PONG;
        }
        pings.output_stop.take_if(|stop| stop.until <= now);
    }

    /// Whether the Mac has answered a ping that went out in the last `span`. If not, it is sent one.
    pub(super) fn has_answered_within(&mut self, at: usize, span: Duration, out: &mut impl Outside) -> bool {
        let (socket, now) = (self.members[at].socket, out.now());
        let pings = self.pings(at, now);
        let ago = |span: Duration| pings.tag_at(now).saturating_sub(span.as_micros() as u64).max(1);
        let has_answered = pings.answered >= ago(span);
        if !has_answered && (pings.answered == pings.sent || pings.sent < ago(PING_AGAIN_AFTER)) {
            pings.send(socket, out);
        }
        has_answered
    }

    /// Finds out whether the seat's holder is still there. Any byte from it will do, since its pong may be behind output.
    pub(super) fn watch_holder(&mut self, at: usize, out: &mut impl Outside) {
        let (socket, now) = (self.members[at].socket, out.now());
        let (pings, silence) = (self.pings(at, now), out.silence(socket));
        pings.pinged_in_silence.take_if(|before| silence < *before);
        if silence >= PING_AFTER_SILENCE && pings.pinged_in_silence.is_none() {
            pings.pinged_in_silence = Some(silence);
            pings.send(socket, out);
        }
        pings.is_silent = pings.pinged_in_silence.is_some_and(|before| silence >= before + TIME_TO_ANSWER);
    }

    pub(super) fn stop_watching(&mut self, at: usize) {
        if let Some(pings) = &mut self.members[at].pings {
            (pings.pinged_in_silence, pings.is_silent) = (None, false);
        }
    }
}
