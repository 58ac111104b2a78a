//! Limits this node's calls in flight to each primary, so that overload queues here, where it can be ordered and shed.
//!
//! Redis answers in the order of arrival. Only a short queue there lets a lease or a revocation, which pass no window,
//! through in time. So a window shrinks while answers are slow, and all nodes together settle near [`TARGET_LATENCY`].

use super::Party;
use super::fair_queue::{FairQueue, LONGEST_WAIT, LaneRules, Permit};
use crate::telemetry::metrics;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::RoomId;
use tofu_relay_store::Store;

const TARGET_LATENCY: Duration = Duration::from_millis(250);
/// More than there are lanes, so that each has a place.
const SMALLEST: f64 = 8.0;
/// A window that is not in use falls back to this, or a storm after a quiet time would reach Redis all at once.
const RESTING: f64 = 16.0;
const LARGEST: f64 = 512.0;
const SHORTEST_UPGRADE_WAIT: Duration = Duration::from_secs(2);
const LONGEST_BACKGROUND_WAIT: Duration = Duration::from_secs(60);

/// What a call is for.
#[derive(Debug, Clone, Copy)]
pub enum Lane {
    /// Registers, joins, rotations and leaves. They finish what an upgrade began, so they weigh least.
    Room,
    /// The account API, apart from upgrades so that a logout does not wait behind a storm.
    Request,
    /// Where a storm waits, and is shed: a client backs off only if its upgrade fails.
    Upgrade,
    /// Unproven credentials from an address that has presented many bad ones.
    Suspect,
    /// Rereads of rooms. A room has one call at a time, so these must not wait behind other background work.
    Reread,
    /// Usage, the sweep and the mending of accounts.
    Background,
}

impl Lane {
    const ALL: [Self; 6] = [Self::Room, Self::Request, Self::Upgrade, Self::Suspect, Self::Reread, Self::Background];

    fn rules(self) -> LaneRules {
        let (usual_limit, weight) = match self {
            Self::Room => (256, 1),
            Self::Request | Self::Upgrade => (48, 4),
            Self::Suspect => (8, 32),
            Self::Reread | Self::Background => (32, 32),
        };
        LaneRules { usual_limit, weight }
    }

    fn patience(self) -> Duration {
        match self {
            // Clients back off without jitter. Shed together, they would return together, and leave the store idle between.
            Self::Upgrade => rand::random_range(SHORTEST_UPGRADE_WAIT..LONGEST_WAIT),
            Self::Background => LONGEST_BACKGROUND_WAIT,
            _ => LONGEST_WAIT,
        }
    }
}

pub struct StoreWindows {
    store: Store,
    is_cluster: bool,
    /// By address, so that one slow primary of a cluster holds up no call to another.
    windows: Mutex<HashMap<Option<String>, Arc<Window>>>,
}

struct Window {
    queue: FairQueue,
    size: Mutex<Size>,
}

struct Size {
    calls: f64,
    smallest: f64,
    latency: Duration,
}

/// One call in flight. Dropping it counts as the answer.
struct Pass {
    window: Arc<Window>,
    began: Instant,
    _permit: Permit,
}

impl StoreWindows {
    pub fn new(store: Store) -> Arc<Self> {
        Arc::new(Self { is_cluster: !store.engine().primary_tags().is_empty(), store, windows: Mutex::default() })
    }

    /// The store, with each call waiting for its turn.
    pub fn store(self: &Arc<Self>, lane: Lane, party: Party) -> Store {
        let windows = self.clone();
        self.store.behind(Arc::new(move |key| {
            let window = windows.of(key);
            Box::pin(async move {
                let permit = window.enter(lane, party).await?;
                Some(Box::new(Pass { window, began: Instant::now(), _permit: permit }) as _)
            })
        }))
    }

