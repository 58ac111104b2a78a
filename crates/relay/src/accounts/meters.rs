//! The usage meters of all accounts with sockets on this node, and the task that syncs them with the store.

use super::authenticator::KeyHolder;
use super::endings::Endings;
use super::meter::{AuthenticatedKey, UsageMeter};
use super::tiers::Tiers;
use crate::cluster::Cluster;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tofu_relay_store::Store;
use tofu_relay_store::accounts::{Account, KeyStatus};
use tofu_relay_store::{AccountId, StoreError, accounts, identities, index};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

/// How often the meters are looked through for those that are due.
const ROUND_INTERVAL: Duration = Duration::from_secs(1);
const SYNCS_AT_ONCE: usize = 32;

pub struct Meters {
    store: Store,
    cluster: Arc<Cluster>,
    endings: Arc<Endings>,
    tiers: Tiers,
    meters: Mutex<HashMap<AccountId, Arc<UsageMeter>>>,
    /// Shared by all meters, so that an account's numbers keep rising when its meter is dropped and made again.
    batch_numbers: AtomicU64,
    notices: AtomicU64,
    /// The meters that a notice has named. They are synced at once, without a look at the others.
    noticed: Mutex<HashMap<AccountId, Arc<UsageMeter>>>,
    has_notice: Notify,
    round_now: Notify,
}

impl Meters {
    pub fn new(store: Store, cluster: Arc<Cluster>, endings: Arc<Endings>, tiers: Tiers) -> Self {
        let (meters, notices, noticed, has_notice, round_now) = Default::default();
        Self {
            store,
            cluster,
            endings,
            tiers,
            meters,
            batch_numbers: AtomicU64::new(1),
            notices,
            noticed,
            has_notice,
            round_now,
        }
    }

    /// Read it before checking a key, and pass it to [`open`](Self::open).
    pub fn notices_heard(&self) -> u64 {
        self.notices.load(Relaxed)
    }

    pub fn open(&self, holder: KeyHolder, notices_heard: u64) -> AuthenticatedKey {
        let key = self.of(holder.id).open(holder.account, holder.key, &self.tiers, self.cluster.now());
        // A revocation may have been announced after the key was checked, and before there was a meter to hear it.
        if self.notices_heard() != notices_heard {
            key.meter.mark_due();
        }
        key
    }

    pub fn of(&self, id: AccountId) -> Arc<UsageMeter> {
        self.meters.lock().entry(id).or_insert_with(|| Arc::new(UsageMeter::new(id))).clone()
    }

    pub fn recheck(&self, id: AccountId, is_deleted: bool) {
        self.notices.fetch_add(1, Relaxed);
        if let Some(meter) = self.meters.lock().get(&id) {
            if is_deleted {
                meter.invalidate_keys();
            }
            meter.mark_due();
            self.noticed.lock().insert(id, meter.clone());
            self.has_notice.notify_one();
        }
    }

    /// The store may have lost the accounts' lists of rooms. It takes effect with the next [`recheck_all`](Self::recheck_all).
    pub fn relist_rooms(&self) {
        self.meters.lock().values().for_each(|meter| meter.mark_rooms_due());
    }

    /// Notices or stored data may have been lost.
    pub fn recheck_all(&self) {
        self.notices.fetch_add(1, Relaxed);
        self.meters.lock().values().for_each(|meter| meter.mark_due());
        self.round_now.notify_one();
    }

    /// `review_sockets` is called for an account whenever one of its keys has ended or its credits have run out.
    pub async fn keep_syncing(&self, review_sockets: impl Fn(AccountId)) {
        let mut next_round = Instant::now();
        loop {
            let is_round = tokio::select! {
                biased;
                () = sleep_until(next_round) => true,
                () = self.round_now.notified() => true,
                () = self.has_notice.notified() => false,
            };
            let mut due = mem::take(&mut *self.noticed.lock());
            if is_round {
                next_round = Instant::now() + ROUND_INTERVAL;
                let now = self.cluster.now();
                self.meters.lock().retain(|id, meter| {
                    due.extend(meter.is_due(now).then(|| (*id, meter.clone())));
                    Arc::strong_count(meter) > 1 || !meter.is_synced()
                });
            }
            let sync = |meter| self.sync(meter, &review_sockets);
            stream::iter(due.into_values()).for_each_concurrent(SYNCS_AT_ONCE, sync).await;
        }
    }

    /// For a node that is stopping: returns once the store has everything.
    pub async fn flush(&self) {
        const POLL: Duration = Duration::from_millis(10);
        while self.meters.lock().values().any(|meter| !meter.is_synced()) {
            self.round_now.notify_one();
            sleep(POLL).await;
        }
    }

    async fn sync(&self, meter: Arc<UsageMeter>, review_sockets: impl Fn(AccountId)) {
        if !self.cluster.is_reachable() {
            return;
        }
        let report = meter.report(self.batch_numbers.fetch_add(1, Relaxed));
        let call = accounts::settle(meter.id, self.cluster.id, &report);
        let Ok(mut reply) = self.store.run(&call).await else {
            return meter.report_failed(report);
        };
        if let Some(account) = reply.account.as_ref().filter(|_| reply.restored) {
            tracing::warn!(account = %meter.id, "put back an account that the store had lost");
            if let Err(error) = self.index(meter.id, account).await {
                tracing::error!(account = %meter.id, %error, "the account works, but is missing from lists, exports or sign-in");
            }
        }
        for (key, status) in report.keys.iter().zip(&mut reply.keys) {
            if *status == KeyStatus::Valid && self.endings.overrule(meter.id, key.family).is_some() {
                *status = KeyStatus::Revoked;
            }
        }
        if meter.confirm(&report, reply, &self.tiers, self.cluster.now()) {
            review_sockets(meter.id);
        }
    }

    async fn index(&self, id: AccountId, account: &Account) -> Result<(), StoreError> {
        index::add_account(&self.store, id, &account.name, account.email.as_deref()).await?;
        identities::point_all(&self.store, id, &account.identities).await
    }
}
