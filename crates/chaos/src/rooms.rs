//! The rooms under test, and how faults control their ends.

use crate::end;
use crate::notices::Owed;
use crate::pairings;
use crate::second_phone;
use crate::shared::Shared;
use crate::tally::Tally;
use anyhow::{Result, bail};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tofu_relay_client::Endpoint;
use tofu_relay_protocol::Role;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const RECOVERY_LIMIT: Duration = Duration::from_secs(60);
/// Longer than a lease. Shorter than the 30 s after which a link gives up, which would hide a lost notice.
const NOTICE_LIMIT: Duration = Duration::from_secs(15);
/// A node that lives this long after a rotation was sent has stored it.
const TIME_TO_STORE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(100);
const ROOMS_PER_ACCOUNT: usize = 20;
const ROOMS_PER_PAIRING: usize = 10;

pub struct Rooms {
    pub all: Vec<Arc<Shared>>,
    pub tally: Arc<Tally>,
    pub switches: Arc<Switches>,
    pairings: JoinSet<()>,
    _ends: JoinSet<()>,
}

#[derive(Default)]
pub struct Switches {
    pub no_sending: AtomicBool,
    pub is_losing_rotations: AtomicBool,
    pub is_losing_data: AtomicBool,
    last_outage: Mutex<Option<Outage>>,
}

/// A node that was lost without warning.
#[derive(Clone, Copy)]
struct Outage {
    /// Its index among the endpoints.
    node: usize,
    began: Instant,
    ended: Option<Instant>,
}

/// Where and when a Mac sent a rotation, which gets no answer.
#[derive(Clone, Copy, PartialEq)]
pub struct Sent {
    pub node: usize,
    pub at: Instant,
}

impl Switches {
    /// Whether the rotation may have been lost with its node.
    pub fn may_have_lost(&self, sent: Sent) -> bool {
        self.last_outage.lock().is_some_and(|Outage { node, began, ended }| {
            node == sent.node && began < sent.at + TIME_TO_STORE && ended.is_none_or(|ended| sent.at < ended)
        })
    }

    /// Runs a fault that kills a node, freezes it or cuts it off.
    pub async fn lose_a_node<T>(&self, node: usize, fault: impl Future<Output = T>) -> T {
        let outage = Outage { node, began: Instant::now(), ended: None };
        *self.last_outage.lock() = Some(outage);
        let outcome = fault.await;
        *self.last_outage.lock() = Some(Outage { ended: Some(Instant::now()), ..outage });
        outcome
    }
}

impl Rooms {
    /// `new_account` gives the places to connect to, with the key of an account that has no rooms yet.
    pub async fn start(count: usize, new_account: impl AsyncFn() -> Vec<Endpoint>) -> Self {
        let (tally, switches) = (Arc::<Tally>::default(), Arc::<Switches>::default());
        let (mut all, mut ends, mut endpoints) = (Vec::new(), JoinSet::new(), Vec::new());
        for number in 0..count {
            if number % ROOMS_PER_ACCOUNT == 0 {
                endpoints = new_account().await;
            }
            let room = Arc::new(Shared::new(number, endpoints.clone(), tally.clone(), switches.clone()));
            for role in Role::BOTH {
                ends.spawn(end::live(room.clone(), role));
            }
            ends.spawn(second_phone::live(room.clone()));
            all.push(room);
        }
        Self { all, tally, switches, pairings: JoinSet::new(), _ends: ends }
    }

    /// New rooms are paired beside the others, by accounts that a node can put back because they have open sockets.
    pub fn start_pairings(&mut self) {
        for room in self.all.iter().step_by(ROOMS_PER_PAIRING) {
            self.pairings.spawn(pairings::keep_pairing(
                room.endpoints.clone(),
                self.tally.clone(),
                self.switches.clone(),
            ));
        }
    }

    /// Returns once every end has received a payload that was sent after the call.
    pub async fn wait_until_all_flow(&self) -> Result<()> {
        let sent: Vec<_> = self.all.iter().map(|room| room.state.lock().sent).collect();
        let is_stuck = |(room, sent): (&Arc<Shared>, &[u64; 2])| {
            let received = room.state.lock().received;
            received[0] <= sent[1] || received[1] <= sent[0]
        };
        match wait_for_none(RECOVERY_LIMIT, || self.all.iter().zip(&sent).filter(|it| is_stuck(*it)).count()).await {
            0 => Ok(()),
            stuck => bail!("{stuck} rooms did not come back within {RECOVERY_LIMIT:?}"),
        }
    }

    /// Counts what the relay owes its clients now, and does not tell them in time.
    pub async fn count_lost_notices(&self) {
        let owed_in = |room: &Shared| room.state.lock().notices.owed();
        let owed: Vec<_> =
            self.all.iter().flat_map(|room| owed_in(room).into_iter().map(move |it| (room, it))).collect();
        let still_owed = || owed.iter().filter(|(room, it)| owed_in(room).contains(it));
        wait_for_none(NOTICE_LIMIT, || still_owed().count()).await;
        for (_, lost) in still_owed() {
            match lost {
                Owed::Introduction(_) => self.tally.0.lock().never_introduced += 1,
                Owed::Close(_) => self.tally.0.lock().never_closed += 1,
            }
        }
    }

    /// A spent token may work again until nodes have put its room back, and one that was replaced may work later too.
    pub fn set_losing_data(&self, is_losing: bool) {
        self.all.iter().for_each(|room| room.state.lock().tokens.excuse_replaced_ones());
        self.switches.is_losing_data.store(is_losing, Relaxed);
    }

    /// Stops sending. Whatever does not arrive then was lost without notice.
    pub async fn finish(&mut self) -> Result<()> {
        self.switches.no_sending.store(true, Relaxed);
        let outstanding = |room: &Arc<Shared>| {
            let state = room.state.lock();
            (state.sent.iter().sum::<u64>() - state.received.iter().sum::<u64>()) as usize
        };
        let missing = wait_for_none(RECOVERY_LIMIT, || self.all.iter().map(outstanding).sum()).await;
        self.tally.0.lock().lost_silently += missing as u64;
        let _ = timeout(RECOVERY_LIMIT, async {
            while self.pairings.join_next().await.map(|ended| ended.expect("no panic")).is_some() {}
        })
        .await;
        self.tally.0.lock().pairings_stuck += self.pairings.len() as u64;
        Ok(())
    }
}

/// Returns what `count` gives when it has reached zero or the time is up.
async fn wait_for_none(limit: Duration, count: impl Fn() -> usize) -> usize {
    let deadline = Instant::now() + limit;
    while count() > 0 && Instant::now() < deadline {
        sleep(POLL).await;
    }
    count()
}
