//! What an export holds, in brief, and whether it continues an earlier one.

use std::fmt;
use tofu_relay_store::Timestamp;
use tofu_relay_store::backup::Record;

#[derive(Debug, thiserror::Error)]
#[error("the store is empty, so there is nothing to back up; if it has lost its data, import your last backup")]
pub struct Empty;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub accounts: u64,
    pub rooms: u64,
}

impl Counts {
    pub fn add(&mut self, record: &Record) {
        match record {
            Record::Account(_) => self.accounts += 1,
            Record::Room(_) => self.rooms += 1,
        }
    }

    pub fn total(self) -> u64 {
        self.accounts + self.rooms
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count| if count == 1 { "" } else { "s" };
        write!(f, "{} account{} and {} room{}", self.accounts, plural(self.accounts), self.rooms, plural(self.rooms))
    }
}

#[derive(Clone, Copy, Default)]
pub struct Contents {
    pub counts: Counts,
    oldest_account: Option<Timestamp>,
    oldest_room: Option<Timestamp>,
    newest_room: Option<Timestamp>,
}

impl Contents {
    pub fn add(&mut self, record: &Record) {
        self.counts.add(record);
        let earliest = |known: Option<Timestamp>, time| known.into_iter().chain([time]).min();
        match record {
            Record::Account(account) => self.oldest_account = earliest(self.oldest_account, account.created),
            Record::Room(room) => {
                self.oldest_room = earliest(self.oldest_room, room.pinned);
                self.newest_room = self.newest_room.max(Some(room.pinned));
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.counts.total() == 0
    }

    /// Whether this can be a later state of the same data. A store never drops an account, since a deleted one leaves a
    /// tombstone. Rooms do go, so they decide only for a store without accounts.
    pub fn continues(&self, earlier: &Self) -> bool {
        let reaches_back = |ours: Option<Timestamp>, theirs| ours.is_some_and(|ours| ours <= theirs);
        match (earlier.oldest_account, earlier.newest_room) {
            (Some(oldest), _) => {
                reaches_back(self.oldest_account, oldest) && self.counts.accounts >= earlier.counts.accounts
            }
            (None, Some(newest)) => reaches_back(self.oldest_room, newest),
            (None, None) => true,
        }
    }
}
