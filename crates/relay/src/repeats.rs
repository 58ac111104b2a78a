//! Counts the events that a client can cause in a loop. The first is logged at once, and its repeats as one line a minute.

use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::time::{Duration, Instant};
use tofu_relay_store::history::AuditEvent;

const WINDOW: Duration = Duration::from_secs(60);
/// Beyond this many different events, a new one is logged each time.
const MOST_EVENTS: usize = 4096;

/// Of one kind in one room, within a window. No person reconnects so often.
const MOST_BEFORE_FLOOD: u16 = 300;
/// Rooms share counters, so that the table has one size. Together they allow five million events in a window.
const FLOOD_COUNTERS: usize = 1 << 14;

/// Tells a loop from the events of a room that are each worth a line.
#[derive(Default)]
pub struct Floods {
    hasher: RandomState,
    /// When the window began, and the counts since.
    window: Mutex<Option<(Instant, Vec<u16>)>>,
}

impl Floods {
    pub fn is_flood(&self, event: &AuditEvent) -> bool {
        let (mut window, place) = (self.window.lock(), self.hasher.hash_one((&event.room_id, &event.event)) as usize);
        window.take_if(|(began, _)| began.elapsed() > WINDOW);
        let count =
            &mut window.get_or_insert_with(|| (Instant::now(), vec![0; FLOOD_COUNTERS])).1[place % FLOOD_COUNTERS];
        *count = count.saturating_add(1);
        *count > MOST_BEFORE_FLOOD
    }
}

#[derive(Default)]
pub struct Repeats(Mutex<HashMap<AuditEvent, Count>>);

struct Count {
    logged_at: Instant,
    unlogged: u32,
}

impl Repeats {
    /// Returns whether the event is to be logged now. Another key does not make it a new one, since keys cost nothing.
    pub fn count(&self, event: &AuditEvent) -> bool {
        let (event, mut counts) = (AuditEvent { fingerprint: None, ..event.clone() }, self.0.lock());
        if let Some(count) = counts.get_mut(&event) {
            count.unlogged = count.unlogged.saturating_add(1);
            return false;
        }
        if counts.len() < MOST_EVENTS {
            counts.insert(event, Count { logged_at: Instant::now(), unlogged: 0 });
        }
        true
    }

    /// The refusals of the last minute or two that name an account: one for each reason and account, in that order.
    pub fn refusals(&self) -> Vec<AuditEvent> {
        let counts = self.0.lock();
        let distinct: BTreeMap<_, _> = counts
            .keys()
            .filter(|it| it.event == "refusal")
            .filter_map(|it| Some(((it.reason.as_ref()?, it.account?), it)))
            .collect();
        distinct.into_values().cloned().collect()
    }

    /// Every count, due or not.
    pub fn take_all(&self) -> Vec<AuditEvent> {
        self.take_due(Instant::now() + WINDOW)
    }

    /// The events with their `repeats`. It forgets those that a whole window has not repeated.
    pub fn take_due(&self, now: Instant) -> Vec<AuditEvent> {
        let mut due = Vec::new();
        self.0.lock().retain(|event, count| {
            if now < count.logged_at + WINDOW {
                return true;
            }
            let repeats = mem::take(&mut count.unlogged);
            count.logged_at = now;
            due.extend((repeats > 0).then(|| AuditEvent { repeats: Some(repeats), ..event.clone() }));
            repeats > 0
        });
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(number: usize, repeats: Option<u32>) -> AuditEvent {
        AuditEvent { reason: Some(number.to_string().into()), repeats, ..AuditEvent::new("refusal") }
    }

    #[test]
    fn repeats_are_due_once_a_minute_and_forgotten_after_a_quiet_one() {
        let repeats = Repeats::default();
        assert_eq!([0, 0, 1, 0].map(|number| repeats.count(&event(number, None))), [true, false, true, false]);
        let now = Instant::now();
        assert!(repeats.take_due(now).is_empty());
        assert_eq!(repeats.take_due(now + WINDOW), [event(0, Some(2))]);
        assert!(!repeats.count(&event(0, None)));
        assert_eq!(repeats.take_due(now + 2 * WINDOW), [event(0, Some(1))]);
        assert!(repeats.take_due(now + 3 * WINDOW).is_empty() && repeats.0.lock().is_empty());
    }

    #[test]
    fn only_hundreds_of_one_rooms_visits_are_a_flood() {
        let (floods, joined) = (Floods::default(), AuditEvent::new("joined").in_room(&"R".parse().unwrap()));
        assert_eq!((0..1000).position(|_| floods.is_flood(&joined)), Some(300));
    }

    #[test]
    fn a_full_table_keeps_its_events_and_takes_no_more() {
        let repeats = Repeats::default();
        (0..=MOST_EVENTS).for_each(|number| assert!(repeats.count(&event(number, None))));
        assert_eq!([0, MOST_EVENTS].map(|number| repeats.count(&event(number, None))), [false, true]);
    }
}
