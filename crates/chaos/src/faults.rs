//! The faults. Each returns once it is over.

use crate::abuse::Abuser;
use crate::bystander::Bystander;
use crate::cluster::{Cluster, Store, Topology};
use crate::crowds;
use crate::rooms::Rooms;
use crate::shared::Order;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tofu_relay_testkit::Port;
use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tokio::time::sleep;

/// A node that is frozen for less than what is surely left of its lease is waited for.
const SHORT_FREEZE: Duration = Duration::from_secs(6);
/// Longer than a lease, and than a reader may stall.
const LONG_ENOUGH_TO_BE_GIVEN_UP: Duration = Duration::from_secs(16);
/// A renewal within a second times out in two, and a call made just before that takes two more. Payloads flow sooner,
/// but until then a rotation may be stuck, and its Mac rightly gets 1013 if it reconnects.
const HALF_OPEN_CALLS_END: Duration = Duration::from_secs(5);
/// Under, and well over, the cluster's node timeout of 3 s.
const SHORT_BUS_CUT_MILLIS: Range<u64> = 800..2000;
const LONG_BUS_CUT_MILLIS: Range<u64> = 5000..12_000;
/// Without faults, a pairing of a new room begins this often.
const LONGEST_PAIRING: Duration = Duration::from_secs(6);
/// Time for an abuser to fill the budgets.
const SHORTEST_ABUSE: Duration = Duration::from_secs(8);
/// Longer than a lease.
const SHORTEST_SLOWNESS: Duration = Duration::from_secs(10);
/// A slow store runs for the first of these, and stands still for the second.
const SLOW_STORE_CYCLE: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(190)];
/// Five seconds. A Mac that keeps replacing its own live socket within three has two connections, and is rightly parked.
const CYCLES_BETWEEN_WAVES: u32 = 25;
/// What a node keeps back from its sockets by default.
const RESERVED_FILES: u64 = 192;
/// Time for a fault to take effect, before recovery is looked for.
const SETTLING_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    StoreRestarted,
    StoreStalled,
    StoreSlow,
    SubscribersCut,
    ConnectionsHalfOpen,
    StoreReadOnly,
    StoreFull,
    StoreEmptied,
    StoreRolledBack,
    OnePrimaryEmptied,
    OnePrimaryRolledBack,
    PlannedFailover,
    PrimaryKilled,
    SlotsMoved,
    BusCut,
    BusCutUntilClusterFails,
    NodeKilled,
    NodeFrozen,
    NodeDrained,
    NodeFull,
    OutOfDescriptors,
    HostileSockets,
    AbusiveAccount,
    AnonymousFlood,
    ReadersPaused,
    ClientsReconnect,
    RotationsLost,
    Garbage,
}
use Fault::*;

pub fn possible_on(topology: Topology) -> Vec<Fault> {
    let of_nodes = [NodeKilled, NodeFrozen, NodeDrained, NodeFull, HostileSockets, AbusiveAccount];
    let of_linux: &[Fault] = if cfg!(target_os = "linux") { &[OutOfDescriptors, AnonymousFlood] } else { &[] };
    let anywhere = [SubscribersCut, StoreFull, StoreSlow, ReadersPaused, ClientsReconnect, RotationsLost, Garbage];
    let special: &[Fault] = match topology {
        Topology::Single => {
            &[StoreRestarted, StoreStalled, ConnectionsHalfOpen, StoreReadOnly, StoreEmptied, StoreRolledBack]
        }
        Topology::Sentinel => &[PlannedFailover, PrimaryKilled],
        Topology::Cluster => &[SlotsMoved, StoreStalled, StoreEmptied, OnePrimaryEmptied, OnePrimaryRolledBack],
    };
    let of_the_bus: &[Fault] =
        if topology == Topology::Cluster { &[BusCut, BusCut, BusCutUntilClusterFails] } else { &[] };
    [&of_nodes, of_linux, &anywhere, special, of_the_bus].concat()
}

impl Fault {
    /// The others must close no room's socket.
    pub fn may_close_sockets(self) -> bool {
        matches!(self, NodeKilled | NodeFrozen | NodeDrained | ReadersPaused | ClientsReconnect | Garbage)
            || self == BusCutUntilClusterFails
    }

    fn may_lose_data(self) -> bool {
        matches!(self, StoreEmptied | StoreRolledBack | OnePrimaryEmptied | OnePrimaryRolledBack)
            || matches!(self, PlannedFailover | PrimaryKilled)
    }

