//! This node's copy of the journal of ended access. It refuses what a store that has lost data would let in.

use super::fault::KeyFault;
use parking_lot::{Mutex, RwLock};
use std::collections::{HashMap, HashSet};
use tofu_relay_protocol::{Digest, Fingerprint, RoomId};
use tofu_relay_store::endings::{Entry, Event, LIFE};
use tofu_relay_store::identities::shorten;
use tofu_relay_store::{AccountId, FamilyId, Timestamp};
use tokio::sync::Notify;

/// For each account, and as many as it can have token families. So no account pushes another's out.
const MAX_REVOCATIONS: usize = 1024;

#[derive(Default)]
pub struct Endings {
    journal: RwLock<HashMap<AccountId, AccountJournal>>,
    suspects: Mutex<Option<Suspects>>,
    is_stale: Notify,
}

/// What the store may lack: the endings of these accounts, and its own journal's entries from that time on.
pub struct Suspects {
    pub accounts: HashSet<AccountId>,
    pub since: Timestamp,
}

#[derive(Default)]
struct AccountJournal(HashMap<Event, Timestamp>);

impl AccountJournal {
    fn holds(&self, event: &Event) -> bool {
        let undone = match event {
            Event::Suspended | Event::Barred(_) => self.0.get(&Event::Restored),
            Event::Unlinked(identity) => self.0.get(&Event::Linked(*identity)),
            Event::Blocked(room, phone) => self.0.get(&Event::Unblocked(room.clone(), *phone)),
            _ => None,
        };
        self.0.get(event) > undone
    }

    fn revocations(&self) -> impl Iterator<Item = (Timestamp, FamilyId)> {
        self.0
            .iter()
            .filter_map(|(event, at)| if let Event::Revoked(family) = event { Some((*at, *family)) } else { None })
    }
}

impl Endings {
    /// Dates events after all that the account has had, whatever the clock says.
    pub fn date(&self, account: AccountId, events: &[Event], now: Timestamp) -> Vec<Entry> {
        let last = self.journal.read().get(&account).and_then(|own| own.0.values().max().copied());
        let at = last.map_or(now, |last| now.max(Timestamp(last.0 + 1)));
        events.iter().map(|event| Entry { account, event: event.clone(), at }).collect()
    }

    /// Gives the revocations that had to make room.
    pub fn add(&self, entries: &[Entry]) -> Vec<Entry> {
        let (mut journal, mut dropped) = (self.journal.write(), Vec::new());
        for Entry { account, event, at } in entries.iter().cloned() {
            let own = journal.entry(account).or_default();
            own.0.entry(event).and_modify(|known| *known = at.max(*known)).or_insert(at);
            if own.0.len() > MAX_REVOCATIONS
                && own.revocations().count() > MAX_REVOCATIONS
                && let Some((at, oldest)) = own.revocations().min()
            {
                own.0.remove(&Event::Revoked(oldest));
                dropped.push(Entry { account, event: Event::Revoked(oldest), at });
            }
        }
        dropped
    }

    /// Forgets what is too old, and gives the rest.
    pub fn recent(&self, now: Timestamp) -> Vec<Entry> {
        let mut entries = Vec::new();
        self.journal.write().retain(|&account, own| {
            own.0.retain(|_, at| *at + LIFE > now);
            entries.extend(own.0.iter().map(|(event, &at)| Entry { account, event: event.clone(), at }));
            !own.0.is_empty()
        });
        entries
    }

    /// Whether this has happened, and has not been undone.
    pub fn holds(&self, account: AccountId, event: &Event) -> bool {
        self.journal.read().get(&account).is_some_and(|own| own.holds(event))
    }

    /// The accounts whose owner was known by one of these when they were suspended.
    pub fn barring(&self, digests: &[Digest]) -> Vec<AccountId> {
        let bars = Vec::from_iter(digests.iter().copied().map(shorten).map(Event::Barred));
        let is_barring = |own: &AccountJournal| own.holds(&Event::Suspended) && bars.iter().any(|it| own.holds(it));
        self.journal.read().iter().filter(|(_, own)| is_barring(own)).map(|(id, _)| *id).collect()
    }

    pub fn revoked(&self, account: AccountId) -> Vec<FamilyId> {
        self.journal.read().get(&account).into_iter().flat_map(AccountJournal::revocations).map(|(_, it)| it).collect()
    }

