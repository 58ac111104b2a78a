//! One account's usage meter on this node: the keys and rooms that it has open, and usage not yet in the store.

mod holds;
#[cfg(test)]
mod tests;

pub use holds::{AuthenticatedKey, MacPresence};

use super::rfc3339;
use super::tiers::{Tier, Tiers};
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, Quota, RoomId};
use tofu_relay_store::accounts::{Account, KeyStatus, OpenKey, Report, Settlement, UsageBatch};
use tofu_relay_store::{AccountId, FamilyId, Timestamp};

/// How often an account that is sending has its counts stored.
const USAGE_INTERVAL: Duration = Duration::from_secs(3);
/// A room counts against the quota for this long from its last renewal (`lib/quota.lua`).
const ROOM_LIFE: Duration = Duration::from_secs(15 * 60);
/// The longest that an idle account goes without a report, which renews its rooms and keys and stores its connected time.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(10 * 60);
/// A renewal comes up to this much sooner, so that the accounts of one storm do not stay in step.
const RENEWAL_SPREAD: Duration = Duration::from_secs(2 * 60);
/// How long a report may wait that a Mac has left. It is not needed if the Mac comes back, so it must outlast a storm.
const LEAVE_WAIT: Duration = Duration::from_secs(115);
/// How long a report may wait that spends the last credits.
const SHORT_WAIT: Duration = Duration::from_secs(55);
/// When reports queue up, those of accounts that are sending go first, unless another has waited this much longer.
const SENDERS_LEAD: Duration = Duration::from_secs(30);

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
    /// Rooms whose place in the quota is to be checked, since a racing call may have taken it away.
    unchecked: HashSet<RoomId>,
    left: HashSet<RoomId>,
    paired_rooms: u32,
    paired_time: Duration,
    paired_time_counted_at: Instant,
    stored_messages: u64,
    /// Sent, but not confirmed. It is sent again unchanged, so that the store can tell that it has seen it.
    batch: Option<UsageBatch>,
    /// When there is something to tell or to ask, other than messages and the renewal.
    due_at: Option<Instant>,
    synced_at: Instant,
    /// The last report or new socket. What the store wrote for either could be lost in a failover soon after.
    written_at: Instant,
    renewal_due_at: Instant,
    /// The number of the latest report whose answer has come. A recheck can overtake a report that waits for its turn.
    confirmed: u64,
    reports_under_way: u8,
    /// The store may have lost the rooms, or let them lapse. That is no race, so none is closed for it.
    must_relist: bool,
}

struct KeyWatch {
    key: OpenKey,
    is_dead: AtomicBool,
}

