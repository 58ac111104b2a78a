//! Blocking a room's phones, and naming them and the room.

use super::accounts::optional_name;
use super::recorded;
use super::rooms::{event, no_such_room, read};
use crate::admin_api::{Done, Error};
use crate::extract::{Admin, Body, Client, Path, Reply};
use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use tofu_relay_protocol::{Fingerprint, Role, RoomId};
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::endings::Event;
use tofu_relay_store::history::{AuditEvent, Of};
use tofu_relay_store::phones::Block;
use tofu_relay_store::rooms::Outcome;
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeviceName {
    /// At most 128 characters. Null or empty for none.
    pub name: Option<String>,
}

/// Block a phone, and close its socket with 1008
///
/// While a room has a block, its secret admits only the phones that it knows. A new phone needs a pairing code.
#[utoipa::path(put, path = "/admin/rooms/{room_id}/phones/{fingerprint}/block",
    responses((status = 200, body = Done), (status = 409, description = "`TOO_MANY_BLOCKS`", body = Error)))]
pub async fn block_phone(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path((id, phone)): Path<(RoomId, Fingerprint)>,
) -> Reply<Done> {
    let mut seen = None;
    if read(app, &id).await?.phone(phone).is_none() {
        // Other phones may have pushed it off the room's list.
        let entries = recorded::read(app, vec![Of::Room(id.clone())], None).await?;
        let of_phone =
            entries.iter().filter(|it| it.event.role == Some(Role::Ios) && it.event.fingerprint == Some(phone));
        seen = of_phone.map(|it| it.at).max();
    }
    let (verdict, state) = app.relay.notifier().block(&id, phone, Block::Set { seen }).await?;
    check(verdict.outcome)?;
    admin.audit([AuditEvent { fingerprint: Some(phone), ..event("phone_blocked", &id, state.owner()) }]).await;
    if let Some(owner) = state.owner() {
        app.relay.access().record(owner, &[Event::Blocked(id, phone)]).await?;
    }
    app.relay.access().save().await?;
    Ok(Json(Done { ok: true }))
}

/// Let a blocked phone in again
#[utoipa::path(delete, path = "/admin/rooms/{room_id}/phones/{fingerprint}/block", responses((status = 200, body = Done)))]
pub async fn unblock_phone(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path((id, phone)): Path<(RoomId, Fingerprint)>,
) -> Reply<Done> {
    let owner = read(app, &id).await?.owner;
    if let Some(owner) = owner {
        app.relay.access().record(owner, &[Event::Unblocked(id.clone(), phone)]).await?;
    }
    check(app.relay.notifier().block(&id, phone, Block::Lift).await?.0.outcome)?;
    admin.audit([AuditEvent { fingerprint: Some(phone), ..event("phone_unblocked", &id, owner) }]).await;
    app.relay.access().save().await?;
    Ok(Json(Done { ok: true }))
}

/// Set or remove a room's name
#[utoipa::path(put, path = "/admin/rooms/{room_id}/name", request_body = DeviceName, responses((status = 200, body = Done)))]
pub async fn name_room(admin: Admin, Path(id): Path<RoomId>, Body(body): Body<DeviceName>) -> Reply<Done> {
    set_name(&admin, "room_named", &id, None, body).await
}

/// Set or remove a phone's name
#[utoipa::path(put, path = "/admin/rooms/{room_id}/phones/{fingerprint}/name", request_body = DeviceName,
    responses((status = 200, body = Done)))]
pub async fn name_phone(
    admin: Admin,
    Path((id, phone)): Path<(RoomId, Fingerprint)>,
    Body(body): Body<DeviceName>,
) -> Reply<Done> {
    set_name(&admin, "phone_named", &id, Some(phone), body).await
}

async fn set_name(
    admin: &Admin,
    action: &'static str,
    id: &RoomId,
    fingerprint: Option<Fingerprint>,
    DeviceName { name }: DeviceName,
) -> Reply<Done> {
    let name = optional_name("name", name.as_deref())?;
    let (verdict, state) = admin.0.app.relay.notifier().set_name(id, fingerprint, name).await?;
    check(verdict.outcome)?;
    admin.audit([AuditEvent { fingerprint, ..event(action, id, state.owner()) }]).await;
    Ok(Json(Done { ok: true }))
}

fn check(outcome: Outcome) -> Result<(), ApiError> {
    match outcome {
        Outcome::RoomNotFound => Err(no_such_room()),
        Outcome::UnknownPhone => Err(ApiError::not_found("This room knows no phone with that fingerprint")),
        Outcome::TooManyBlocks => {
            let message = "This room has as many blocks as it may. Reset its Mac, so that it gets a new secret";
            Err(ApiError::new(StatusCode::CONFLICT, "TOO_MANY_BLOCKS", message))
        }
        _ => Ok(()),
    }
}
