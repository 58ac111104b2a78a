//! Every room whoever owns it, and why a Mac cannot get into one.

use super::troubles::Troubles;
use super::{accounts, paging};
use crate::account_api::rooms::{self, holder, last_seen};
use crate::admin_api::{
    self, Kicked, Mac, Page, PairingToken, Phone, RoomDetails, RoomForgotten, Rooms, Seat, Seats, TokenStatus,
};
use crate::app::App;
use crate::extract::{Admin, Client, Path, Query, Reply};
use axum::Json;
use serde::Deserialize;
use serde::de::value::{self, StrDeserializer};
use std::cmp::Reverse;
use std::str::FromStr;
use tofu_relay_protocol::{LeaveReason, Role, RoomId};
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::rfc3339;
use tofu_relay_store::accounts::Account;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, Room, StoreError, index, inspect, quota};
use utoipa::{IntoParams, ToSchema};

/// How many of one account's rooms are read for its page, its keys or its history. The default tier keeps 320.
const MOST_OF_ACCOUNT: usize = 400;

/// `online`: a Mac is connected. `refused`: a client was refused in the last 7 days. `suspended`: the account is.
#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Online,
    Refused,
    Suspended,
}

impl FromStr for Status {
    type Err = value::Error;

    fn from_str(text: &str) -> Result<Self, value::Error> {
        Self::deserialize(StrDeserializer::new(text))
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RoomFilter {
    /// Only this account's.
    pub user_id: Option<AccountId>,
    #[param(inline)]
    pub status: Option<Status>,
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
    let reach = paging::reach(limit, filter.status.is_some());
    let ids = match owner {
        Some(owner) => owned(app, owner, after).await?,
        None => app.relay.store().run(&index::rooms(after, reach + 1)).await?,
    };
    let read = |id| async move {
        let found = rooms::read(app.relay.store(), &id).await?;
        let Some(room) = found.filter(|room| owner.is_none() || room.owner == owner) else { return Ok(None) };
        let owner = owner_of(app, &room).await?;
        let passes = match filter.status {
            None => true,
            Some(Status::Online) => is_online(app, &room),
            Some(Status::Refused) => Troubles::of_room(app, &id, &room).await?.has_refusal(),
            Some(Status::Suspended) => owner.as_ref().is_some_and(|owner| owner.suspended.is_some()),
        };
        Ok(passes.then(|| summary(app, &id, &room, owner.as_ref())))
    };
    let (rooms, next) = paging::fill(ids, (limit, reach), read).await?;
    Ok(Json(Page { list: Rooms { rooms }, next }))
}

/// The account's list is in order of use, so each page sorts all of it. The account's cap on pins bounds that.
async fn owned(app: &App, owner: AccountId, after: Option<&RoomId>) -> Result<Vec<RoomId>, ApiError> {
    accounts::read(app, owner).await?;
    let mut ids = app.relay.store().run(&quota::all_rooms(owner)).await?;
    ids.retain(|id| Some(id) > after);
    ids.sort_unstable();
    Ok(ids)
}

/// The ids on an account's list, the most recently used first.
pub async fn latest_of(app: &App, owner: AccountId) -> Result<Vec<RoomId>, StoreError> {
    Ok(app.relay.store().run(&quota::all_rooms(owner)).await?.into_iter().rev().take(MOST_OF_ACCOUNT).collect())
}

/// An account's rooms, by when their Macs were last there.
pub async fn of_account(app: &App, owner: AccountId) -> Result<Vec<(RoomId, Room)>, StoreError> {
    let found = app.for_each(latest_of(app, owner).await?, inspect::room).await?;
    let mut rooms = Vec::from_iter(found.into_iter().filter_map(|(id, state)| Some((id, state?.room?))));
    rooms.retain(|(_, room)| room.owner == Some(owner));
    rooms.sort_by_key(|(_, room)| Reverse((is_online(app, room), room.seen)));
    Ok(rooms)
}

async fn owner_of(app: &App, room: &Room) -> Result<Option<Account>, StoreError> {
    let Some(id) = room.owner else { return Ok(None) };
    app.relay.store().run(&tofu_relay_store::accounts::read(id)).await
}

pub fn is_online(app: &App, room: &Room) -> bool {
    holder(app, room, Role::Mac).is_some()
}

/// A room's pin, owner, devices, seats and last refusal
#[utoipa::path(get, path = "/admin/rooms/{room_id}", responses((status = 200, body = RoomDetails)))]
pub async fn show_room(Admin(Client { ref app, .. }): Admin, Path(id): Path<RoomId>) -> Reply<RoomDetails> {
    let room = read(app, &id).await?;
    let (owner, troubles) = (owner_of(app, &room).await?, Troubles::of_room(app, &id, &room).await?);
    Ok(Json(RoomDetails {
        room: summary(app, &id, &room, owner.as_ref()),
        owner: room.owner.zip(owner).map(|(id, account)| accounts::summary(app, id, &account)),
        pinned_at: rfc3339(room.born),
        secret_set_at: rfc3339(room.secret.at),
        pairing_token: pairing_token(app, &room),
        seats: Seats { mac: seat(app, &room, Role::Mac), ios: seat(app, &room, Role::Ios) },
        last_refusal: troubles.last_refusal(app).await?,
        warnings: troubles.warnings(),
    }))
}

/// Close a room's seats with 1013, and keep its pin
#[utoipa::path(post, path = "/admin/rooms/{room_id}/kick", params(Kick), responses((status = 200, body = Kicked)))]
pub async fn kick(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<RoomId>,
    Query(Kick { role: only }): Query<Kick>,
) -> Reply<Kicked> {
    let room = read(app, &id).await?;
    let mut kicked = Vec::new();
    for role in Role::BOTH.into_iter().filter(|role| only.is_none_or(|only| only == *role)) {
        if let Some(seat) = holder(app, &room, role) {
            app.relay.notifier().unseat(&id, role, seat.node, seat.socket).await?;
            admin.audit([AuditEvent { role: Some(role), ..event("seat_kicked", &id, room.owner) }]).await;
            kicked.push(role);
        }
    }
    Ok(Json(Kicked { room_id: id, kicked }))
}

/// Erase a room's pin, and close its seats with 4102
#[utoipa::path(delete, path = "/admin/rooms/{room_id}", responses((status = 200, body = RoomForgotten)))]
pub async fn forget_room(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<RoomId>,
) -> Reply<RoomForgotten> {
    let owner = read(app, &id).await?.owner;
    app.relay.notifier().forget(app.relay.store(), &id, owner, false).await?;
    admin.audit([event("room_forgotten", &id, owner)]).await;
    Ok(Json(RoomForgotten { room_id: id }))
}

pub fn event(name: &'static str, id: &RoomId, owner: Option<AccountId>) -> AuditEvent {
    AuditEvent { account: owner, ..AuditEvent::new(name).in_room(id) }
}

pub async fn read(app: &App, id: &RoomId) -> Result<Room, ApiError> {
    rooms::read(app.relay.store(), id).await?.ok_or_else(no_such_room)
}

pub fn no_such_room() -> ApiError {
    ApiError::not_found("No Mac has pinned this room. If one is being turned away before that, its account shows why")
}

pub fn summary(app: &App, id: &RoomId, room: &Room, owner: Option<&Account>) -> admin_api::Room {
    admin_api::Room {
        room_id: id.clone(),
        name: room.name(),
        user_id: room.owner,
        owner_name: owner.filter(|owner| !owner.deleted).map(|owner| owner.name.clone()),
        fingerprint: room.pin.fingerprint(),
        mac_connected: is_online(app, room),
        ios_connected: holder(app, room, Role::Ios).is_some(),
        last_seen_at: rfc3339(last_seen(app, room)),
        mac: room.mac.as_ref().map(|seat| Mac {
            key_id: seat.key_id,
            address: seat.address,
            seated_at: rfc3339(seat.since),
            last_seen_at: rfc3339(last_seen(app, room)),
        }),
        phones: phones(app, room),
    }
}

fn phones(app: &App, room: &Room) -> Vec<Phone> {
    let (seated, mut phones) = (holder(app, room, Role::Ios).and_then(|seat| seat.fingerprint), room.phones.to_vec());
    phones.sort_by_key(|phone| Reverse((seated == Some(phone.fingerprint), phone.last_seen)));
    let describe = |phone: tofu_relay_store::Phone| {
        let connected = seated == Some(phone.fingerprint);
        Phone {
            fingerprint: phone.fingerprint,
            name: phone.name(),
            key_ends: phone.key_ends.map(Into::into),
            address: phone.address,
            first_seen_at: rfc3339(phone.first_seen),
            last_seen_at: rfc3339(if connected { app.relay.now() } else { phone.last_seen }),
            connected,
            blocked: phone.blocked,
        }
    };
    phones.into_iter().map(describe).collect()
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
    // The seat of a blocked or unwanted phone has no reason. It reads as after a kick, and the history says more.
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
