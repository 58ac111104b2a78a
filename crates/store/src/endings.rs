//! The journal of access that was ended lately. Every node keeps a copy, from which it mends a store that loses data.

use crate::{AccountId, Call, FamilyId, Store, StoreError, Timestamp, keys};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tofu_relay_protocol::{Fingerprint, RoomId};

/// How long an entry is kept.
pub const LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
/// More than one change makes, so that entries of the same time never fill a page.
const PAGE: usize = 2000;

/// What ends an account's access, or gives it back.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// This token family was revoked.
    Revoked(FamilyId),
    /// The identity with this id was unlinked.
    Unlinked(FamilyId),
    /// Undoes an earlier [`Unlinked`](Self::Unlinked).
    Linked(FamilyId),
    /// The account was suspended.
    Suspended,
    /// Comes with [`Suspended`](Self::Suspended), and has the short digest of an identity or an address of the owner.
    Barred(FamilyId),
    /// Undoes an earlier [`Suspended`](Self::Suspended), and what that barred.
    Restored,
    /// The account was deleted.
    Deleted,
    /// This phone was blocked in this room of the account.
    Blocked(RoomId, Fingerprint),
    /// Undoes an earlier [`Blocked`](Self::Blocked).
    Unblocked(RoomId, Fingerprint),
}

/// The last time that an event happened to an account.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    /// Whose access it is.
    pub account: AccountId,
    /// What happened.
    pub event: Event,
    /// By the clock of the leases.
    pub at: Timestamp,
}

/// Of two entries for one account and event, the later stays.
pub fn record(added: &[Entry], dropped: &[Entry]) -> Call<()> {
    let args = args!(added, dropped, life: LIFE.as_micros() as u64);
    Call::new(script!("record_endings"), vec![keys::endings()], args)
}

/// The journal from that time on. An entry may come twice, and some may have outlived [`LIFE`].
pub async fn read(store: &Store, from: Timestamp) -> Result<Vec<Entry>, StoreError> {
    let mut entries = Vec::<Entry>::new();
    loop {
        let args = args!(from: entries.last().map_or(from, |last| last.at), limit: PAGE);
        let call = Call::new(script!("read_endings"), vec![keys::endings()], args);
        let page: Vec<Entry> = store.run(&call).await?;
        entries.extend_from_slice(&page);
        if page.len() < PAGE || page[0].at == page[PAGE - 1].at {
            return Ok(entries);
        }
    }
}
