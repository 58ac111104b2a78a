//! The calls that keep an account within its room quota and its cap on pins.
//!
//! A *slot* is a place in the quota, held by a room that was in use in the last 15 minutes.

use crate::call::Args;
use crate::engine::Script;
use crate::{AccountId, Call, Store, StoreError, Timestamp, inspect, keys};
use serde::Deserialize;
use tofu_relay_protocol::RoomId;

/// A Mac that has just left changes its room's version once more, which makes one swap fail.
const SWAP_ATTEMPTS: usize = 3;
static SWAP: &Script = script!("swap_listing", flags = "allow-oom", libs = ["room_quota"]);

/// A room's place in the quota, with what [`give_back`] needs to undo it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub struct Reservation {
    #[serde(rename = "stamp")]
    version: Timestamp,
    previous: Option<Timestamp>,
    /// How many rooms the account has, this one included.
    pub pins: u64,
}

/// Counts a room toward the quota before its Mac registers. Replies `None` when `limit` other rooms count already.
pub fn reserve(account: AccountId, id: &RoomId, limit: u32) -> Call<Option<Reservation>> {
    Call::new(script!("reserve_slot", libs = ["room_quota"]), vec![keys::account_rooms(account)], args!(id, limit))
}

/// Whether a Mac that has just sat down may stay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Confirmation {
    /// The room counts toward the quota.
    Held,
    /// Other rooms have filled the quota since the reservation.
    RoomLimit,
    /// The account was deleted since the reservation.
    AccountDeleted,
}

/// Counts the room again once its Mac is seated. It changes the room's version, so an earlier [`release`] is made up
/// for and a later one is declined.
pub fn confirm(account: AccountId, id: &RoomId, limit: u32) -> Call<Confirmation> {
    let script = script!("confirm_slot", flags = "allow-oom", libs = ["room_quota"]);
    Call::new(script, vec![keys::account(account), keys::account_rooms(account)], args!(id, limit))
}

/// The room's version on the account's list, which is when it was last in use. Replies `None` if it is not listed.
pub fn stamp(account: AccountId, id: &RoomId) -> Call<Option<Timestamp>> {
    let script = script!("read_listing", flags = "no-writes", libs = ["room_quota"]);
    Call::new(script, vec![keys::account_rooms(account)], args!(id))
}

/// Undoes a reservation, unless the room was used since. A room that `owner` shows to be another's, or nobody's, leaves
/// the list: the version before may be that of another refused reservation.
pub fn give_back(account: AccountId, id: &RoomId, reservation: Reservation, owner: Option<AccountId>) -> Call<()> {
    let previous = reservation.previous.filter(|_| owner == Some(account));
    try_swap(account, args!(id, version: reservation.version, previous))
}

/// Takes a room that is not the account's off its list, unless it was used after [`stamp`].
pub fn disown(account: AccountId, id: &RoomId, version: Option<Timestamp>) -> Call<()> {
    try_swap(account, args!(id, version))
}

/// Takes a room off the account's list, unless it is the account's.
///
/// The list and the room have different hash tags. But a Mac changes the room's version on the list after it sits down
/// ([`confirm`]), so if one sits down after the room is read here, the swap fails or that Mac lists the room again.
pub async fn unlist_unless_owned(store: &Store, account: AccountId, id: &RoomId) -> Result<(), StoreError> {
    for _ in 0..SWAP_ATTEMPTS {
        let Some(version) = store.run(&stamp(account, id)).await? else { break };
        let owner = store.run(&inspect::room(id)).await?.and_then(|state| state.owner());
        if owner == Some(account) || store.run(&swap(account, args!(id, version))).await? {
            break;
        }
    }
    Ok(())
}

fn swap(account: AccountId, args: Args) -> Call<bool> {
    Call::new(SWAP, vec![keys::account_rooms(account)], args)
}

/// A [`swap`] whose failure needs no action.
fn try_swap(account: AccountId, args: Args) -> Call<()> {
    Call::read_by(SWAP, vec![keys::account_rooms(account)], args, |_| Ok(()))
}

/// The rooms to forget so that the account keeps at most `cap` pins.
pub fn surplus(account: AccountId, cap: u64) -> Call<Vec<RoomId>> {
    let script = script!("surplus_pins", flags = "no-writes", libs = ["room_quota"]);
    Call::new(script, vec![keys::account_rooms(account)], args!(cap))
}

/// Takes the room out of the quota, and keeps it on the account's list. Replies false if it was used after [`stamp`].
pub fn release(account: AccountId, id: &RoomId, version: Option<Timestamp>) -> Call<bool> {
    swap(account, args!(id, version, release: true))
}

/// The rooms that count toward the quota. One may have lost a race for its id, so check each room's owner.
pub fn holders(account: AccountId) -> Call<Vec<RoomId>> {
    list(account, true)
}

/// Like [`holders`], with the idle rooms too.
pub fn all_rooms(account: AccountId) -> Call<Vec<RoomId>> {
    list(account, false)
}

/// How many rooms [`holders`] and [`all_rooms`] would give.
pub fn count(account: AccountId) -> Call<(usize, usize)> {
    let script = script!("count_rooms", flags = "no-writes", libs = ["room_quota"]);
    Call::new(script, vec![keys::account_rooms(account)], args!())
}

fn list(account: AccountId, only_active: bool) -> Call<Vec<RoomId>> {
    let script = script!("list_rooms", flags = "no-writes", libs = ["room_quota"]);
    Call::new(script, vec![keys::account_rooms(account)], args!(only_active))
}
