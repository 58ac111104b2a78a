//! Every room whoever owns it, and why a Mac cannot get into one.

use super::accounts;
use super::paging::Paging;
use crate::accounts::rfc3339;
use crate::admin_api::{
    self, Kicked, LastRefusal, Open, Page, PairingToken, RoomDetails, RoomForgotten, Rooms, Seat, Seats, TokenStatus,
    Warning,
};
use crate::audit::audit;
use crate::http::api::rooms::{self, holder, last_seen};
use crate::http::node::Node;
use crate::http::reply::Refusal;
use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;
use tofu_relay_protocol::{LeaveReason, Role, RoomId};
use tofu_relay_store::{AccountId, Room, StoreError, Timestamp, index, inspect, quota};

/// The store keeps a room's warnings together, until the latest is this old.
const WARNING_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

pub async fn list(node: &Node, page: Paging<RoomId>, owner: Option<AccountId>) -> Result<Page<Rooms>, Refusal> {
    let mut ids = match owner {
        Some(owner) => owned(node, owner, page.after.as_ref()).await?,
        None => node.store.run(&index::rooms(page.after.as_ref(), page.limit + 1)).await?,
    };
    let next = page.cut(&mut ids);
    let mut found = rooms::read_all(node, ids).await?;
    found.retain(|(_, room)| owner.is_none() || room.owner == owner);
    Ok(Page { list: Rooms { rooms: found.iter().map(|(id, room)| summary(node, id, room)).collect() }, next })
}

/// The account's list is in order of use, so each page sorts all of it. The account's cap on pins bounds that.
async fn owned(node: &Node, owner: AccountId, after: Option<&RoomId>) -> Result<Vec<RoomId>, Refusal> {
    accounts::read(node, owner).await?;
    let mut ids = node.store.run(&quota::all_rooms(owner)).await?;
    ids.retain(|id| Some(id) > after);
    ids.sort_unstable();
    Ok(ids)
}

pub async fn show(node: &Node, id: RoomId) -> Result<RoomDetails, Refusal> {
    let room = read(node, &id).await?;
    let mut owner = None;
    if let Some(id) = room.owner {
        let account = node.store.run(&tofu_relay_store::accounts::read(id)).await?;
        owner = account.map(|account| accounts::summary(node, id, &account));
    }
    let warnings = warnings(node, &id).await?;
    // Anyone can be refused for having no key, so that must not hide another refusal.
    let keyless = warnings.iter().find(|(reason, _)| ["key_missing", "key_unknown"].contains(&reason.as_str()));
    let keyless = keyless.map(|(reason, at)| refusal(&id, reason, *at, Role::Ios, None));
    Ok(RoomDetails {
        room: summary(node, &id, &room),
        owner,
        pinned_at: rfc3339(room.born),
        secret_set_at: rfc3339(room.secret.at),
        pairing_token: pairing_token(node, &room),
        seats: Seats { mac: seat(node, &room, Role::Mac), ios: seat(node, &room, Role::Ios) },
        last_refusal: last_refusal(node, &id, room.owner).await?.or(keyless),
        warnings: warnings.into_iter().map(|(reason, at)| Warning { reason, at: rfc3339(at) }).collect(),
    })
}

/// Empties seats and keeps the pin, so their holders may come back.
pub async fn kick(node: &Node, id: RoomId, only: Option<Role>, address: IpAddr) -> Result<Kicked, Refusal> {
    let room = read(node, &id).await?;
    let mut kicked = Vec::new();
    for role in Role::BOTH.into_iter().filter(|role| only.is_none_or(|only| only == *role)) {
        if let Some(seat) = holder(node, &room, role) {
            node.notifier.unseat(&id, role, seat.node, seat.socket).await?;
            audit!("seat_kicked", room = %id, account = room.owner.map(display), %role, %address);
            kicked.push(Open::Known(role));
        }
    }
    Ok(Kicked { room_id: id, kicked })
}

