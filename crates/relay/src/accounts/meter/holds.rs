//! What a socket holds of its account's meter: its key and, for a Mac, its room's place in the quota.

use super::{KeyWatch, LEAVE_WAIT, RENEWAL_INTERVAL, UsageMeter, renewal_interval};
use crate::accounts::{KeyHolder, Tiers};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tofu_relay_protocol::RoomId;
use tofu_relay_store::{FamilyId, Timestamp};

/// A younger place in the quota may be the claim of a register that is about to be refused, and to give it back.
const SETTLED_AFTER: Duration = Duration::from_secs(5);
/// For how long a place that an upgrade found is trusted. If it is given up meanwhile, the change log says so later.
const PLACE_TRUSTED_FOR: Duration = Duration::from_secs(2);

/// An open socket's hold on its account and its key.
pub struct AuthenticatedKey {
    pub meter: Arc<UsageMeter>,
    key: Arc<KeyWatch>,
    /// For a Mac whose room counted toward the quota at the upgrade.
    place: Option<Box<Place>>,
}

struct Place {
    trusted_until: Instant,
    renewal_due_at: Instant,
}

/// A seated Mac's hold on its place in the room quota. While it is paired, its account pays for the time.
pub struct MacPresence {
    meter: Arc<UsageMeter>,
    room: RoomId,
    is_over_quota: Arc<AtomicBool>,
    is_paired: bool,
}

impl UsageMeter {
    pub(in crate::accounts) fn open(
        self: &Arc<Self>,
        KeyHolder { account, key, room_idle, .. }: KeyHolder,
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
        let opened = Instant::now();
        state.written_at = opened;
        let place = room_idle.filter(|idle| (SETTLED_AFTER..RENEWAL_INTERVAL).contains(idle)).map(|idle| {
            let renewal_due_at = opened + renewal_interval().saturating_sub(idle);
            Box::new(Place { trusted_until: opened + PLACE_TRUSTED_FOR, renewal_due_at })
        });
        let watch = state.keys.entry(key.digest).or_insert_with(|| Arc::new(KeyWatch { key, is_dead: false.into() }));
        AuthenticatedKey { meter: self.clone(), key: watch.clone(), place }
    }

    /// `key` is the Mac's own.
    pub fn seat_mac(self: &Arc<Self>, room: RoomId, key: Option<&mut AuthenticatedKey>) -> MacPresence {
        let (mut state, is_over_quota) = (self.state.lock(), Arc::<AtomicBool>::default());
        state.macs.insert(room.clone(), is_over_quota.clone());
        if state.left.remove(&room) && state.left.is_empty() {
            state.due_at.take_if(|at| *at > Instant::now());
        }
        match key.and_then(|key| key.place.take()) {
            Some(place) => state.renewal_due_at = state.renewal_due_at.min(place.renewal_due_at),
            None => {
                state.unchecked.insert(room.clone());
                state.make_due(Duration::ZERO);
            }
        }
        MacPresence { meter: self.clone(), room, is_over_quota, is_paired: false }
    }
}

impl AuthenticatedKey {
    /// Whether a register that is made now needs no claim, because its room has a place in the quota.
    pub fn has_place(&mut self) -> bool {
        self.place.take_if(|place| Instant::now() > place.trusted_until);
        self.place.is_some()
    }

    /// The room was pinned anew, so the place that the upgrade found may have gone with the old pin.
    pub fn forget_place(&mut self) {
        self.place = None;
    }

    pub fn family(&self) -> FamilyId {
        self.key.key.family
    }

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
            state.left.insert(self.room.clone());
            state.make_due(LEAVE_WAIT);
        }
    }
}
