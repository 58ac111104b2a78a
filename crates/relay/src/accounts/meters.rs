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
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

/// How often the meters are looked through for those that are due.
const ROUND_INTERVAL: Duration = Duration::from_secs(1);
const SYNCS_AT_ONCE: usize = 32;
/// Longer than the check of a key can take.
const NOTICE_MEMORY: Duration = Duration::from_secs(15);

pub struct Meters {
    /// For rechecks, which wait behind nothing.
    store: Store,
    background: Store,
    cluster: Arc<Cluster>,
    endings: Arc<Endings>,
    tiers: Tiers,
    meters: Mutex<HashMap<AccountId, Arc<UsageMeter>>>,
    /// Shared by all meters, so that an account's numbers keep rising when its meter is dropped and made again.
    report_numbers: AtomicU64,
    /// When each account last changed, if that was lately.
    changed_at: Mutex<HashMap<AccountId, Instant>>,
    to_recheck: Mutex<HashMap<AccountId, Arc<UsageMeter>>>,
    has_recheck: Notify,
    round_now: Notify,
}

impl Meters {
    pub fn new(store: Store, background: Store, cluster: Arc<Cluster>, endings: Arc<Endings>, tiers: Tiers) -> Self {
        let (meters, changed_at, to_recheck, has_recheck, round_now) = Default::default();
        let report_numbers = AtomicU64::new(1);
        Self {
            store,
            background,
            cluster,
            endings,
            tiers,
            meters,
            report_numbers,
            changed_at,
            to_recheck,
            has_recheck,
            round_now,
        }
    }

    pub fn open(&self, holder: KeyHolder) -> AuthenticatedKey {
        let key = self.of(holder.id).open(holder, &self.tiers, self.cluster.now());
        // A revocation may have been announced after the key was checked, and before there was a meter to hear it.
        if self.changed_at.lock().contains_key(&key.meter.id) {
            self.sync_at_once(key.meter.clone());
        }
        key
    }

    pub fn of(&self, id: AccountId) -> Arc<UsageMeter> {
        self.meters.lock().entry(id).or_insert_with(|| Arc::new(UsageMeter::new(id))).clone()
    }

    /// The account has changed.
    pub fn recheck(&self, id: AccountId, is_deleted: bool) {
        self.changed_at.lock().insert(id, Instant::now());
        let Some(meter) = self.meters.lock().get(&id).cloned() else { return };
        if is_deleted {
            meter.invalidate_keys();
        }
        self.sync_at_once(meter);
    }

    /// The change log has named the account, perhaps because one of its rooms was taken out of the quota.
    pub fn recheck_with_rooms(&self, id: AccountId) {
        let Some(meter) = self.meters.lock().get(&id).cloned() else { return };
        meter.recount_rooms();
        self.sync_at_once(meter);
    }

    pub fn mark_all_due(&self) {
        self.meters.lock().values().for_each(|meter| meter.mark_due());
        self.round_now.notify_one();
    }

    /// The store may have lost what was written in that last stretch of time, or anything.
    pub fn suspect(&self, within: Option<Duration>) {
        self.meters.lock().values().for_each(|meter| meter.suspect(within));
        self.round_now.notify_one();
    }

    fn sync_at_once(&self, meter: Arc<UsageMeter>) {
        meter.mark_due();
        self.to_recheck.lock().insert(meter.id, meter);
        self.has_recheck.notify_one();
    }

    /// `review_sockets` is called for an account whenever one of its keys has ended or its credits have run out.
    pub async fn keep_syncing(&self, review_sockets: impl Fn(AccountId)) {
        let recheck = async {
            loop {
                self.has_recheck.notified().await;
                let meters = stream::iter(mem::take(&mut *self.to_recheck.lock()).into_values());
                meters.for_each_concurrent(SYNCS_AT_ONCE, |meter| self.sync(&self.store, meter, &review_sockets)).await;
            }
        };
        let report = async {
            loop {
                // What does not get its turn in this round is still due in the next, and has been for longer.
                let next_round = Instant::now() + ROUND_INTERVAL;
                let due = stream::iter(self.due_meters()).take_until(sleep_until(next_round));
                due.for_each_concurrent(SYNCS_AT_ONCE, |meter| self.sync(&self.background, meter, &review_sockets))
                    .await;
                let _ = timeout_at(next_round, self.round_now.notified()).await;
            }
        };
        tokio::join!(recheck, report);
    }

    /// In the order in which they are to be synced. It also forgets what is no longer needed.
    fn due_meters(&self) -> Vec<Arc<UsageMeter>> {
        self.changed_at.lock().retain(|_, at| at.elapsed() < NOTICE_MEMORY);
        let (now, is_draining, mut due) = (self.cluster.now(), self.cluster.is_draining(), Vec::new());
        self.meters.lock().retain(|_, meter| {
            if is_draining {
                meter.hurry();
            }
            let is_needed = Arc::strong_count(meter) > 1 || !meter.is_synced();
            due.extend(meter.due(now).filter(|_| is_needed).map(|place| (place, meter.clone())));
            is_needed
        });
        due.sort_unstable_by_key(|(place, _)| *place);
        due.into_iter().map(|(_, meter)| meter).collect()
    }

    /// For a node that is stopping: returns once the store has everything.
    pub async fn flush(&self) {
        const POLL: Duration = Duration::from_millis(10);
        while self.meters.lock().values().any(|meter| !meter.is_synced()) {
            self.round_now.notify_one();
            sleep(POLL).await;
        }
    }

    async fn sync(&self, store: &Store, meter: Arc<UsageMeter>, review_sockets: impl Fn(AccountId)) {
        if !self.cluster.is_reachable() {
            return;
        }
        let number = self.report_numbers.fetch_add(1, Relaxed);
        let report = meter.report(number);
        let Ok(mut reply) = store.run(&accounts::settle(meter.id, self.cluster.id, &report)).await else {
            return meter.report_failed(report);
        };
        if let Some(account) = reply.account.as_ref().filter(|_| reply.restored) {
            tracing::warn!(account = %meter.id, "put back an account that the store had lost");
            if let Err(error) = index_account(store, meter.id, account).await {
                tracing::error!(account = %meter.id, %error, "the account works, but is missing from lists, exports or sign-in");
            }
        }
        for (key, status) in report.keys.iter().zip(&mut reply.keys) {
            if *status == KeyStatus::Valid && self.endings.overrule(meter.id, key.family).is_some() {
                *status = KeyStatus::Revoked;
            }
        }
        if meter.confirm((number, &report), reply, &self.tiers, self.cluster.now()) {
            review_sockets(meter.id);
        }
    }
}

async fn index_account(store: &Store, id: AccountId, account: &Account) -> Result<(), StoreError> {
    index::add_account(store, id, &account.name, account.email.as_deref()).await?;
    identities::point_all(store, id, &account.identities).await
}
