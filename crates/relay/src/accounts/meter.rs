//! One account's usage meter on this node: the keys and rooms that it has open, and usage not yet in the store.

use super::rfc3339;
use super::tiers::{Tier, Tiers};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, Quota, RoomId};
use tofu_relay_store::accounts::{Account, KeyStatus, OpenKey, Report, Settlement, UsageBatch};
use tofu_relay_store::{AccountId, Timestamp};

/// How often an account that is sending has its counts stored.
const USAGE_INTERVAL: Duration = Duration::from_secs(3);
/// How often any account with a socket has its keys checked and its connected time stored.
const CHECK_INTERVAL: Duration = Duration::from_secs(55);
/// A room counts against the quota for 15 minutes from its last renewal.
const ROOM_RENEWAL_INTERVAL: Duration = Duration::from_secs(4 * 60);

pub struct UsageMeter {
    pub id: AccountId,
    /// Messages forwarded since the meter was opened, and the count at which its credits run out.
    messages: AtomicU64,
    ceiling: AtomicU64,
    state: Mutex<State>,
}

struct State {
    account: Option<Account>,
    tier: Tier,
    keys: HashMap<Digest, Arc<KeyWatch>>,
    /// Rooms whose Mac is here, and whether each was found to be over the quota.
    macs: HashMap<RoomId, Arc<AtomicBool>>,
    arrived: Vec<RoomId>,
    left: Vec<RoomId>,
    paired_rooms: u32,
    paired_time: Duration,
    paired_time_counted_at: Instant,
    stored_messages: u64,
    /// Sent, but not confirmed. It is sent again unchanged, so that the store can tell that it has seen it.
    batch: Option<UsageBatch>,
    is_due: bool,
    synced_at: Instant,
    rooms_due_at: Instant,
    /// The store may have lost the rooms, or let them lapse. That is no race, so none is closed for it.
    must_relist: bool,
}

struct KeyWatch {
    key: OpenKey,
    is_dead: AtomicBool,
}

/// An open socket's hold on its account and its key.
pub struct AuthenticatedKey {
    pub meter: Arc<UsageMeter>,
    key: Arc<KeyWatch>,
}

/// A seated Mac's hold on its place in the room quota. While it is paired, its account pays for the time.
pub struct MacPresence {
    meter: Arc<UsageMeter>,
    room: RoomId,
    is_over_quota: Arc<AtomicBool>,
    is_paired: bool,
}

impl UsageMeter {
    pub(super) fn new(id: AccountId) -> Self {
        let now = Instant::now();
        let state = State {
            account: None,
            tier: Tier::default(),
            keys: HashMap::new(),
            macs: HashMap::new(),
            arrived: Vec::new(),
            left: Vec::new(),
            paired_rooms: 0,
            paired_time: Duration::ZERO,
            paired_time_counted_at: now,
            stored_messages: 0,
            batch: None,
            is_due: false,
            synced_at: now,
            rooms_due_at: now + ROOM_RENEWAL_INTERVAL,
            must_relist: false,
        };
        Self { id, messages: AtomicU64::new(0), ceiling: AtomicU64::new(u64::MAX), state: Mutex::new(state) }
    }

    pub(super) fn open(
        self: &Arc<Self>,
        account: Account,
        key: OpenKey,
        tiers: &Tiers,
        now: Timestamp,
    ) -> AuthenticatedKey {
        let mut state = self.state.lock();
        // The store's figures may or may not include an unconfirmed batch.
        if state.batch.is_none() || state.account.is_none() {
            state.tier = tiers.get(&account.tier);
            state.account = Some(account);
            self.update_ceiling(&state, now);
        }
        let watch = state.keys.entry(key.digest).or_insert_with(|| Arc::new(KeyWatch { key, is_dead: false.into() }));
        AuthenticatedKey { meter: self.clone(), key: watch.clone() }
    }

    #[inline]
    pub fn credits_left(&self) -> u64 {
        self.ceiling.load(Relaxed).saturating_sub(self.messages.load(Relaxed))
    }

    #[inline]
    pub fn charge(&self, messages: u64) {
        self.messages.fetch_add(messages, Relaxed);
    }

    pub fn tier(&self) -> Tier {
        self.state.lock().tier
    }

