//! Limits how much work is under way, and lets the party with the least under way go next.

use super::Party;
use parking_lot::Mutex;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::iter;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;

pub const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// An emptied table gives its memory back, down to this.
const KEPT_PARTIES: usize = 64;

#[derive(Clone)]
pub struct FairQueue(Arc<Mutex<State>>);

/// One kind of work. A free place goes to the lane whose running work weighs least.
#[derive(Clone, Copy)]
pub struct LaneRules {
    /// While the lane has this much running, only a party that has none may start more.
    pub usual_limit: usize,
    /// What each piece of its work weighs.
    pub weight: usize,
}

struct State {
    limit: usize,
    running: usize,
    lanes: Vec<Lane>,
}

struct Lane {
    rules: LaneRules,
    running: usize,
    parties: HashMap<Party, Share>,
    /// The parties that wait, by how much they have running and then by ticket.
    order: BTreeSet<(usize, u64, Party)>,
    tickets: u64,
}

#[derive(Default)]
struct Share {
    running: usize,
    waiting: VecDeque<oneshot::Sender<Permit>>,
    /// Drawn anew after each permit, so that equal parties alternate.
    ticket: u64,
}

/// One piece of work under way. Dropping it lets the next begin.
#[must_use]
pub struct Permit {
    queue: FairQueue,
    lane: usize,
    party: Party,
}

impl FairQueue {
    /// Work waits while `usual_limit` pieces are running. A party that has none running waits only at `limit`.
    pub fn new(usual_limit: usize, limit: usize) -> Self {
        Self::with_lanes([LaneRules { usual_limit, weight: 1 }], limit)
    }

    /// All lanes together run at most `limit` pieces.
    pub(super) fn with_lanes(lanes: impl IntoIterator<Item = LaneRules>, limit: usize) -> Self {
        let lane = |rules| Lane { rules, running: 0, parties: HashMap::new(), order: BTreeSet::new(), tickets: 0 };
        Self(Arc::new(Mutex::new(State { limit, running: 0, lanes: lanes.into_iter().map(lane).collect() })))
    }

    /// `None` if the permit does not come in time.
    pub async fn acquire(&self, party: Party) -> Option<Permit> {
        self.acquire_in(0, party, || LONGEST_WAIT).await
    }

    pub(super) async fn acquire_in(
        &self,
        lane: usize,
        party: Party,
        patience: impl Fn() -> Duration,
    ) -> Option<Permit> {
        let granted = {
            let State { limit, running, lanes } = &mut *self.0.lock();
            let own = &mut lanes[lane];
            if running < limit && own.may_start(own.parties.get(&party).map_or(0, |share| share.running)) {
                (*running, own.running) = (*running + 1, own.running + 1);
                own.change(party, |share| share.running += 1);
                return Some(Permit { queue: self.clone(), lane, party });
            }
            let (sender, granted) = oneshot::channel();
            own.change(party, |share| share.waiting.push_back(sender));
            granted
        };
        tokio::time::timeout(patience(), granted).await.ok()?.ok()
    }

    /// Waits for a permit at work that never awaits. Without the yield, no two tasks would ever be seen to want one.
    pub async fn acquire_for_cpu(&self, party: Party) -> Option<Permit> {
        let permit = self.acquire(party).await?;
        tokio::task::yield_now().await;
        Some(permit)
    }

    pub(super) fn running(&self) -> usize {
        self.0.lock().running
    }

    /// A higher limit lets work start when the next permit is dropped.
    pub(super) fn set_limit(&self, limit: usize) {
        self.0.lock().limit = limit;
    }
}

impl State {
    /// Counts the next waiter as running, if one may start.
    fn next(&mut self) -> Option<(usize, Party, oneshot::Sender<Permit>)> {
        while self.running < self.limit {
            let candidates = self.lanes.iter().enumerate().filter_map(|(at, lane)| Some((at, lane, lane.first()?)));
            let (at, _, party) = candidates.min_by_key(|(_, lane, _)| lane.running * lane.rules.weight)?;
            let waiter = self.lanes[at].change(party, |share| {
                // Those that have given up do not use up their party's turn.
                let waiter = iter::from_fn(|| share.waiting.pop_front()).find(|waiter| !waiter.is_closed());
                share.running += usize::from(waiter.is_some());
                waiter
            });
            if let Some(waiter) = waiter {
                self.running += 1;
                self.lanes[at].running += 1;
                return Some((at, party, waiter));
            }
        }
        None
    }
}

