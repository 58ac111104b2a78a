//! `/api/rooms`: the rooms that count against an account's quota, and giving one up.

use crate::admin_api::{Done, Error};
use crate::app::{App, CALLS_AT_ONCE};
use crate::extract::{Client, Path, Query, Reply, User};
use axum::Json;
use axum::http::StatusCode;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::{Role, RoomId};
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::{KeyHolder, Party};
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{Room, Seat, Store, StoreError, Timestamp, index, inspect, quota};
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, ToSchema)]
pub struct OwnRooms {
    rooms: Vec<OwnRoom>,
    limit: u32,
    tier: String,
}

#[derive(Serialize, ToSchema)]
struct OwnRoom {
    room_id: RoomId,
    mac_connected: bool,
    ios_connected: bool,
    /// In Unix milliseconds.
    last_seen: u64,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Deletion {
    /// Erase the pin too, and close both seats with 4102.
    forget: Option<bool>,
}

/// The rooms that count against this account's room quota
#[utoipa::path(get, path = "/api/rooms", responses((status = 200, body = OwnRooms)))]
pub async fn list_own_rooms(User(Client { ref app, .. }, KeyHolder { id, account, .. }): User) -> Reply<OwnRooms> {
    let store = &app.relay.store_for(Party::Account(id));
    let ids = store.run(&quota::active_rooms(id)).await?;
    let read_one = |room_id| async move { read(store, &room_id).await.map(|it| it.map(|room| (room_id, room))) };
    let found: Vec<_> = stream::iter(ids).map(read_one).buffered(CALLS_AT_ONCE).try_collect().await?;
    let rooms =
        found.into_iter().flatten().rev().filter(|(_, room)| room.owner == Some(id)).map(|(room_id, room)| OwnRoom {
            room_id,
            mac_connected: holder(app, &room, Role::Mac).is_some(),
            ios_connected: holder(app, &room, Role::Ios).is_some(),
            last_seen: last_seen(app, &room).unix_millis(),
        });
    let limit = app.relay.config().tiers.get(&account.tier).rooms;
    Ok(Json(OwnRooms { rooms: rooms.collect(), limit, tier: account.tier }))
}

/// Stop counting a room against the room quota, and keep its pin
#[utoipa::path(delete, path = "/api/rooms/{room_id}", params(Deletion),
    responses((status = 200, body = Done), (status = 409, description = "`IN_USE` by its Mac", body = Error)))]
pub async fn delete_own_room(user: User, Path(id): Path<RoomId>, Query(deletion): Query<Deletion>) -> Reply<Done> {
    let User(ref client @ Client { ref app, .. }, KeyHolder { id: account, .. }) = user;
    let store = &app.relay.store_for(Party::Account(account));
    let state = store.run(&inspect::room(&id)).await?;
    let Some(room) = state.as_ref().and_then(|it| it.room.as_ref()).filter(|room| room.owner == Some(account)) else {
        // A register that failed may have left it on the list.
        if store.run(&quota::last_used(account, &id)).await?.is_some() {
            index::remove_room(store, &id, Some(account)).await?;
        }
        // If it has just been erased, this may be a retry of a request that broke off halfway.
        let is_erased = state.is_some_and(|state| state.room.is_none());
        return if is_erased {
            Ok(Json(Done { ok: true }))
        } else {
            Err(ApiError::not_found("This account has no such room"))
        };
    };
    if deletion.forget == Some(true) {
        app.relay.notifier().forget(store, &id, Some(account), false).await?;
        client.audit(account, [AuditEvent::new("room_forgotten").in_room(&id).by("owner")]).await;
    } else if holder(app, room, Role::Mac).is_some() {
        return Err(ApiError::new(StatusCode::CONFLICT, "IN_USE", "This room's Mac is connected"));
    } else {
        // Its Mac may be registering just now, trusting to this place. The change log has its node count it again.
        app.relay.notifier().change_account(account, store.run(&quota::release(account, &id))).await?;
        client.audit(account, [AuditEvent::new("room_released").in_room(&id)]).await;
    }
    Ok(Json(Done { ok: true }))
}

pub async fn read(store: &Store, id: &RoomId) -> Result<Option<Room>, StoreError> {
    Ok(store.run(&inspect::room(id)).await?.and_then(|state| state.room))
}

/// The seat, if someone holds it on a node that is alive.
pub fn holder<'a>(app: &App, room: &'a Room, role: Role) -> Option<&'a Seat> {
    room.seat(role).filter(|seat| app.relay.is_held(seat))
}

pub fn last_seen(app: &App, room: &Room) -> Timestamp {
    holder(app, room, Role::Mac).map_or(room.seen, |_| app.relay.now())
}
