//! `/api/rooms`: the rooms that count against an account's quota, and giving one up.

use super::{Answer, CALLS_AT_ONCE, for_each, ok, permit};
use crate::accounts::KeyHolder;
use crate::admin_api::Done;
use crate::audit::audit;
use crate::http::node::Node;
use crate::http::reply::Refusal;
use crate::http::request::parameter;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::{StatusCode, Uri};
use serde_json::json;
use std::net::IpAddr;
use tofu_relay_protocol::{Role, RoomId};
use tofu_relay_store::{AccountId, Room, Seat, StoreError, Timestamp, index, inspect, quota};

pub async fn list(node: &Node, KeyHolder { id, account, .. }: KeyHolder) -> Answer {
    let ids = {
        let _permit = permit(node, id).await?;
        node.store.run(&quota::active_rooms(id)).await?
    };
    let read_one = |room_id| async move {
        let _permit = permit(node, id).await?;
        Ok::<_, Refusal>(read(node, &room_id).await?.map(|room| (room_id, room)))
    };
    let rooms: Vec<_> = stream::iter(ids).map(read_one).buffered(CALLS_AT_ONCE).try_collect().await?;
    let entries = rooms.iter().flatten().rev().filter(|(_, room)| room.owner == Some(id)).map(|(room_id, room)| {
        json!({
            "room_id": room_id,
            "mac_connected": holder(node, room, Role::Mac).is_some(),
            "ios_connected": holder(node, room, Role::Ios).is_some(),
            "last_seen": last_seen(node, room).unix_millis(),
        })
    });
    let limit = node.config.tiers.get(&account.tier).rooms;
    ok(json!({ "rooms": Vec::from_iter(entries), "limit": limit, "tier": account.tier }))
}

pub async fn delete(node: &Node, account: AccountId, id: RoomId, uri: &Uri, address: IpAddr) -> Answer {
    let wants_erasing = parameter(uri, "forget")?.unwrap_or(false);
    let _permit = permit(node, account).await?;
    let state = node.store.run(&inspect::room(&id)).await?;
    let Some(room) = state.as_ref().and_then(|it| it.room.as_ref()).filter(|room| room.owner == Some(account)) else {
        // A register that failed may have left it on the list.
        if node.store.run(&quota::last_used(account, &id)).await?.is_some() {
            index::remove_room(&node.store, &id, Some(account)).await?;
        }
        // If it has just been erased, this may be a retry of a request that broke off halfway.
        let is_erased = state.is_some_and(|state| state.room.is_none());
        return if is_erased {
            ok(Done { ok: true })
        } else {
            Err(Refusal::not_found("This account has no such room"))
        };
    };
    if wants_erasing {
        node.notifier.forget(&id, Some(account), false).await?;
        audit!("room_forgotten", room = %id, %account, %address, by = "owner");
    } else if holder(node, room, Role::Mac).is_some() {
        return Err(Refusal::new(StatusCode::CONFLICT, "IN_USE", "This room's Mac is connected"));
    } else {
        node.store.run(&quota::release(account, &id)).await?;
        audit!("room_released", room = %id, %account, %address);
    }
    ok(Done { ok: true })
}

pub async fn read(node: &Node, id: &RoomId) -> Result<Option<Room>, StoreError> {
    Ok(node.store.run(&inspect::room(id)).await?.and_then(|state| state.room))
}

/// Those of them that are pinned.
pub async fn read_all(node: &Node, ids: Vec<RoomId>) -> Result<Vec<(RoomId, Room)>, StoreError> {
    let states = for_each(node, ids, inspect::room).await?;
    Ok(states.into_iter().filter_map(|(id, state)| Some((id, state?.room?))).collect())
}

/// The seat, if someone holds it on a node that is alive.
pub fn holder<'a>(node: &Node, room: &'a Room, role: Role) -> Option<&'a Seat> {
    room.seat(role).filter(|seat| seat.keys.is_some() && !node.cluster.has_lost(seat))
}

pub fn last_seen(node: &Node, room: &Room) -> Timestamp {
    holder(node, room, Role::Mac).map_or(room.seen, |_| node.cluster.now())
}
