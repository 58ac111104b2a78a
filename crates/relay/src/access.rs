//! Ends an account's access so that it stays ended: in the store, in every node's journal, and in Redis's snapshot.

use crate::accounts::{Endings, Suspects};
use crate::audit::Audit;
use crate::cluster::{Cluster, Rounds};
use crate::notifier::Notifier;
use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::Digest;
use tofu_relay_store::Store;
use tofu_relay_store::accounts::{self, Account};
use tofu_relay_store::endings::{self, Entry, Event};
use tofu_relay_store::families::{self, Receipt};
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::identities::{self, Identity};
use tofu_relay_store::phones::Block;
use tofu_relay_store::rooms::Outcome;
use tofu_relay_store::{AccountId, Address, FamilyId, RoomState, StoreError, Timestamp, index, inspect, quota};
use tokio::time::sleep;

const SHORTEST_MENDING_INTERVAL: Duration = Duration::from_secs(1);
const ENTRIES_PER_CALL: usize = 500;
/// The pause after a snapshot, in lengths of it. So signing in and out in a loop cannot keep Redis saving.
const SNAPSHOT_PAUSE_FACTOR: u32 = 9;

pub struct Access {
    endings: Arc<Endings>,
    store: Store,
    /// For mending. Until that is done, the journal overrules the store.
    background: Store,
    cluster: Arc<Cluster>,
    notifier: Arc<Notifier>,
    audit: Arc<Audit>,
    snapshots: Rounds,
}

impl Access {
    pub(crate) fn new(
        store: Store,
        background: Store,
        cluster: Arc<Cluster>,
        notifier: Arc<Notifier>,
        endings: Arc<Endings>,
        audit: Arc<Audit>,
    ) -> Self {
        Self { endings, store, background, cluster, notifier, audit, snapshots: Rounds::new() }
    }

    /// Follows a call that ends access, and has every node close the sockets. It comes before a call that gives access
    /// back, or a node would take that for a loss of data.
    pub async fn record(&self, id: AccountId, events: &[Event]) -> Result<(), StoreError> {
        let now = self.cluster.now();
        let entries = self.endings.date(id, events, now);
        let stored = self.notifier.run(id, &endings::record(&entries, &self.endings.add(&entries))).await;
        if stored.is_err() {
            self.endings.suspect([id], now);
        }
        self.notifier.announce_account(id, entries).await.and(stored)
    }

    pub async fn record_revoked(&self, id: AccountId, families: &[FamilyId]) -> Result<(), StoreError> {
        self.record(id, &Vec::from_iter(families.iter().copied().map(Event::Revoked))).await
    }

    /// Whether the journal has this event, and nothing has undone it.
    pub fn has_recorded(&self, id: AccountId, event: Event) -> bool {
        self.endings.holds(id, &event)
    }

    /// The last step before an operator's change is confirmed. A machine that has both Redis and the only node would
    /// take every copy in memory with it.
    pub async fn save(&self) -> Result<(), StoreError> {
        self.store.engine().renew_snapshots().await
    }

    /// The same for a logout, which anyone can make in a loop. It is confirmed even if its snapshot is late.
    pub async fn save_paced(&self) {
        if !self.cluster.alone {
            self.snapshots.succeeds_afresh().await;
        }
    }

    /// Signs out the Macs that signed in with the identity.
    pub async fn unlink(&self, id: AccountId, identity: &Identity) -> Result<Receipt, StoreError> {
        let revocation = self.notifier.run(id, &identities::unlink(id, identity)).await?;
        identities::release(&self.store, id, &[identity.digest()]).await;
        let events = revocation.revoked.iter().copied().map(Event::Revoked).chain([Event::Unlinked(identity.id())]);
        self.record(id, &Vec::from_iter(events)).await?;
        Ok(revocation)
    }

    /// Gives the number of pins that it erased. Asking again finishes a deletion that broke off.
    pub async fn delete(&self, id: AccountId, account: &Account, by: Option<IpAddr>) -> Result<usize, StoreError> {
        let (digests, event) = (identities::digests(account), by_admin("account_deleted", id, by));
        let kept = Some(&event).filter(|_| self.audit.keeps_history && !account.deleted);
        if kept.is_some() {
            // A full store must still delete. The history is then found only by the account's id.
            let _ = self.store.run(&index::add_deleted_account(id, &account.name, account.email.as_deref())).await;
        }
        let tombstone = self.notifier.run(id, &accounts::delete(id, &digests, kept)).await?;
        self.audit.log(&event);
        let barred = tombstone.map(|tombstone| tombstone.barred).unwrap_or_default();
        identities::point_barred(&self.store, id, &barred).await?;
        // Before its rooms go, so that its sockets hear that the account is gone, and not merely their room.
        self.record(id, &[Event::Deleted]).await?;
        // The sweep makes up for a failure.
        let _ = self.store.run(&index::remove_names(id, &account.name, account.email.as_deref())).await;
        if barred.is_empty() {
            identities::release(&self.store, id, &digests).await;
        }
        self.forget_rooms(id, by).await
    }

    async fn forget_rooms(&self, id: AccountId, by: Option<IpAddr>) -> Result<usize, StoreError> {
        let mut forgotten = 0;
        for room in self.store.run(&quota::all_rooms(id)).await? {
            if self.notifier.forget(&self.store, &room, Some(id), false).await? == Outcome::Done {
                self.audit.record(&self.store, &[by_admin("room_forgotten", id, by).in_room(&room)]).await;
                forgotten += 1;
            }
        }
        Ok(forgotten)
    }

