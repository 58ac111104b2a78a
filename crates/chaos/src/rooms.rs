//! The rooms under test, and how faults control their ends.

use crate::end;
use crate::notices::Owed;
use crate::second_phone;
use crate::shared::Shared;
use crate::tally::Tally;
use anyhow::{Result, bail};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tofu_relay_client::Endpoint;
use tofu_relay_protocol::Role;
use tokio::task::JoinSet;
use tokio::time::sleep;

const RECOVERY_LIMIT: Duration = Duration::from_secs(60);
/// Time for rotations that are under way to be stored. One that dies with its node is a loss that the relay admits to.
const ROTATION_GRACE: Duration = Duration::from_secs(2);
/// Longer than a lease. Shorter than the 30 s after which a link gives up, which would hide a lost notice.
const NOTICE_LIMIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(100);
const ROOMS_PER_ACCOUNT: usize = 20;

pub struct Rooms {
    pub all: Vec<Arc<Shared>>,
    pub tally: Arc<Tally>,
    switches: Arc<Switches>,
    _ends: JoinSet<()>,
}

#[derive(Default)]
pub struct Switches {
    pub no_sending: AtomicBool,
    pub no_rotating: AtomicBool,
    pub is_losing_data: AtomicBool,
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
        Self { all, tally, switches, _ends: ends }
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

    /// To be awaited before a node is lost without warning.
    pub async fn stop_rotating(&self) {
        self.switches.no_rotating.store(true, Relaxed);
        sleep(ROTATION_GRACE).await;
    }

    pub fn resume_rotating(&self) {
        self.switches.no_rotating.store(false, Relaxed);
    }

    /// Stops sending. Whatever does not arrive then was lost without notice.
    pub async fn finish(&self) -> Result<()> {
        self.switches.no_sending.store(true, Relaxed);
        let outstanding = |room: &Arc<Shared>| {
            let state = room.state.lock();
            (state.sent.iter().sum::<u64>() - state.received.iter().sum::<u64>()) as usize
        };
        let missing = wait_for_none(RECOVERY_LIMIT, || self.all.iter().map(outstanding).sum()).await;
        self.tally.0.lock().lost_silently += missing as u64;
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
