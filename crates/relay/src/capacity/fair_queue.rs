//! Limits how much work is under way, and lets the party with the least under way go next.

use super::Party;
use parking_lot::Mutex;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;

const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// An emptied table gives its memory back, down to this.
const KEPT_PARTIES: usize = 64;

#[derive(Clone)]
pub struct FairQueue(Arc<Mutex<State>>);

struct State {
    usual_limit: usize,
    limit: usize,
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
    party: Party,
}

impl FairQueue {
    /// Work waits while `usual_limit` pieces are running. A party that has none running waits only at `limit`.
    pub fn new(usual_limit: usize, limit: usize) -> Self {
        let (running, parties, order, tickets) = Default::default();
        Self(Arc::new(Mutex::new(State { usual_limit, limit, running, parties, order, tickets })))
    }

    /// `None` if the permit does not come in time.
    pub async fn acquire(&self, party: Party) -> Option<Permit> {
        let granted = {
            let mut state = self.0.lock();
            if state.may_start(state.parties.get(&party).map_or(0, |share| share.running)) {
                state.running += 1;
                state.change(party, |share| share.running += 1);
                return Some(Permit { queue: self.clone(), party });
            }
            let (sender, granted) = oneshot::channel();
            state.change(party, |share| share.waiting.push_back(sender));
            granted
        };
        tokio::time::timeout(LONGEST_WAIT, granted).await.ok()?.ok()
    }

    /// Waits for a permit at work that never awaits. Without the yield, no two tasks would ever be seen to want one.
    pub async fn acquire_for_cpu(&self, party: Party) -> Option<Permit> {
        let permit = self.acquire(party).await?;
        tokio::task::yield_now().await;
        Some(permit)
    }
}

impl State {
    fn may_start(&self, own_running: usize) -> bool {
        self.running < if own_running == 0 { self.limit } else { self.usual_limit }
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

    /// Counts the next waiter as running, if one may start.
    fn next(&mut self) -> Option<(Party, oneshot::Sender<Permit>)> {
        loop {
            let &(_, _, party) = self.order.first().filter(|(running, ..)| self.may_start(*running))?;
            let waiter = self.change(party, |share| {
                let waiter = share.waiting.pop_front().filter(|waiter| !waiter.is_closed());
                share.running += usize::from(waiter.is_some());
                waiter
            });
            if let Some(waiter) = waiter {
                self.running += 1;
                return Some((party, waiter));
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.queue.0.lock();
        state.running -= 1;
        state.change(self.party, |share| share.running -= 1);
        let next = state.next();
        if state.running == 0 {
            state.parties.shrink_to(KEPT_PARTIES);
        }
        drop(state);
        if let Some((party, waiter)) = next {
            // A waiter that has just given up drops the permit, which passes it on.
            let _ = waiter.send(Permit { queue: self.queue.clone(), party });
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
        assert!(queue.0.lock().parties.is_empty(), "those that gave up are forgotten");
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
}