    /// The suspended account, since deleted or lost, whose owner is known by one of these.
    pub async fn barring(&self, digests: &[Digest]) -> Result<Option<AccountId>, StoreError> {
        for id in self.endings.barring(digests) {
            if self.store.run(&accounts::read(id)).await?.is_none() {
                return Ok(Some(id));
            }
        }
        identities::barring(&self.store, digests).await
    }

    /// Adds to this node's journal what the store's has from that time on, and gives those entries.
    pub(crate) async fn read_journal(&self, from: Timestamp) -> Result<Vec<Entry>, StoreError> {
        endings::read(&self.store, from).await.inspect(|stored| _ = self.endings.add(stored))
    }

    /// Gives this node's journal and the store's what only the other has, from that time on.
    pub(crate) async fn sync_journal(&self, from: Timestamp) -> Result<(), StoreError> {
        let stored = self.read_journal(from).await?;
        let (stored, mut lacking) = (HashSet::<Entry>::from_iter(stored), self.endings.recent(self.cluster.now()));
        lacking.retain(|entry| entry.at >= from && !stored.contains(entry));
        for entries in lacking.chunks(ENTRIES_PER_CALL) {
            self.store.run(&endings::record(entries, &[])).await?;
        }
        Ok(())
    }

    pub(crate) async fn keep_mending(&self) {
        loop {
            let Suspects { accounts, since } = self.endings.next_suspects().await;
            let (mut suspects, mut outcome) = (Vec::from_iter(accounts), self.sync_journal(since).await);
            while let (Ok(()), Some(id)) = (&outcome, suspects.last()) {
                let id = *id;
                outcome = self.mend(id).await.inspect(|()| _ = suspects.pop());
                // A room may be on a primary that is away, which must not keep the other accounts from being mended.
                if !matches!(self.mend_blocks(id).await, Ok(()) | Err(StoreError::Script { .. })) {
                    self.endings.suspect([id], self.cluster.now());
                }
            }
            if outcome.is_err() {
                self.endings.suspect(suspects, since);
            }
            sleep(SHORTEST_MENDING_INTERVAL).await;
        }
    }

    /// Ends again what the journal has and the account lacks.
    async fn mend(&self, id: AccountId) -> Result<(), StoreError> {
        let Some(account) = self.background.run(&accounts::read(id)).await? else { return Ok(()) };
        if account.deleted {
            return self.forget_rooms(id, None).await.map(drop);
        }
        let has = |event| self.endings.holds(id, &event);
        let lacks_suspension = || account.suspended.is_none() && has(Event::Suspended);
        let unlinked = || Vec::from_iter(account.identities.iter().filter(|it| has(Event::Unlinked(it.id()))));
        if lacks_suspension() || !unlinked().is_empty() {
            // Whoever has just given access back wrote to the journal first.
            self.sync_journal(Timestamp::default()).await?;
        }
        let revocation = self.store.run(&families::revoke(id, &self.endings.revoked(id), false)).await?;
        if revocation.ended.is_empty() && !lacks_suspension() && unlinked().is_empty() && !has(Event::Deleted) {
            return Ok(());
        }
        tracing::warn!(account = %id, "the store had lost a revocation, a suspension or a deletion; ending that access again");
        if lacks_suspension() {
            self.notifier.run(id, &accounts::set_suspended(id, true)).await?;
        }
        for identity in unlinked() {
            self.unlink(id, identity).await?;
        }
        if has(Event::Deleted) {
            self.delete(id, &account, None).await?;
        }
        self.snapshots.ask();
        self.notifier.announce_account(id, Vec::new()).await
    }

    /// A node that has a socket in the room puts a block back sooner. This is for the rooms that have none.
    async fn mend_blocks(&self, id: AccountId) -> Result<(), StoreError> {
        for (room, phone, at) in self.endings.blocks(id) {
            let Some(RoomState { erased, room: Some(stored) }) = self.background.run(&inspect::room(&room)).await?
            else {
                continue;
            };
            let is_later = |time| self.cluster.to_lease_time(&room, time) > at;
            // A block ends with its pin, unless that was lost and its Mac has made it again.
            let has_ended = is_later(stored.born) && (is_later(erased) || !is_later(self.cluster.lost_at(&room)));
            if has_ended || stored.blocks(phone) {
                continue;
            }
            // Whoever has just unblocked it wrote to the journal first.
            self.read_journal(at).await?;
            if self.endings.holds(id, &Event::Blocked(room.clone(), phone)) {
                tracing::warn!(%room, %phone, "the store had lost a block; blocking that phone again");
                let since = self.cluster.room_time(&room, Instant::now()) - self.cluster.now().since(at);
                self.notifier.block(&room, phone, Block::Restore(since)).await?;
                self.snapshots.ask();
            }
        }
        Ok(())
    }

    pub(crate) async fn keep_saving_snapshots(&self) {
        loop {
            self.snapshots.wait_for_next(Duration::MAX).await;
            let began = Instant::now();
            if self.save().await.is_ok() {
                self.snapshots.finish(began);
            }
            sleep(began.elapsed() * SNAPSHOT_PAUSE_FACTOR).await;
        }
    }
}

/// Without an address, the node does again what an admin did and the store has lost.
fn by_admin(event: &'static str, id: AccountId, address: Option<IpAddr>) -> AuditEvent {
    AuditEvent { address: address.map(Address), ..AuditEvent::of(event, id).by("admin") }
}
