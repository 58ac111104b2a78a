//! Limits the calls in flight that no client waits for. The rest wait as rooms, and are derived when their turn comes.

use crate::{RoomKey, Urgency};
use std::collections::VecDeque;
use std::mem;

/// In the order in which they are served. Urgent calls do not count, or one account's could hold these up.
const LIMITS: [(Urgency, usize); 2] = [(Urgency::Paced, 32), (Urgency::Background, 16)];

#[derive(Default)]
pub(super) struct Pacers {
    waiting: [VecDeque<RoomKey>; LIMITS.len()],
    in_flight: [usize; LIMITS.len()],
    /// A call failed in this tick. Paced calls wait for the next, so that an outage is not met with a storm.
    store_is_failing: bool,
}

/// What the pacers know of one room.
#[derive(Default)]
pub(super) struct Pace {
    is_waiting: [bool; LIMITS.len()],
    in_flight: Option<Urgency>,
}

fn pacer_for(urgency: Urgency) -> Option<usize> {
    LIMITS.iter().position(|(paced, _)| *paced == urgency)
}

impl Pace {
    pub fn is_waiting(&self, urgency: Urgency) -> bool {
        pacer_for(urgency).is_some_and(|at| self.is_waiting[at])
    }

    pub fn leave_queue(&mut self, urgency: Urgency) {
        pacer_for(urgency).into_iter().for_each(|at| self.is_waiting[at] = false);
    }
}

impl Pacers {
    /// Whether the room's call may start. If not, the room keeps the place that it has in the queue, or joins its end.
    pub fn admit(&mut self, room: RoomKey, pace: &mut Pace, urgency: Urgency) -> bool {
        let Some(at) = pacer_for(urgency) else { return true };
        let may_start = self.may_start(at);
        if may_start {
            self.in_flight[at] += 1;
            pace.in_flight = Some(urgency);
        } else if !mem::replace(&mut pace.is_waiting[at], true) {
            self.waiting[at].push_back(room);
        }
        may_start
    }

    pub fn finish(&mut self, pace: &mut Pace, has_failed: bool) {
        pace.in_flight.take().and_then(pacer_for).into_iter().for_each(|at| self.in_flight[at] -= 1);
        self.store_is_failing |= has_failed;
    }

    pub fn next_waiting(&mut self) -> Option<(RoomKey, Urgency)> {
        let at = (0..LIMITS.len()).find(|at| self.may_start(*at) && !self.waiting[*at].is_empty())?;
        Some((self.waiting[at].pop_front()?, LIMITS[at].0))
    }

    pub fn needs_tick(&self) -> bool {
        self.store_is_failing || self.waiting.iter().any(|rooms| !rooms.is_empty())
    }

    pub fn tick(&mut self) {
        self.store_is_failing = false;
    }

    pub fn has_background_work(&self) -> bool {
        pacer_for(Urgency::Background).is_some_and(|at| self.in_flight[at] + self.waiting[at].len() > 0)
    }

    fn may_start(&self, at: usize) -> bool {
        !self.store_is_failing && self.in_flight[at] < LIMITS[at].1
    }
}