pub async fn forget(node: &Node, id: RoomId, address: IpAddr) -> Result<RoomForgotten, Refusal> {
    let owner = read(node, &id).await?.owner;
    node.notifier.forget(&id, owner, false).await?;
    audit!("room_forgotten", room = %id, account = owner.map(display), %address, by = "admin");
    Ok(RoomForgotten { room_id: id })
}

async fn read(node: &Node, id: &RoomId) -> Result<Room, Refusal> {
    let missing = "No Mac has pinned this room. If one is being turned away before that, its account shows why";
    rooms::read(node, id).await?.ok_or_else(|| Refusal::not_found(missing))
}

fn summary(node: &Node, id: &RoomId, room: &Room) -> admin_api::Room {
    admin_api::Room {
        room_id: id.clone(),
        user_id: room.owner,
        fingerprint: room.pin.fingerprint(),
        mac_connected: holder(node, room, Role::Mac).is_some(),
        ios_connected: holder(node, room, Role::Ios).is_some(),
        last_seen_at: rfc3339(last_seen(node, room)),
    }
}

fn pairing_token(node: &Node, room: &Room) -> Option<PairingToken> {
    let token = room.token.as_ref().filter(|token| token.digest.is_some())?;
    let expires = token.expires?;
    let unused = if expires > node.cluster.now() { TokenStatus::Unused } else { TokenStatus::Expired };
    let status = if token.used { TokenStatus::Used } else { unused };
    Some(PairingToken { status: Open::Known(status), expires_at: rfc3339(expires) })
}

/// `None` if nobody has ever sat there.
fn seat(node: &Node, room: &Room, role: Role) -> Option<Seat> {
    let seat = room.seat(role)?;
    let is_held = holder(node, room, role).is_some();
    let host = node.cluster.nodes().into_iter().find(|report| report.id == seat.node);
    // An unwanted phone's seat has no reason. It reads as after a kick, and the last refusal says more.
    let unstated = if seat.keys.is_some() { LeaveReason::NodeLost } else { LeaveReason::ClientLeft };
    Some(Seat {
        connected: is_held,
        node_id: seat.node.to_string(),
        node_address: host.map(|report| report.address),
        seated_at: rfc3339(seat.since),
        left_at: seat.keys.is_none().then(|| rfc3339(seat.at)),
        left_because: (!is_held).then(|| Open::Known(seat.left.unwrap_or(unstated))),
    })
}

/// The later of the room's own last refusal and its owner's, if that was about this room.
async fn last_refusal(node: &Node, id: &RoomId, owner: Option<AccountId>) -> Result<Option<LastRefusal>, StoreError> {
    let own = node.store.run(&inspect::room_refusal(id)).await?;
    if let Some(owner) = owner
        && let Some(at_upgrade) = node.store.run(&inspect::account_refusal(owner)).await?
        && at_upgrade.room == *id
        && own.as_ref().is_none_or(|own| own.at < at_upgrade.at)
    {
        return Ok(Some(accounts::upgrade_refusal(owner, at_upgrade)));
    }
    Ok(own.map(|own| refusal(id, &own.reason, own.at, own.role, own.account)))
}

/// The latest first.
async fn warnings(node: &Node, id: &RoomId) -> Result<Vec<(String, Timestamp)>, StoreError> {
    let mut warnings = Vec::from_iter(node.store.run(&inspect::room_warnings(id)).await?.unwrap_or_default());
    warnings.retain(|(_, at)| node.cluster.now().since(*at) < WARNING_LIFE);
    warnings.sort_by_key(|(_, at)| Reverse(*at));
    Ok(warnings)
}

fn refusal(room: &RoomId, reason: &str, at: Timestamp, role: Role, user_id: Option<AccountId>) -> LastRefusal {
    let role = Some(Open::Known(role));
    LastRefusal { room_id: room.clone(), reason: reason.to_owned(), at: rfc3339(at), role, user_id }
}