impl Lane {
    fn may_start(&self, own_running: usize) -> bool {
        own_running == 0 || self.running < self.rules.usual_limit
    }

    fn first(&self) -> Option<Party> {
        self.order.first().filter(|(running, ..)| self.may_start(*running)).map(|(.., party)| *party)
    }

    fn change<T>(&mut self, party: Party, change: impl FnOnce(&mut Share) -> T) -> T {
        let share = self.parties.entry(party).or_default();
        let waiting_before = share.waiting.len();
        self.order.remove(&(share.running, share.ticket, party));
        let outcome = change(share);
        if waiting_before == 0 || share.waiting.len() < waiting_before {
            self.tickets += 1;
            share.ticket = self.tickets;
        }
        if !share.waiting.is_empty() {
            self.order.insert((share.running, share.ticket, party));
        } else if share.running == 0 {
            self.parties.remove(&party);
        }
        outcome
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.queue.0.lock();
        state.running -= 1;
        let lane = &mut state.lanes[self.lane];
        lane.running -= 1;
        lane.change(self.party, |share| share.running -= 1);
        if lane.parties.is_empty() {
            lane.parties.shrink_to(KEPT_PARTIES);
        }
        let next = Vec::from_iter(iter::from_fn(|| state.next()));
        drop(state);
        for (lane, party, waiter) in next {
            // A waiter that has just given up drops the permit, which passes it on.
            let _ = waiter.send(Permit { queue: self.queue.clone(), lane, party });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::party;
    use super::*;
    use futures_util::FutureExt;

    fn at_once(queue: &FairQueue, number: u8) -> Option<Permit> {
        queue.acquire(party(number)).now_or_never().flatten()
    }

    #[tokio::test]
    async fn one_party_may_fill_the_queue_and_another_still_starts_at_once() {
        let queue = FairQueue::new(2, 3);
        let running = [1, 1, 1, 2, 3].map(|number| at_once(&queue, number));
        assert_eq!(running.each_ref().map(Option::is_some), [true, true, false, true, false]);
        drop(running);
        assert!(queue.0.lock().lanes[0].parties.is_empty(), "those that gave up are forgotten");
    }

    #[tokio::test]
    async fn waiting_parties_alternate_however_much_each_has_queued() {
        let (queue, served) = (FairQueue::new(1, 1), Mutex::new(Vec::new()));
        let first = at_once(&queue, 1);
        let work = async |number| {
            let _permit = queue.acquire(party(number)).await.unwrap();
            served.lock().push(number);
        };
        tokio::join!(biased; work(1), work(1), work(1), work(2), work(2), work(3), async { drop(first) });
        assert_eq!(*served.lock(), [1, 2, 3, 1, 2, 1]);
    }

    #[tokio::test]
    async fn waiters_that_gave_up_do_not_cost_their_party_its_turn() {
        let queue = FairQueue::new(1, 1);
        let first = at_once(&queue, 9);
        assert!((0..3).all(|_| at_once(&queue, 1).is_none()));
        let mut waiting = [1, 2].map(|number| Box::pin(queue.acquire(party(number))));
        assert!(waiting.iter_mut().all(|work| work.now_or_never().is_none()));
        drop(first);
        assert!(waiting[0].as_mut().now_or_never().is_some());
    }

    #[tokio::test]
    async fn a_lighter_lane_gets_more_places_and_a_heavier_one_still_gets_its_first() {
        let queue = FairQueue::with_lanes([1, 4].map(|weight| LaneRules { usual_limit: 9, weight }), 1);
        let first = at_once(&queue, 9);
        let work = |lane| queue.acquire_in(lane, party(1), || LONGEST_WAIT);
        let mut waiting = Vec::from_iter([1, 1, 1, 0, 0, 0, 0, 0, 0].map(|lane| Box::pin(work(lane))));
        assert!(waiting.iter_mut().all(|work| work.now_or_never().is_none()));
        queue.set_limit(5);
        drop(first);
        let served = Vec::from_iter(waiting.iter_mut().filter_map(|work| work.now_or_never().flatten()));
        assert_eq!(Vec::from_iter(served.iter().map(|permit| permit.lane)), [1, 0, 0, 0, 0]);
    }
}