    /// The phones that are blocked in the account's rooms, each with the time of its block.
    pub fn blocks(&self, account: AccountId) -> Vec<(RoomId, Fingerprint, Timestamp)> {
        let journal = self.journal.read();
        let Some(own) = journal.get(&account) else { return Vec::new() };
        let block = |(event, at): (&Event, &Timestamp)| match event {
            Event::Blocked(room, phone) if own.holds(event) => Some((room.clone(), *phone, *at)),
            _ => None,
        };
        own.0.iter().filter_map(block).collect()
    }

    /// Judges a credential that the store has accepted, and has the store mended if it should not have.
    pub fn overrule(&self, account: AccountId, family: FamilyId) -> Option<KeyFault> {
        self.fault_of(account, family).inspect(|_| self.suspect([account], Timestamp::default()))
    }

    /// What the journal holds against a credential of this token family.
    pub fn fault_of(&self, account: AccountId, family: FamilyId) -> Option<KeyFault> {
        let faults = [
            (Event::Deleted, KeyFault::AccountDeleted),
            (Event::Revoked(family), KeyFault::Revoked(account)),
            // The family of a sign-in code is its identity.
            (Event::Unlinked(family), KeyFault::Revoked(account)),
            (Event::Suspended, KeyFault::Suspended(account)),
        ];
        let journal = self.journal.read();
        faults.into_iter().find(|(event, _)| journal.get(&account).is_some_and(|it| it.holds(event))).map(|it| it.1)
    }

    /// The store may have lost what happened from that time on, or been given a backup's data.
    pub fn suspect_since(&self, since: Timestamp) {
        let is_recent = |own: &AccountJournal| own.0.values().any(|at| *at >= since);
        let accounts = Vec::from_iter(self.journal.read().iter().filter(|(_, it)| is_recent(it)).map(|(id, _)| *id));
        self.suspect(accounts, since);
    }

    /// Has the store's journal compared with this one from that time on, and then these accounts.
    pub fn suspect(&self, accounts: impl IntoIterator<Item = AccountId>, since: Timestamp) {
        let mut suspects = self.suspects.lock();
        let suspects = suspects.get_or_insert_with(|| Suspects { accounts: HashSet::new(), since });
        suspects.accounts.extend(accounts);
        suspects.since = suspects.since.min(since);
        self.is_stale.notify_one();
    }

    pub async fn next_suspects(&self) -> Suspects {
        loop {
            if let Some(suspects) = self.suspects.lock().take() {
                return suspects;
            }
            self.is_stale.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp(1);

    fn happen(endings: &Endings, account: AccountId, event: Event) -> Vec<Entry> {
        endings.add(&endings.date(account, &[event], NOW))
    }

    #[test]
    fn the_later_of_a_suspension_and_its_end_holds_in_whatever_order_they_are_heard() {
        let (here, there, account) = (Endings::default(), Endings::default(), AccountId::random());
        for (event, is_suspended) in [(Event::Suspended, true), (Event::Restored, false), (Event::Suspended, true)] {
            let before = here.recent(NOW);
            happen(&here, account, event);
            there.add(&here.recent(NOW));
            there.add(&before);
            assert_eq!(there.holds(account, &Event::Suspended), is_suspended);
        }
    }

    #[test]
    fn a_flood_of_revocations_pushes_out_only_its_own_accounts_oldest() {
        let (endings, quiet, busy, first) =
            (Endings::default(), AccountId::random(), AccountId::random(), FamilyId::random());
        for (account, event) in
            [(quiet, Event::Revoked(first)), (busy, Event::Suspended), (busy, Event::Revoked(first))]
        {
            happen(&endings, account, event);
        }
        let family = |number: usize| Event::Revoked(format!("{number:08x}").parse().unwrap());
        let dropped = Vec::from_iter((0..MAX_REVOCATIONS).flat_map(|number| happen(&endings, busy, family(number))));
        assert!(
            matches!(&dropped[..], [Entry { account, event, .. }] if *account == busy && *event == Event::Revoked(first))
        );
        assert!(endings.holds(quiet, &Event::Revoked(first)) && endings.holds(busy, &Event::Suspended));
        assert!(endings.recent(Timestamp::MAX).is_empty());
    }
}
