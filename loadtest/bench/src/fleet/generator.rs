//! One process of the fleet's clients. It reads its plan and then orders as lines of JSON, and answers each order.

use super::end::{self, Progress};
use crate::rooms::{self, Role};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::SocketAddr;
use std::rc::Rc;
use std::{io, thread};
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::task::{LocalSet, spawn_local};

/// Rooms that pair for the first time at once.
const NEW_ROOMS_AT_ONCE: usize = 16;

#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub first_room: usize,
    pub keys: Vec<String>,
    pub nodes: Vec<SocketAddr>,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    Begin,
    /// New sockets avoid this node, as a load balancer's would.
    RouteAround(Option<usize>),
    DropAll,
    Type(bool),
    Report,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// Rooms whose two present sockets have been introduced to each other.
    pub paired: usize,
    /// Payloads that were sent in those pairs, and have not arrived.
    pub undelivered: u64,
    pub seen: BTreeMap<String, u64>,
    /// What no client of this run may see.
    pub faults: BTreeMap<String, u64>,
}

pub struct Generator {
    pub plan: Plan,
    /// The Mac's and the phone's.
    pub progress: Vec<[Cell<Progress>; 2]>,
    pub status: RefCell<Status>,
    pub drop_all: Notify,
    pub is_typing: Cell<bool>,
    /// Names each socket.
    pub sockets: Cell<u64>,
    avoided: Cell<Option<usize>>,
}

pub fn run() -> Result<()> {
    let plan: Plan = serde_json::from_str(&io::stdin().lines().next().context("there is no plan")??)?;
    let (sender, mut orders) = mpsc::channel(1);
    thread::spawn(move || io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.blocking_send(line)));
    let progress = plan.keys.iter().map(|_| Default::default()).collect();
    let (status, drop_all, sockets, avoided) = Default::default();
    let generator = Rc::new(Generator { plan, progress, status, drop_all, is_typing: true.into(), sockets, avoided });

    rooms::block_on(LocalSet::new().run_until(async {
        while let Some(line) = orders.recv().await {
            match serde_json::from_str(&line)? {
                Order::Begin => generator.begin(),
                Order::RouteAround(node) => generator.avoided.set(node),
                Order::DropAll => {
                    generator.progress.iter().flatten().for_each(|end| _ = end.take());
                    generator.drop_all.notify_waiters();
                }
                Order::Type(is_on) => generator.is_typing.set(is_on),
                Order::Report => {}
            }
            println!("{}", generator.report()?);
        }
        Ok(())
    }))
}

impl Generator {
    fn begin(self: &Rc<Self>) {
        let turns = Rc::new(Semaphore::new(NEW_ROOMS_AT_ONCE));
        for room in 0..self.plan.keys.len() {
            let (generator, turns) = (self.clone(), turns.clone());
            spawn_local(async move {
                let _turn = turns.acquire().await;
                for role in [Role::Mac, Role::Phone] {
                    let seated = Rc::new(Notify::new());
                    spawn_local(end::stay_connected(generator.clone(), room, role, seated.clone()));
                    seated.notified().await;
                }
            });
        }
    }

    /// By rendezvous hashing, so that ends with the same key choose the same node, and only a missing node's ends move.
    pub fn node_for(&self, key: impl Hash + Copy) -> SocketAddr {
        let rank = |node: &usize| BuildHasherDefault::<DefaultHasher>::new().hash_one((key, node));
        let nodes = (0..self.plan.nodes.len()).filter(|node| Some(*node) != self.avoided.get());
        self.plan.nodes[nodes.max_by_key(rank).expect("there are two nodes or more")]
    }

    pub fn count(&self, what: impl Into<String>) {
        *self.status.borrow_mut().seen.entry(what.into()).or_default() += 1;
    }

    pub fn count_fault(&self, what: impl Into<String>) {
        *self.status.borrow_mut().faults.entry(what.into()).or_default() += 1;
    }

    fn report(&self) -> Result<String> {
        let status = &mut *self.status.borrow_mut();
        (status.paired, status.undelivered) = (0, 0);
        for [mac, phone] in self.progress.iter().map(|ends| ends.each_ref().map(Cell::get)) {
            if mac.peer == Some(phone.socket) && phone.peer == Some(mac.socket) {
                status.paired += 1;
                status.undelivered += mac.sent.abs_diff(phone.received) + phone.sent.abs_diff(mac.received);
            }
        }
        Ok(serde_json::to_string(status)?)
    }
}
