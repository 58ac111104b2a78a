//! The calls on an account's list of rooms, which keep it within its room quota and its cap on pins.
//!
//! A room counts toward the quota for 15 minutes from its last use. The list and the room have different hash tags, so
//! calls that race can take a connected room out of the quota. Its node's next [`settle`](crate::accounts::settle)
//! counts it again, or finds it over the quota.

use crate::{AccountId, Call, Timestamp, keys};
use serde::Deserialize;
use tofu_relay_protocol::RoomId;

/// A room's place in the quota.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub struct Claim {
    /// Its use before this one. Only a room that was on the list has one, and that has most likely been pinned.
    pub last_used: Option<Timestamp>,
    /// How many rooms the account has, this one included.
    pub pins: u64,
}

/// Counts a room before its Mac registers. Replies `None` if `limit` other rooms count, or the account is deleted.
pub fn claim(account: AccountId, id: &RoomId, limit: u32) -> Call<Option<Claim>> {
    let names = vec![keys::account(account), keys::account_rooms(account)];
    Call::new(script!("claim_quota"), names, args!(id, limit))
}

/// Takes the room out of the quota, and keeps it on the list.
pub fn release(account: AccountId, id: &RoomId) -> Call<()> {
    unclaim(account, id, None)
}

/// Undoes a [`claim`], so that a refused register is no use of the room.
pub fn unclaim(account: AccountId, id: &RoomId, last_used: Option<Timestamp>) -> Call<()> {
    Call::new(script!("release_quota"), vec![keys::account_rooms(account)], args!(id, last_used))
}

/// Puts a room on the list, unless it is there. Without `last_used`, it does not count toward the quota.
/// Replies false if the account is deleted.
pub fn list(account: AccountId, id: &RoomId, last_used: Option<Timestamp>) -> Call<bool> {
    let names = vec![keys::account(account), keys::account_rooms(account)];
    Call::new(script!("list_room"), names, args!(id, last_used))
}

/// Takes a room off the list.
pub fn unlist(account: AccountId, id: &RoomId) -> Call<()> {
    Call::new(script!("remove_entries"), vec![keys::account_rooms(account)], args!(entries: [id]))
}

/// Replies `None` if the room is not on the list.
pub fn last_used(account: AccountId, id: &RoomId) -> Call<Option<Timestamp>> {
    Call::new(script!("read_listing"), vec![keys::account_rooms(account)], args!(id))
}

/// The rooms to forget so that the account keeps at most `cap` pins.
pub fn surplus(account: AccountId, cap: u64) -> Call<Vec<RoomId>> {
    let script = script!("surplus_pins");
    Call::new(script, vec![keys::account_rooms(account)], args!(cap))
}

/// The rooms that count toward the quota. One may have lost a race for its id, so check each room's owner.
pub fn active_rooms(account: AccountId) -> Call<Vec<RoomId>> {
    rooms(account, true)
}

/// Like [`active_rooms`], with the idle rooms too.
pub fn all_rooms(account: AccountId) -> Call<Vec<RoomId>> {
    rooms(account, false)
}

/// How many rooms [`active_rooms`] and [`all_rooms`] would give.
pub fn count(account: AccountId) -> Call<(usize, usize)> {
    let script = script!("count_rooms");
    Call::new(script, vec![keys::account_rooms(account)], args!())
}

fn rooms(account: AccountId, only_active: bool) -> Call<Vec<RoomId>> {
    let script = script!("list_rooms");
    Call::new(script, vec![keys::account_rooms(account)], args!(only_active))
}