    pub async fn inflict(self, cluster: &mut Cluster, rooms: &Rooms, rng: &mut SmallRng) {
        // Mostly short, sometimes close to the 30 s that links must survive.
        let longest = if rng.random_bool(0.25) { 26_000 } else { 6000 };
        let length = Duration::from_millis(rng.random_range(500..longest));
        if self.may_lose_data() {
            rooms.set_losing_data(true);
        }
        match self {
            StoreSlow => slow_the_store(cluster, rooms, length.max(SHORTEST_SLOWNESS), rng).await,
            BusCut => cut_the_bus(cluster, rooms, SHORT_BUS_CUT_MILLIS, rng).await,
            BusCutUntilClusterFails => cut_the_bus(cluster, rooms, LONG_BUS_CUT_MILLIS, rng).await,
            NodeKilled | NodeFrozen | NodeDrained => self.hit_a_node(cluster, rooms, length, rng).await,
            NodeFull | OutOfDescriptors | HostileSockets => self.crowd_a_node(cluster, rooms, length, rng).await,
            AbusiveAccount | AnonymousFlood => self.abuse_a_node(cluster, rooms, length, rng).await,
            ReadersPaused | ClientsReconnect | Garbage => self.hit_clients(rooms, length, rng).await,
            RotationsLost => {
                rooms.switches.is_losing_rotations.store(true, Relaxed);
                sleep(length + LONGEST_PAIRING).await;
                rooms.switches.is_losing_rotations.store(false, Relaxed);
                sleep(SETTLING_TIME).await;
            }
            _ => self.hit_the_store(cluster, length, rng).await,
        }
        sleep(SETTLING_TIME).await;
        if self.may_lose_data() {
            rooms.set_losing_data(false);
        }
    }

    async fn hit_the_store(self, cluster: &mut Cluster, length: Duration, rng: &mut SmallRng) {
        let count = cluster.primaries().len();
        let one = rng.random_range(0..count);
        let hit = if matches!(self, OnePrimaryEmptied | OnePrimaryRolledBack) { one..one + 1 } else { 0..count };
        let command = |cluster: &Cluster, words: &[&str]| {
            cluster.primaries()[hit.clone()].iter().for_each(|it| drop(it.command(words)))
        };
        match (self, &mut cluster.store) {
            (StoreRestarted, Store::Single(redis, _)) => {
                // Loading is slowed for each record, so a log of every write so far would take minutes.
                redis.command(&["BGREWRITEAOF"]);
                sleep(SETTLING_TIME).await;
                redis.kill();
                sleep(length.min(Duration::from_secs(20))).await;
                redis.restart();
            }
            (ConnectionsHalfOpen, Store::Single(_, proxy)) => {
                proxy.black_hole();
                sleep(HALF_OPEN_CALLS_END).await;
            }
            (PlannedFailover, Store::Sentinel(set)) => {
                set.fail_over();
                set.rejoin();
            }
            (PrimaryKilled, Store::Sentinel(set)) => {
                set.fail_over_by_kill();
                set.rejoin();
            }
            (SlotsMoved, Store::Cluster(redis)) => {
                redis.channels().iter().for_each(|inbox| redis.move_slot_of(inbox));
                redis.move_occupied_slots();
            }
            (StoreStalled, _) => {
                cluster.primaries().iter().for_each(|server| server.pause());
                sleep(length).await;
                cluster.primaries().iter().for_each(|server| server.resume());
            }
            (SubscribersCut, _) => {
                const INTERVAL: Duration = Duration::from_millis(100);
                for _ in 0..length.div_duration_f64(INTERVAL) as u32 {
                    command(cluster, &["CLIENT", "KILL", "TYPE", "pubsub"]);
                    command(cluster, &["SCRIPT", "FLUSH"]);
                    sleep(INTERVAL).await;
                }
            }
            (StoreReadOnly, _) => {
                let nobody = Port::reserve();
                command(cluster, &["REPLICAOF", "127.0.0.1", &nobody.number().to_string()]);
                sleep(length).await;
                command(cluster, &["REPLICAOF", "NO", "ONE"]);
            }
            (StoreFull, _) => {
                command(cluster, &["CONFIG", "SET", "maxmemory", "1"]);
                sleep(length).await;
                command(cluster, &["CONFIG", "SET", "maxmemory", "0"]);
            }
            (StoreEmptied | OnePrimaryEmptied, _) => command(cluster, &["FLUSHALL"]),
            (StoreRolledBack | OnePrimaryRolledBack, _) => {
                command(cluster, &["SAVE"]);
                sleep(length).await;
                command(cluster, &["DEBUG", "RELOAD", "NOSAVE"]);
            }
            _ => unreachable!("{self:?} cannot happen on this topology"),
        }
    }

    async fn hit_a_node(self, cluster: &mut Cluster, rooms: &Rooms, length: Duration, rng: &mut SmallRng) {
        let number = rng.random_range(0..cluster.nodes.len());
        let node = &mut cluster.nodes[number];
        match self {
            NodeFrozen => {
                let length = if rng.random_bool(0.5) { LONG_ENOUGH_TO_BE_GIVEN_UP } else { length };
                let freeze = async {
                    node.pause();
                    sleep(length * 3 / 4).await;
                    // They bring the secrets and tokens of rotations that the frozen node has not read.
                    ClientsReconnect.hit_clients(rooms, length, rng).await;
                    sleep(length / 4).await;
                    node.resume();
                };
                if length < SHORT_FREEZE { freeze.await } else { rooms.switches.lose_a_node(number, freeze).await }
            }
            NodeDrained => {
                node.terminate();
                assert!(node.wait().success(), "a drained node exits with 0");
                node.restart();
            }
            _ => {
                rooms.switches.lose_a_node(number, async { node.kill() }).await;
                sleep(SETTLING_TIME + length).await;
                node.restart();
            }
        }
    }

