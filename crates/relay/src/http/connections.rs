//! A listener's open connections, and which of them gives way when there is no room for another.

use super::activity::Activity;
use super::connection;
use super::site::{Side, Site};
use crate::capacity::Party;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpStream;
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::sleep;

/// Beyond the limit, so many more are taken from addresses that have fewer than [`FEW`].
const RESERVE: usize = 32;
const FEW: usize = 4;
/// Among addresses that have few, a connection has this long to send its request.
const FAIR_CHANCE: Duration = Duration::from_secs(3);
const FULL_PAUSE: Duration = Duration::from_millis(20);

/// Connections are numbered in the order of their arrival.
#[derive(Default)]
pub struct Connections {
    tasks: JoinSet<()>,
    /// No party is charged for a trusted proxy's connections, which serve many clients, or on the admin listener.
    numbers: HashMap<Id, (u64, Option<Party>)>,
    next_number: u64,
    /// Those that have not been told to give way.
    by_age: BTreeMap<u64, Connection>,
    /// The same.
    by_party: BTreeSet<(Party, u64)>,
    /// Of all that are open.
    counts: BTreeMap<Party, usize>,
    by_count: BTreeSet<(usize, Party)>,
}

struct Connection {
    accepted_at: Instant,
    party: Option<Party>,
    activity: Arc<Activity>,
    task: AbortHandle,
}

impl Connections {
    /// Serves the stream, or drops it if its address has its share. `has_room` is asked about a count of connections.
    pub async fn admit(&mut self, site: &Arc<Site>, stream: TcpStream, peer: IpAddr, has_room: impl Fn(usize) -> bool) {
        let is_proxy = site.node.config.named_proxies().iter().any(|network| network.contains(&peer));
        let party = (site.side == Side::Public && !is_proxy).then(|| Party::at(peer));
        // All who come later wait meanwhile, in the kernel's queue. So a large user is dropped, and never waited for.
        while !has_room(self.tasks.len()) {
            if !self.drop_one_for(party) {
                if self.count_of(party) >= FEW {
                    return;
                } else if has_room(self.tasks.len().saturating_sub(RESERVE)) {
                    break;
                }
            }
            self.reap_one_soon().await;
        }
        let (activity, number) = (Activity::new(is_proxy), self.next_number);
        let task = self.tasks.spawn(connection::serve(site.clone(), stream, peer, activity.clone()));
        self.next_number += 1;
        self.numbers.insert(task.id(), (number, party));
        self.by_age.insert(number, Connection { accepted_at: Instant::now(), party, activity, task });
        self.by_party.extend(party.map(|party| (party, number)));
        self.recount(party, 1);
    }

    pub async fn reap_one(&mut self) -> Option<()> {
        let id = self.tasks.join_next_with_id().await?.map_or_else(|error| error.id(), |(id, ())| id);
        let (number, party) = self.numbers.remove(&id)?;
        self.take(number);
        self.recount(party, -1);
        Some(())
    }

    /// For a newcomer whose address is not known yet.
    pub async fn make_room(&mut self) {
        self.drop_one_for(None);
        self.reap_one_soon().await;
    }

    async fn reap_one_soon(&mut self) {
        tokio::select! {
            Some(()) = self.reap_one() => {}
            () = sleep(FULL_PAUSE) => {}
        }
    }

    /// False if none must give way, or if all that must are being answered.
    fn drop_one_for(&mut self, newcomer: Option<Party>) -> bool {
        let own = self.count_of(newcomer);
        let larger = self.by_count.last().filter(|(count, _)| *count > own + 1).map(|(_, party)| *party);
        // The newcomer is preferred to its own address's oldest, since it may be a good client beside a flood.
        for party in larger.into_iter().chain(newcomer.filter(|_| own >= FEW)) {
            while let Some(&(_, oldest)) = self.by_party.range((party, 0)..=(party, u64::MAX)).next() {
                if self.dismiss(oldest) {
                    return true;
                }
            }
        }
        let overdue = self.by_age.first_key_value().filter(|(_, it)| it.accepted_at.elapsed() >= FAIR_CHANCE);
        own < FEW && overdue.map(|(number, _)| *number).is_some_and(|number| self.dismiss(number))
    }

    /// Whether the connection is dropped now. One that is being answered closes after its reply.
    fn dismiss(&mut self, number: u64) -> bool {
        self.take(number).filter(|it| !it.activity.close_after_reply()).inspect(|it| it.task.abort()).is_some()
    }

    fn take(&mut self, number: u64) -> Option<Connection> {
        let connection = self.by_age.remove(&number)?;
        connection.party.inspect(|party| _ = self.by_party.remove(&(*party, number)));
        Some(connection)
    }

    fn count_of(&self, party: Option<Party>) -> usize {
        party.and_then(|party| self.counts.get(&party).copied()).unwrap_or(0)
    }

    fn recount(&mut self, party: Option<Party>, change: isize) {
        let Some(party) = party else { return };
        let before = self.counts.remove(&party).unwrap_or(0);
        self.by_count.remove(&(before, party));
        if let count @ 1.. = before.saturating_add_signed(change) {
            self.counts.insert(party, count);
            self.by_count.insert((count, party));
        }
    }
}