    pub fn email(&self) -> Option<String> {
        self.state.lock().account.as_ref()?.email.clone()
    }

    pub fn quota(&self, now: Timestamp) -> Quota {
        let state = self.state.lock();
        let usage = state.account.as_ref().map(|account| account.usage_at(now)).unwrap_or_default();
        let grant = state.account.as_ref().and_then(|account| account.grant_at(now));
        let unstored = self.messages.load(Relaxed) - state.stored_messages;
        Quota {
            usage: usage.credits() + unstored,
            limit: state.tier.credits,
            period: format!("5h-{}", usage.window),
            resets_at: rfc3339(usage.ends()),
            extra_quota_used: grant.map(|grant| grant.limit.min(grant.used + unstored)),
            extra_quota_limit: grant.map(|grant| grant.limit),
            extra_quota_expires_at: grant.map(|grant| rfc3339(grant.expires)),
        }
    }

    pub fn seat_mac(self: &Arc<Self>, room: RoomId) -> MacPresence {
        let (mut state, is_over_quota) = (self.state.lock(), Arc::<AtomicBool>::default());
        state.macs.insert(room.clone(), is_over_quota.clone());
        state.arrived.push(room.clone());
        MacPresence { meter: self.clone(), room, is_over_quota, is_paired: false }
    }

    /// Has the meter synced with the store within a second.
    pub fn mark_due(&self) {
        self.state.lock().is_due = true;
    }

    pub(super) fn mark_rooms_due(&self) {
        self.state.lock().must_relist = true;
    }

    pub(super) fn invalidate_keys(&self) {
        self.state.lock().keys.drain().for_each(|(_, watch)| watch.is_dead.store(true, Relaxed));
    }

    /// Whether there is reason to call the store now.
    pub(super) fn is_due(&self, now: Timestamp) -> bool {
        let state = self.state.lock();
        // A new window or an expired grant changes the ceiling without any news from the store.
        self.update_ceiling(&state, now);
        let has_sent = self.messages.load(Relaxed) > state.stored_messages;
        state.is_due || state.synced_at.elapsed() >= if has_sent { USAGE_INTERVAL } else { CHECK_INTERVAL }
    }

    pub(super) fn is_synced(&self) -> bool {
        let state = self.state.lock();
        !state.is_due && state.batch.is_none() && self.messages.load(Relaxed) == state.stored_messages
    }

    pub(super) fn report(&self, batch_number: u64) -> Report {
        let mut state = self.state.lock();
        state.count_paired_time();
        let (messages, seconds) = (self.messages.load(Relaxed) - state.stored_messages, state.paired_time.as_secs());
        if state.batch.is_none() && messages + seconds > 0 {
            state.paired_time -= Duration::from_secs(seconds);
            state.batch = Some(UsageBatch { number: batch_number, messages, seconds });
        }
        let now = Instant::now();
        let (mut connected, mut arrived) = (Vec::new(), mem::take(&mut state.arrived));
        arrived.retain(|room| state.macs.contains_key(room));
        let must_relist = mem::take(&mut state.must_relist);
        if must_relist || now >= state.rooms_due_at {
            state.rooms_due_at = now + ROOM_RENEWAL_INTERVAL;
            connected.extend(state.macs.keys().cloned());
        }
        (state.is_due, state.synced_at) = (false, now);
        Report {
            known: state.account.clone(),
            keys: state.keys.values().map(|watch| watch.key).collect(),
            connected,
            arrived,
            room_limit: if must_relist { u32::MAX } else { state.tier.rooms },
            left: mem::take(&mut state.left),
            batch: state.batch,
        }
    }

