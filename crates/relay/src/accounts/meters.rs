//! The usage meters of all accounts with sockets on this node, and the task that syncs them with the store.

use super::authenticator::KeyHolder;
use super::endings::Endings;
use super::meter::{AuthenticatedKey, UsageMeter};
use super::tiers::Tiers;
use crate::cluster::Cluster;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tofu_relay_store::Store;
use tofu_relay_store::accounts::{Account, KeyStatus};
use tofu_relay_store::{AccountId, StoreError, accounts, identities, index};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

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

    /// The account has changed. Returns whether the journal alone shows that a socket must now be closed.
    pub fn recheck(&self, id: AccountId) -> bool {
        self.changed_at.lock().insert(id, Instant::now());
        let Some(meter) = self.meters.lock().get(&id).cloned() else { return false };
        self.sync_at_once(meter.clone());
        meter.invalidate_keys(|family| self.endings.fault_of(id, family).is_some())
    }

    /// One of the account's rooms may have been taken out of the quota. The next sync counts them again.
    pub fn recount_rooms(&self, id: AccountId) {
        self.meters.lock().get(&id).inspect(|meter| meter.recount_rooms());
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
        tokio::join!(self.keep_rechecking(&review_sockets), self.keep_reporting(&review_sockets));
    }

    async fn keep_rechecking(&self, review_sockets: &impl Fn(AccountId)) {
        let recheck = async |meter: Arc<UsageMeter>| {
            if !self.sync(&self.store, &meter, review_sockets).await {
                self.to_recheck.lock().insert(meter.id, meter);
            }
        };
        loop {
            let _ = timeout(ROUND_INTERVAL, self.has_recheck.notified()).await;
            let meters = mem::take(&mut *self.to_recheck.lock());
            stream::iter(meters.into_values()).for_each_concurrent(SYNCS_AT_ONCE, &recheck).await;
        }
    }

    /// Each primary of a cluster has its own rounds, so that a silent one holds up no other's accounts.
    async fn keep_reporting(&self, review_sockets: &impl Fn(AccountId)) {
        let (mut rounds, mut busy) = (FuturesUnordered::new(), HashSet::new());
        loop {
            let (next_round, mut due) = (Instant::now() + ROUND_INTERVAL, HashMap::<_, Vec<_>>::new());
            for meter in self.due_meters() {
                due.entry(self.store.engine().primary_of(&meter.id.to_string())).or_default().push(meter);
            }
            // A node that is stopping has no later turn to wait for.
            let store = if self.cluster.is_draining() { &self.store } else { &self.background };
            for (primary, meters) in due.into_iter().filter(|(primary, _)| busy.insert(primary.clone())) {
                // What does not get its turn in this round is still due in the next, and has been for longer.
                let meters = stream::iter(meters).take_until(sleep_until(next_round));
                let sync =
                    move |meter: Arc<UsageMeter>| async move { _ = self.sync(store, &meter, review_sockets).await };
                rounds.push(meters.for_each_concurrent(SYNCS_AT_ONCE, sync).map(|()| primary));
            }
            let mut is_time = pin!(timeout_at(next_round, self.round_now.notified()));
            loop {
                tokio::select! {
                    Some(primary) = rounds.next() => drop(busy.take(&primary)),
                    _elapsed = &mut is_time => break,
                }
            }
        }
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

    /// For a node that is stopping: waits until the store has everything, is lost, or the time is up.
    pub async fn flush(&self, deadline: Instant) {
        const POLL: Duration = Duration::from_millis(20);
        let unsynced = || self.meters.lock().values().filter(|meter| !meter.is_synced()).count();
        while let accounts @ 1.. = unsynced() {
            if !self.cluster.is_reachable() || Instant::now() >= deadline {
                return tracing::warn!(accounts, "the last usage of some accounts was not stored");
            }
            self.round_now.notify_one();
            sleep(POLL).await;
        }
    }

    /// Returns whether the store has answered.
    async fn sync(&self, store: &Store, meter: &UsageMeter, review_sockets: impl Fn(AccountId)) -> bool {
        if !self.cluster.is_reachable() {
            return false;
        }
        let number = self.report_numbers.fetch_add(1, Relaxed);
        let report = meter.report(number);
        let Ok(mut reply) = store.run(&accounts::settle(meter.id, self.cluster.id, &report)).await else {
            meter.report_failed(report);
            return false;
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
        true
    }
}

async fn index_account(store: &Store, id: AccountId, account: &Account) -> Result<(), StoreError> {
    index::add_account(store, id, &account.name, account.email.as_deref()).await?;
    identities::point_all(store, id, &account.identities).await
}