    /// Clients reconnect meanwhile, so that some of them meet the crowd.
    async fn crowd_a_node(self, cluster: &Cluster, rooms: &Rooms, length: Duration, rng: &mut SmallRng) {
        let node = cluster.nodes.choose(rng).expect("a node");
        let mut endure = async || {
            ClientsReconnect.hit_clients(rooms, length, rng).await;
            sleep(length).await;
        };
        match self {
            NodeFull => {
                let _crowd = crowds::filling(cluster, node).await;
                endure().await;
            }
            HostileSockets => {
                let _crowd = crowds::hostile(cluster, node).await;
                endure().await;
            }
            _ => {
                let before = node.limit_descriptors(Some(0));
                endure().await;
                node.limit_descriptors(before);
            }
        }
    }

    async fn abuse_a_node(self, cluster: &Cluster, rooms: &Rooms, length: Duration, rng: &mut SmallRng) {
        let node = rng.random_range(0..cluster.nodes.len());
        let bystander = Bystander::on(cluster, node).await;
        let (target, victims_key) = (cluster.target(&cluster.nodes[node]), bystander.key.clone());
        // So that the flood uses up the connections too.
        let few = Some(cluster.max_sockets as u64 + RESERVED_FILES);
        let descriptors = (self == AnonymousFlood).then(|| cluster.nodes[node].limit_descriptors(few));
        // On a thread of its own, so that the bystander does not wait for the abuser's code.
        let (stop, stopped) = oneshot::channel::<()>();
        let abuser = Abuser { target, max_sockets: cluster.max_sockets };
        let keys = [cluster.new_key().await, cluster.new_key().await];
        let abusing = tokio::task::spawn_blocking(move || {
            let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime");
            runtime.block_on(async {
                tokio::select! {
                    () = abuser.with_an_account(&keys), if self == AbusiveAccount => {}
                    () = abuser.without_an_account(&victims_key), if self == AnonymousFlood => {}
                    _ = stopped => {}
                }
            });
        });
        ClientsReconnect.hit_clients(rooms, length, rng).await;
        bystander.carry_on(length.max(SHORTEST_ABUSE), &rooms.tally).await;
        drop(stop);
        abusing.await.expect("the abuser runs until it is stopped");
        descriptors.inspect(|before| _ = cluster.nodes[node].limit_descriptors(*before));
    }

    async fn hit_clients(self, rooms: &Rooms, length: Duration, rng: &mut SmallRng) {
        let share = if self == ReadersPaused { 40 } else { 3 };
        let chosen: Vec<_> = rooms.all.sample(rng, rooms.all.len().div_ceil(share)).collect();
        for room in &chosen {
            let mut state = room.state.lock();
            match self {
                ReadersPaused => state.phone_is_paused = true,
                Garbage => state.orders[rng.random_range(0..2)] = Some(Order::SendGarbage),
                _ => state.orders[rng.random_range(0..2)] = Some(Order::Reconnect),
            }
        }
        if self == ReadersPaused {
            sleep(if rng.random_bool(0.5) { LONG_ENOUGH_TO_BE_GIVEN_UP } else { length }).await;
            chosen.iter().for_each(|room| room.state.lock().phone_is_paused = false);
        }
    }
}

/// Clients reconnect meanwhile, in waves. No node may take that for an outage.
async fn slow_the_store(cluster: &Cluster, rooms: &Rooms, length: Duration, rng: &mut SmallRng) {
    let outages = || cluster.nodes.iter().map(|node| node.log().matches("lost the store").count()).sum::<usize>();
    let (before, [running, standing]) = (outages(), SLOW_STORE_CYCLE);
    for cycle in 0..length.div_duration_f64(running + standing) as u32 {
        if cycle % CYCLES_BETWEEN_WAVES == 0 {
            ClientsReconnect.hit_clients(rooms, length, rng).await;
        }
        cluster.primaries().iter().for_each(|server| server.pause());
        sleep(standing).await;
        cluster.primaries().iter().for_each(|server| server.resume());
        sleep(running).await;
    }
    rooms.tally.0.lock().false_outages += (outages() - before) as u64;
}

/// Clients reconnect meanwhile, so that nodes have something to tell each other.
async fn cut_the_bus(cluster: &Cluster, rooms: &Rooms, millis: Range<u64>, rng: &mut SmallRng) {
    let Store::Cluster(redis) = &cluster.store else { unreachable!("only a Cluster has a bus") };
    let length = Duration::from_millis(rng.random_range(millis));
    redis.cut_bus();
    ClientsReconnect.hit_clients(rooms, length, rng).await;
    sleep(length).await;
    redis.mend_bus();
}
