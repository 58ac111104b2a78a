//! Which server is the primary for each key and channel, as last learnt.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::server::Server;
use super::shared::Shared;
use super::url::Address;
use crate::engine::hash_tag;

const SLOTS: u16 = 16384;

/// Ranges of hash slots and their primaries. Never empty.
pub type Layout = Vec<(RangeInclusive<u16>, Address)>;

/// The layout of a store that is not a cluster.
pub fn one_primary(address: Address) -> Layout {
    vec![(0..=SLOTS - 1, address)]
}

type Routes = Vec<(RangeInclusive<u16>, Arc<Server>)>;

pub struct Directory {
    pub shared: Arc<Shared>,
    /// In slot order. A server that leaves is dropped, which closes its connections.
    routes: watch::Sender<Routes>,
    /// The primaries, and servers that a redirection has named since the layout last changed.
    servers: Mutex<Vec<Arc<Server>>>,
}

impl Directory {
    pub fn new(shared: Arc<Shared>, layout: Layout) -> Arc<Self> {
        let directory = Self { shared, routes: watch::Sender::default(), servers: Mutex::default() };
        directory.adopt(layout);
        Arc::new(directory)
    }

    /// For a slot that nobody serves, this is some other primary, which will say so.
    pub fn primary_for(&self, key: &str) -> Arc<Server> {
        let routes = self.routes.borrow();
        if let [(_, only)] = &routes[..] {
            return only.clone();
        }
        let slot = slot_of(key);
        routes[routes.partition_point(|(slots, _)| *slots.start() <= slot).saturating_sub(1)].1.clone()
    }

    /// In order of address.
    pub fn primaries(&self) -> Vec<Arc<Server>> {
        primaries(&self.routes.borrow())
    }

    /// For each primary, a hash tag in its lowest slot.
    pub fn primary_tags(&self) -> Vec<String> {
        let mut seen = BTreeSet::new();
        let routes = self.routes.borrow();
        let lowest = routes.iter().filter(|(_, server)| seen.insert(&server.address));
        lowest.filter(|(slots, _)| *slots.start() < SLOTS).map(|(slots, _)| tag_in(*slots.start())).collect()
    }

    pub fn server_at(&self, address: Address) -> Arc<Server> {
        let mut servers = self.servers.lock();
        if let Some(known) = servers.iter().find(|server| server.address == address) {
            return known.clone();
        }
        let server = Server::new(&self.shared, address);
        servers.push(server.clone());
        server
    }

    /// Returns once `server` is no longer the primary for `key`.
    pub async fn moved(&self, key: &str, server: &Arc<Server>) {
        let mut changes = self.routes.subscribe();
        while Arc::ptr_eq(&self.primary_for(key), server) && changes.changed().await.is_ok() {}
    }

    pub fn adopt(&self, mut layout: Layout) {
        layout.sort_by_key(|(slots, _)| *slots.start());
        self.routes.send_if_modified(|routes| {
            let known = routes.iter().map(|(slots, server)| (slots, &server.address));
            if known.eq(layout.iter().map(|(slots, address)| (slots, address))) {
                return false;
            }
            let before = primaries(routes);
            *routes = layout.into_iter().map(|(slots, address)| (slots, self.server_at(address))).collect();
            let after = primaries(routes);
            // Slots that only move leave the same primaries, or more, or fewer. A failover swaps one for another.
            if let (Some(old), Some(new)) = (first_missing(&before, &after), first_missing(&after, &before)) {
                tracing::warn!(%old, %new, "Redis has a new primary");
                self.shared.count_break();
            }
            *self.servers.lock() = after;
            true
        });
    }
}

/// The least number whose digits hash to `slot`. It searches no further, because that holds up the thread's other tasks.
fn tag_in(slot: u16) -> String {
    static SEARCH: Mutex<(u32, BTreeMap<u16, u32>)> = Mutex::new((0, BTreeMap::new()));
    let (next, found) = &mut *SEARCH.lock();
    while !found.contains_key(&slot) {
        found.entry(slot_of(&next.to_string())).or_insert(*next);
        *next += 1;
    }
    found[&slot].to_string()
}

fn slot_of(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).as_bytes()) % SLOTS
}

fn primaries(routes: &Routes) -> Vec<Arc<Server>> {
    let mut servers: Vec<_> = routes.iter().map(|(_, server)| server.clone()).collect();
    servers.sort_by(|a, b| a.address.cmp(&b.address));
    servers.dedup_by(|a, b| a.address == b.address);
    servers
}

fn first_missing<'a>(these: &'a [Arc<Server>], among: &[Arc<Server>]) -> Option<&'a Address> {
    these.iter().map(|server| &server.address).find(|address| among.iter().all(|other| other.address != **address))
}
