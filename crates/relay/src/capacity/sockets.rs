//! The budget of sockets: who has which, and whose is closed for a newcomer when the node is full.

use super::Party;
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use tofu_relay_store::SocketId;

/// How many sockets without a seat one account, or one address of guests, may have on a node.
pub const MAX_UNSEATED: usize = 256;
/// A socket's id modulo this names its shard.
pub const SHARD_IDS: usize = 256;

pub struct Sockets {
    limit: usize,
    /// So many seated sockets of a party are never closed for a newcomer.
    guaranteed: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each party's, in the order in which they are given up.
    all: BTreeSet<(Party, Stage, SocketId)>,
    counts: BTreeMap<Party, Counts>,
    /// The parties that have any socket beyond their guarantee, by how many.
    by_surplus: BTreeSet<(usize, Party)>,
    admitted: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// It had a seat, and is in its closing handshake.
    Closing,
    Unseated,
    Seated,
}

/// By [`Stage`].
type Counts = [usize; 3];

#[derive(Debug, PartialEq, Eq)]
pub enum Refused {
    NodeFull,
    TooManyUnseated,
}

/// One socket's place in the budget, given back on drop.
pub struct SocketPermit {
    sockets: Arc<Sockets>,
    socket: SocketId,
    party: Party,
    stage: Stage,
}

impl Sockets {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, guaranteed: (limit / 100).max(2), state: Mutex::default() })
    }

    /// Returns the new socket's permit and, on a full node, the socket that must be closed for it.
    pub fn admit(self: &Arc<Self>, party: Party, shard: usize) -> Result<(SocketPermit, Option<SocketId>), Refused> {
        let mut state = self.state.lock();
        let [closing, unseated, seated] = state.counts.get(&party).copied().unwrap_or_default();
        if unseated >= MAX_UNSEATED {
            return Err(Refused::TooManyUnseated);
        }
        let mut evicted = None;
        if state.all.len() >= self.limit {
            // As if it were seated already. Otherwise two parties could take one place from each other without end.
            let own = self.surplus([closing, unseated, seated + 1]);
            let larger = state.by_surplus.last().filter(|(surplus, _)| *surplus > own).map(|(_, party)| *party);
            let giver = larger.or((closing > 0).then_some(party)).ok_or(Refused::NodeFull)?;
            let entry = *state.of(giver).next().ok_or(Refused::NodeFull)?;
            self.remove(&mut state, entry);
            evicted = Some(entry.2);
        }
        let socket = SocketId(state.admitted * SHARD_IDS as u64 + shard as u64);
        state.admitted += 1;
        self.insert(&mut state, (party, Stage::Unseated, socket));
        Ok((SocketPermit { sockets: self.clone(), socket, party, stage: Stage::Unseated }, evicted))
    }

    pub fn count(&self) -> usize {
        self.state.lock().all.len()
    }

    pub fn of(&self, party: Party) -> Vec<SocketId> {
        self.state.lock().of(party).map(|(.., socket)| *socket).collect()
    }

    fn surplus(&self, [closing, unseated, seated]: Counts) -> usize {
        closing + unseated + seated.saturating_sub(self.guaranteed)
    }

    fn insert(&self, state: &mut State, entry: (Party, Stage, SocketId)) {
        state.all.insert(entry);
        self.recount(state, entry.0, |counts| counts[entry.1 as usize] += 1);
    }

    /// False if the socket has been evicted.
    fn remove(&self, state: &mut State, entry: (Party, Stage, SocketId)) -> bool {
        let was_there = state.all.remove(&entry);
        self.recount(state, entry.0, |counts| counts[entry.1 as usize] -= usize::from(was_there));
        was_there
    }

    fn recount(&self, state: &mut State, party: Party, change: impl FnOnce(&mut Counts)) {
        let counts = state.counts.entry(party).or_default();
        state.by_surplus.remove(&(self.surplus(*counts), party));
        change(counts);
        match self.surplus(*counts) {
            0 if *counts == Counts::default() => _ = state.counts.remove(&party),
            0 => {}
            surplus => _ = state.by_surplus.insert((surplus, party)),
        }
    }
}

impl State {
    fn of(&self, party: Party) -> impl Iterator<Item = &(Party, Stage, SocketId)> {
        self.all.range((party, Stage::Closing, SocketId(0))..=(party, Stage::Seated, SocketId(u64::MAX)))
    }
}

impl SocketPermit {
    pub fn socket(&self) -> SocketId {
        self.socket
    }

    pub fn party(&self) -> Party {
        self.party
    }

    /// A guest counts as its room's owner from now on.
    pub fn count_as_seated(&mut self, party: Party) {
        self.change(party, Stage::Seated);
    }

    pub fn count_as_closing(&mut self) {
        if self.stage == Stage::Seated {
            self.change(self.party, Stage::Closing);
        }
    }

    /// Whether it has ever had a seat.
    pub fn is_seated(&self) -> bool {
        self.stage != Stage::Unseated
    }

    pub fn is_evicted(&self) -> bool {
        !self.sockets.state.lock().all.contains(&(self.party, self.stage, self.socket))
    }

    fn change(&mut self, party: Party, stage: Stage) {
        let mut state = self.sockets.state.lock();
        if self.sockets.remove(&mut state, (self.party, self.stage, self.socket)) {
            self.sockets.insert(&mut state, (party, stage, self.socket));
        }
        (self.party, self.stage) = (party, stage);
    }
}

impl Drop for SocketPermit {
    fn drop(&mut self) {
        self.sockets.remove(&mut self.sockets.state.lock(), (self.party, self.stage, self.socket));
    }
}

#[cfg(test)]
mod tests {
    use super::super::party;
    use super::*;

    fn seat(sockets: &Arc<Sockets>, number: u8) -> Result<(SocketPermit, Option<SocketId>), Refused> {
        let (mut permit, evicted) = sockets.admit(party(number), 0)?;
        permit.count_as_seated(party(number));
        Ok((permit, evicted))
    }

    fn fill(sockets: &Arc<Sockets>, number: u8) -> Vec<SocketPermit> {
        std::iter::from_fn(|| Some(seat(sockets, number).ok()?.0)).collect()
    }

    #[test]
    fn a_lone_party_gets_every_socket_and_a_second_takes_half() {
        let sockets = Sockets::new(11);
        let (first, second) = (fill(&sockets, 1), fill(&sockets, 2));
        assert_eq!((first.len(), second.len(), sockets.count()), (11, 5, 11));
        assert_eq!(first.iter().filter(|permit| permit.is_evicted()).count(), 5);
        assert!(fill(&sockets, 1).is_empty());
        drop((first, second));
        assert!(sockets.state.lock().counts.is_empty() && sockets.state.lock().by_surplus.is_empty());
    }

    #[test]
    fn a_seated_pair_is_never_closed_for_a_newcomer() {
        let sockets = Sockets::new(4);
        let _pairs = [1, 1, 2, 2].map(|number| seat(&sockets, number).unwrap());
        assert_eq!(sockets.admit(party(3), 0).err(), Some(Refused::NodeFull));
    }

    #[test]
    fn a_closing_socket_goes_first_and_makes_room_for_its_own_party_too() {
        let sockets = Sockets::new(6);
        let mut all = fill(&sockets, 1);
        for (closing, newcomer) in [(4, 1), (5, 2)] {
            all[closing].count_as_closing();
            let (permit, evicted) = seat(&sockets, newcomer).unwrap();
            assert_eq!(evicted, Some(all[closing].socket()));
            all.push(permit);
        }
    }
}