    /// Returns whether any socket must now be closed.
    pub(super) fn confirm(&self, report: &Report, settlement: Settlement, tiers: &Tiers, now: Timestamp) -> bool {
        let mut state = self.state.lock();
        state.stored_messages += state.batch.take().map_or(0, |batch| batch.messages);
        // Time that passed while a batch was being resent must not go when the meter is closed.
        state.is_due |= state.paired_rooms == 0 && state.paired_time.as_secs() > 0;
        let (mut has_dead_key, had_credits) = (false, self.credits_left() > 0);
        for (key, status) in report.keys.iter().zip(settlement.keys) {
            if status != KeyStatus::Valid
                && let Some(watch) = state.keys.remove(&key.digest)
            {
                watch.is_dead.store(true, Relaxed);
                has_dead_key = true;
            }
        }
        for is_over_quota in settlement.over_quota.iter().filter_map(|room| state.macs.get(room)) {
            is_over_quota.store(true, Relaxed);
        }
        state.keys.retain(|_, watch| Arc::strong_count(watch) > 1);
        if let Some(account) = settlement.account {
            // Open sockets keep their limits if the account moves to a tier that this node lacks.
            state.tier = tiers.find(&account.tier).unwrap_or(state.tier);
            state.account = Some(account);
        }
        self.update_ceiling(&state, now);
        // The shards' own checks find a Mac that is over the quota, and credits that ran out in another way.
        has_dead_key || (had_credits && self.credits_left() == 0)
    }

    pub(super) fn report_failed(&self, report: Report) {
        let mut state = self.state.lock();
        state.arrived.extend(report.arrived);
        state.left.extend(report.left);
        state.is_due = true;
        state.must_relist |= !report.connected.is_empty();
    }

    fn update_ceiling(&self, state: &State, now: Timestamp) {
        let left = state.account.as_ref().and_then(|account| state.tier.credits_left(account, now));
        self.ceiling.store(left.map_or(u64::MAX, |left| state.stored_messages.saturating_add(left)), Relaxed);
    }
}

impl State {
    fn count_paired_time(&mut self) {
        let now = Instant::now();
        self.paired_time += (now - mem::replace(&mut self.paired_time_counted_at, now)) * self.paired_rooms;
    }
}

impl AuthenticatedKey {
    /// Its key was revoked or has expired, or its account was suspended or deleted.
    pub fn is_dead(&self) -> bool {
        self.key.is_dead.load(Relaxed)
    }
}

impl MacPresence {
    /// Racing calls let it in beside all the rooms that its account may have.
    pub fn is_over_quota(&self) -> bool {
        self.is_over_quota.load(Relaxed)
    }

    pub fn set_paired(&mut self, is_paired: bool) {
        if mem::replace(&mut self.is_paired, is_paired) != is_paired {
            let mut state = self.meter.state.lock();
            state.count_paired_time();
            state.paired_rooms = if is_paired { state.paired_rooms + 1 } else { state.paired_rooms - 1 };
        }
    }
}

impl Drop for MacPresence {
    fn drop(&mut self) {
        self.set_paired(false);
        let mut state = self.meter.state.lock();
        // Unless another socket has replaced this one.
        if state.macs.get(&self.room).is_some_and(|latest| Arc::ptr_eq(latest, &self.is_over_quota)) {
            state.macs.remove(&self.room);
        }
        state.left.push(self.room.clone());
        state.is_due = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn let_pass(meter: &UsageMeter, seconds: u64) {
        meter.state.lock().paired_time_counted_at -= Duration::from_secs(seconds);
    }

    fn confirm(meter: &UsageMeter, report: &Report) {
        meter.confirm(report, Settlement::default(), &Tiers::default(), Timestamp::now());
    }

    #[test]
    fn a_failed_batch_is_resent_unchanged_and_what_came_after_it_follows() {
        let meter = Arc::new(UsageMeter::new(AccountId::random()));
        let mut mac = meter.seat_mac("ROOM".parse().unwrap());
        mac.set_paired(true);
        meter.charge(5);
        let failed = meter.report(1);
        let first = failed.batch.unwrap();
        meter.report_failed(failed);

        let_pass(&meter, 30);
        drop(mac);
        let resent = meter.report(2);
        assert_eq!((resent.batch, first.messages), (Some(first), 5));
        confirm(&meter, &resent);
        assert!(!meter.is_synced());

        let last = meter.report(3);
        assert!(matches!(last.batch, Some(UsageBatch { number: 3, messages: 0, seconds: 30.. })));
        assert!(!meter.is_synced(), "a stopping node must wait for a batch that is under way");
        confirm(&meter, &last);
        assert!(meter.is_synced());
    }

    #[test]
    fn only_paired_time_counts() {
        let meter = Arc::new(UsageMeter::new(AccountId::random()));
        let _alone = meter.seat_mac("ROOM".parse().unwrap());
        let_pass(&meter, 30);
        assert_eq!(meter.report(1).batch, None);
    }
}