    /// An upgrade without a key makes no call, but a join follows it. So it takes a turn too and, if the store is slow,
    /// keeps that as long as a call would.
    pub async fn admit_keyless(&self, room: &RoomId, party: Party) -> bool {
        let window = self.of(room.as_str());
        let Some(_permit) = window.enter(Lane::Upgrade, party).await else { return false };
        let latency = window.size.lock().latency;
        if window.queue.running() as f64 >= SMALLEST {
            tokio::time::sleep(latency.min(TARGET_LATENCY)).await;
        }
        true
    }

    fn of(&self, key: &str) -> Arc<Window> {
        let (engine, mut windows) = (self.store.engine(), self.windows.lock());
        let primary = if self.is_cluster { engine.primary_of(key) } else { None };
        if let Some(window) = windows.get(&primary) {
            return window.clone();
        }
        // Those of primaries that have been replaced.
        windows.retain(|_, window| Arc::strong_count(window) > 1);
        // The embedded store commits all that waits at once, so a smaller window would only slow it further.
        let smallest = if engine.is_embedded() { LARGEST } else { SMALLEST };
        let size = Size { calls: smallest.max(RESTING), smallest, latency: Duration::ZERO };
        let queue = FairQueue::with_lanes(Lane::ALL.map(Lane::rules), size.calls as usize);
        windows.entry(primary).insert_entry(Arc::new(Window { queue, size: size.into() })).get().clone()
    }
}

impl Window {
    async fn enter(&self, lane: Lane, party: Party) -> Option<Permit> {
        let permit = self.queue.acquire_in(lane as usize, party, || lane.patience()).await;
        if permit.is_none() {
            metrics().store_calls_shed.add(1, &[]);
        }
        permit
    }
}

impl Size {
    /// As in FAST TCP. Over one window of answers it grows by half at most, or shrinks by half. The one call that is
    /// added besides counts for more in a small window, so the nodes' windows become equal.
    fn adjust(&mut self, latency: Duration, in_flight: usize) {
        let spare = (1.0 - latency.div_duration_f64(TARGET_LATENCY)).max(-1.0);
        let largest = (2.0 * in_flight as f64).clamp(RESTING, LARGEST);
        self.calls = (self.calls + spare / 2.0 + 1.0 / self.calls).min(largest).max(self.smallest);
        self.latency = latency;
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let Window { queue, size } = &*self.window;
        let mut size = size.lock();
        size.adjust(self.began.elapsed(), queue.running());
        queue.set_limit(size.calls as usize);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes that always have calls waiting share a store that answers so many a second. Returns its latency.
    fn settle(sizes: &mut [Size], calls_per_second: f64) -> Duration {
        let mut latency = Duration::ZERO;
        for _ in 0..300 {
            latency = Duration::from_secs_f64(sizes.iter().map(|size| size.calls).sum::<f64>() / calls_per_second);
            for size in sizes.iter_mut() {
                (0..size.calls as usize).for_each(|_| size.adjust(latency, size.calls as usize));
            }
        }
        latency
    }

    fn size(calls: f64) -> Size {
        Size { calls, smallest: SMALLEST, latency: Duration::ZERO }
    }

    #[test]
    fn any_number_of_nodes_share_a_slow_store_equally_and_keep_its_queue_short() {
        for nodes in [1, 4, 16] {
            let mut sizes = Vec::from_iter((0..nodes).map(|node| size(if node == 0 { LARGEST } else { SMALLEST })));
            let latency = settle(&mut sizes, 1000.0);
            assert!((TARGET_LATENCY..2 * TARGET_LATENCY).contains(&latency), "{latency:?} for {nodes} nodes");
            assert!(sizes[0].calls < 1.2 * sizes[nodes - 1].calls);
        }
    }

    #[test]
    fn a_window_grows_only_while_it_is_used() {
        let mut sizes = [size(RESTING)];
        settle(&mut sizes, 100_000.0);
        assert_eq!(sizes[0].calls, LARGEST);
        sizes[0].adjust(Duration::ZERO, 1);
        assert_eq!(sizes[0].calls, RESTING);
    }
}
