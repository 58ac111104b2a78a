//! Every room whoever owns it, and why a Mac cannot get into one.

use super::accounts;
use super::paging;
use crate::account_api::rooms::{self, holder, last_seen};
use crate::admin_api::{
    self, Kicked, LastRefusal, Page, PairingToken, RoomDetails, RoomForgotten, Rooms, Seat, Seats, TokenStatus, Warning,
};
use crate::app::App;
use crate::extract::{Admin, Client, Path, Query, Reply};
use axum::Json;
use serde::Deserialize;
use std::cmp::Reverse;
use std::time::Duration;
use tofu_relay_protocol::{LeaveReason, Role, RoomId};
use tofu_relay_relay::audit;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::rfc3339;
use tofu_relay_store::{AccountId, Room, StoreError, Timestamp, index, inspect, quota};
use utoipa::IntoParams;

/// The store keeps a room's warnings together, until the latest is this old.
const WARNING_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RoomFilter {
    /// Only this account's.
    pub user_id: Option<AccountId>,
    /// The last page's `next`.
    pub after: Option<RoomId>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Kick {
    /// Only this seat.
    pub role: Option<Role>,
}

/// Pinned rooms, by id
#[utoipa::path(get, path = "/admin/rooms", params(RoomFilter), responses((status = 200, body = Page<Rooms>)))]
pub async fn list_rooms(Admin(Client { ref app, .. }): Admin, Query(filter): Query<RoomFilter>) -> Reply<Page<Rooms>> {
    let (owner, after, limit) = (filter.user_id, filter.after.as_ref(), paging::checked(filter.limit)?);
    let mut ids = match owner {
        Some(owner) => owned(app, owner, after).await?,
        None => app.relay.store().run(&index::rooms(after, limit + 1)).await?,
    };
    let next = paging::cut(&mut ids, limit);
    let found = app.for_each(ids, inspect::room).await?.into_iter().filter_map(|(id, state)| Some((id, state?.room?)));
    let rooms =
        found.filter(|(_, room)| owner.is_none() || room.owner == owner).map(|(id, room)| summary(app, &id, &room));
    Ok(Json(Page { list: Rooms { rooms: rooms.collect() }, next }))
}

/// The account's list is in order of use, so each page sorts all of it. The account's cap on pins bounds that.
async fn owned(app: &App, owner: AccountId, after: Option<&RoomId>) -> Result<Vec<RoomId>, ApiError> {
    accounts::read(app, owner).await?;
    let mut ids = app.relay.store().run(&quota::all_rooms(owner)).await?;
    ids.retain(|id| Some(id) > after);
    ids.sort_unstable();
    Ok(ids)
}

/// A room's pin, owner, seats and last refusal
#[utoipa::path(get, path = "/admin/rooms/{room_id}", responses((status = 200, body = RoomDetails)))]
pub async fn show_room(Admin(Client { ref app, .. }): Admin, Path(id): Path<RoomId>) -> Reply<RoomDetails> {
    let room = read(app, &id).await?;
    let mut owner = None;
    if let Some(id) = room.owner {
        let account = app.relay.store().run(&tofu_relay_store::accounts::read(id)).await?;
        owner = account.map(|account| accounts::summary(app, id, &account));
    }
    let warnings = warnings(app, &id).await?;
    // Anyone can be refused for having no key, so that must not hide another refusal.
    let keyless = warnings.iter().find(|(reason, _)| ["key_missing", "key_unknown"].contains(&reason.as_str()));
    let keyless = keyless.map(|(reason, at)| refusal(&id, reason, *at, Role::Ios, None));
    Ok(Json(RoomDetails {
        room: summary(app, &id, &room),
        owner,
        pinned_at: rfc3339(room.born),
        secret_set_at: rfc3339(room.secret.at),
        pairing_token: pairing_token(app, &room),
        seats: Seats { mac: seat(app, &room, Role::Mac), ios: seat(app, &room, Role::Ios) },
        last_refusal: last_refusal(app, &id, room.owner).await?.or(keyless),
        warnings: warnings.into_iter().map(|(reason, at)| Warning { reason, at: rfc3339(at) }).collect(),
    }))
}

/// Close a room's seats with 1013, and keep its pin
#[utoipa::path(post, path = "/admin/rooms/{room_id}/kick", params(Kick), responses((status = 200, body = Kicked)))]
pub async fn kick(
    Admin(Client { ref app, address }): Admin,
    Path(id): Path<RoomId>,
    Query(Kick { role: only }): Query<Kick>,
) -> Reply<Kicked> {
    let room = read(app, &id).await?;
    let mut kicked = Vec::new();
    for role in Role::BOTH.into_iter().filter(|role| only.is_none_or(|only| only == *role)) {
        if let Some(seat) = holder(app, &room, role) {
            app.relay.notifier().unseat(&id, role, seat.node, seat.socket).await?;
            audit!("seat_kicked", room = %id, account = room.owner.map(display), %role, %address);
            kicked.push(role);
        }
    }
    Ok(Json(Kicked { room_id: id, kicked }))
}

/// Erase a room's pin, and close its seats with 4102
#[utoipa::path(delete, path = "/admin/rooms/{room_id}", responses((status = 200, body = RoomForgotten)))]
pub async fn forget_room(Admin(Client { ref app, address }): Admin, Path(id): Path<RoomId>) -> Reply<RoomForgotten> {
    let owner = read(app, &id).await?.owner;
    app.relay.notifier().forget(app.relay.store(), &id, owner, false).await?;
    audit!("room_forgotten", room = %id, account = owner.map(display), %address, by = "admin");
    Ok(Json(RoomForgotten { room_id: id }))
}

async fn read(app: &App, id: &RoomId) -> Result<Room, ApiError> {
    let missing = "No Mac has pinned this room. If one is being turned away before that, its account shows why";
    rooms::read(app.relay.store(), id).await?.ok_or_else(|| ApiError::not_found(missing))
}

fn summary(app: &App, id: &RoomId, room: &Room) -> admin_api::Room {
    admin_api::Room {
        room_id: id.clone(),
        user_id: room.owner,
        fingerprint: room.pin.fingerprint(),
        mac_connected: holder(app, room, Role::Mac).is_some(),
        ios_connected: holder(app, room, Role::Ios).is_some(),
        last_seen_at: rfc3339(last_seen(app, room)),
    }
}

fn pairing_token(app: &App, room: &Room) -> Option<PairingToken> {
    let token = room.token.as_ref().filter(|token| token.digest.is_some())?;
    let expires = token.expires?;
    let unused = if expires > app.relay.now() { TokenStatus::Unused } else { TokenStatus::Expired };
    let status = if token.used { TokenStatus::Used } else { unused };
    Some(PairingToken { status, expires_at: rfc3339(expires) })
}

/// `None` if nobody has ever sat there.
fn seat(app: &App, room: &Room, role: Role) -> Option<Seat> {
    let seat = room.seat(role)?;
    let is_held = holder(app, room, role).is_some();
    let host = app.relay.nodes().into_iter().find(|report| report.id == seat.node);
    // An unwanted phone's seat has no reason. It reads as after a kick, and the last refusal says more.
    let unstated = if seat.keys.is_some() { LeaveReason::NodeLost } else { LeaveReason::ClientLeft };
    Some(Seat {
        connected: is_held,
        node_id: seat.node.to_string(),
        node_address: host.map(|report| report.address),
        seated_at: rfc3339(seat.since),
        left_at: seat.keys.is_none().then(|| rfc3339(seat.at)),
        left_because: (!is_held).then_some(seat.left.unwrap_or(unstated)),
    })
}

/// The later of the room's own last refusal and its owner's, if that was about this room.
async fn last_refusal(app: &App, id: &RoomId, owner: Option<AccountId>) -> Result<Option<LastRefusal>, StoreError> {
    let own = app.relay.store().run(&inspect::room_refusal(id)).await?;
    if let Some(owner) = owner
        && let Some(at_upgrade) = app.relay.store().run(&inspect::account_refusal(owner)).await?
        && at_upgrade.room == *id
        && own.as_ref().is_none_or(|own| own.at < at_upgrade.at)
    {
        return Ok(Some(accounts::upgrade_refusal(owner, at_upgrade)));
    }
    Ok(own.map(|own| refusal(id, &own.reason, own.at, own.role, own.account)))
}

/// The latest first.
async fn warnings(app: &App, id: &RoomId) -> Result<Vec<(String, Timestamp)>, StoreError> {
    let mut warnings = Vec::from_iter(app.relay.store().run(&inspect::room_warnings(id)).await?.unwrap_or_default());
    warnings.retain(|(_, at)| app.relay.now().since(*at) < WARNING_LIFE);
    warnings.sort_by_key(|(_, at)| Reverse(*at));
    Ok(warnings)
}

fn refusal(room: &RoomId, reason: &str, at: Timestamp, role: Role, user_id: Option<AccountId>) -> LastRefusal {
    LastRefusal { room_id: room.clone(), reason: reason.to_owned(), at: rfc3339(at), role: Some(role), user_id }
}