impl UsageMeter {
    pub(super) fn new(id: AccountId) -> Self {
        let now = Instant::now();
        let state = State {
            account: None,
            tier: Tier::default(),
            keys: HashMap::new(),
            macs: HashMap::new(),
            unchecked: HashSet::new(),
            left: HashSet::new(),
            paired_rooms: 0,
            paired_time: Duration::ZERO,
            paired_time_counted_at: now,
            stored_messages: 0,
            batch: None,
            due_at: None,
            synced_at: now,
            written_at: now,
            renewal_due_at: now + renewal_interval(),
            confirmed: 0,
            reports_under_way: 0,
            must_relist: false,
        };
        Self { id, messages: AtomicU64::new(0), ceiling: AtomicU64::new(u64::MAX), state: Mutex::new(state) }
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

    /// Has the meter synced at its next turn.
    pub(super) fn mark_due(&self) {
        self.state.lock().make_due(Duration::ZERO);
    }

    /// For a guest's socket: a sync is how a new meter learns the owner's quota.
    pub fn load_account(&self) {
        let mut state = self.state.lock();
        if state.account.is_none() {
            state.make_due(Duration::ZERO);
        }
    }

    /// For a socket that closes.
    pub fn store_messages(&self) {
        let mut state = self.state.lock();
        if self.has_sent(&state) {
            state.make_due(Duration::ZERO);
        }
    }

    /// The next report checks every connected room's place in the quota.
    pub(super) fn recount_rooms(&self) {
        let State { unchecked, macs, .. } = &mut *self.state.lock();
        unchecked.extend(macs.keys().cloned());
    }

    /// The store may have lost what was written in that last stretch of time, or anything.
    pub(super) fn suspect(&self, within: Option<Duration>) {
        let mut state = self.state.lock();
        if within.is_none_or(|within| state.written_at.elapsed() <= within) {
            state.must_relist = true;
            state.make_due(Duration::ZERO);
        }
    }

    fn has_sent(&self, state: &State) -> bool {
        self.messages.load(Relaxed) > state.stored_messages
    }

    /// Returns whether any socket must now be closed.
    pub(super) fn invalidate_keys(&self, has_ended: impl Fn(FamilyId) -> bool) -> bool {
        let keys = &mut self.state.lock().keys;
        let ended = keys.extract_if(|_, watch| has_ended(watch.key.family));
        ended.map(|(_, watch)| watch.is_dead.store(true, Relaxed)).count() > 0
    }

    /// If there is reason to call the store now: a time by which to order it among the others.
    pub(super) fn due(&self, now: Timestamp) -> Option<Instant> {
        let state = self.state.lock();
        // A new window or an expired grant changes the ceiling without any news from the store.
        self.update_ceiling(&state, now);
        let (has_sent, time_credits) = (self.has_sent(&state), 2 * RENEWAL_INTERVAL.as_secs() / 60);
        let may_run_out = self.credits_left() < time_credits * u64::from(state.paired_rooms);
        let interval = has_sent.then_some(USAGE_INTERVAL).or(may_run_out.then_some(SHORT_WAIT));
        let times = [state.due_at, interval.map(|interval| state.synced_at + interval), Some(state.renewal_due_at)];
        times
            .into_iter()
            .flatten()
            .min()
            .filter(|at| *at <= Instant::now())
            .map(|at| if has_sent { at } else { at + SENDERS_LEAD })
    }

    pub(super) fn is_synced(&self) -> bool {
        let state = self.state.lock();
        state.due_at.is_none() && state.reports_under_way == 0 && state.batch.is_none() && !self.has_sent(&state)
    }

    /// For a node that is stopping, whose Macs will not come back.
    pub(super) fn hurry(&self) {
        let mut state = self.state.lock();
        if state.due_at.is_some() || self.has_sent(&state) {
            state.make_due(Duration::ZERO);
        }
    }

    pub(super) fn report(&self, number: u64) -> Report {
        let mut state = self.state.lock();
        state.count_paired_time();
        let (messages, seconds) = (self.messages.load(Relaxed) - state.stored_messages, state.paired_time.as_secs());
        if state.batch.is_none() && messages + seconds > 0 {
            state.paired_time -= Duration::from_secs(seconds);
            state.batch = Some(UsageBatch { number, messages, seconds });
        }
        let now = Instant::now();
        let mut arrived = Vec::from_iter(mem::take(&mut state.unchecked));
        arrived.retain(|room| state.macs.contains_key(room));
        let may_have_lapsed = now >= state.renewal_due_at + (ROOM_LIFE - RENEWAL_INTERVAL);
        let (must_relist, mut connected) = (mem::take(&mut state.must_relist) || may_have_lapsed, Vec::new());
        // Also a little early, if a report is made anyway.
        if must_relist || now + RENEWAL_SPREAD >= state.renewal_due_at {
            state.renewal_due_at = now + renewal_interval();
            connected.extend(state.macs.keys().cloned());
        }
        (state.due_at, state.synced_at) = (None, now);
        state.reports_under_way += 1;
        Report {
            known: state.account.clone(),
            keys: state.keys.values().map(|watch| watch.key).collect(),
            connected,
            arrived,
            room_limit: if must_relist { u32::MAX } else { state.tier.rooms },
            left: Vec::from_iter(mem::take(&mut state.left)),
            batch: state.batch,
        }
    }

    /// Takes the answer to the report with that number. Returns whether any socket must now be closed.
    pub(super) fn confirm(
        &self,
        (number, report): (u64, &Report),
        settlement: Settlement,
        tiers: &Tiers,
        now: Timestamp,
    ) -> bool {
        let mut state = self.state.lock();
        (state.reports_under_way, state.written_at) = (state.reports_under_way - 1, Instant::now());
        let (mut has_dead_key, had_credits) = (false, self.credits_left() > 0);
        state.stored_messages += state.batch.take_if(|it| Some(*it) == report.batch).map_or(0, |batch| batch.messages);
        // Time that passed while a batch was being resent must not go when the meter is closed.
        if state.paired_rooms == 0 && state.paired_time.as_secs() > 0 {
            state.make_due(Duration::ZERO);
        }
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
        if let Some(account) = settlement.account.filter(|_| number > state.confirmed) {
            state.confirmed = number;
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
        state.reports_under_way -= 1;
        state.unchecked.extend(report.arrived);
        state.left.extend(report.left);
        state.make_due(Duration::ZERO);
        state.must_relist |= !report.connected.is_empty();
    }

    fn update_ceiling(&self, state: &State, now: Timestamp) {
        let left = state.account.as_ref().and_then(|account| state.tier.credits_left(account, now));
        self.ceiling.store(left.map_or(u64::MAX, |left| state.stored_messages.saturating_add(left)), Relaxed);
    }
}

fn renewal_interval() -> Duration {
    RENEWAL_INTERVAL - rand::random_range(Duration::ZERO..RENEWAL_SPREAD)
}

impl State {
    fn make_due(&mut self, within: Duration) {
        let at = Instant::now() + within;
        self.due_at = Some(self.due_at.map_or(at, |sooner| sooner.min(at)));
    }

    fn count_paired_time(&mut self) {
        let now = Instant::now();
        self.paired_time += (now - mem::replace(&mut self.paired_time_counted_at, now)) * self.paired_rooms;
    }
}
