//! `GET /ws`: decides whether a socket may open, and hands it to its room's shard.

use super::attempt::{Attempt, Counted};
use super::error::ApiError;
use super::headers::bearer;
use super::request::parameter;
use crate::accounts::{AuthenticatedKey, KeyFault};
use crate::capacity::{Lane, MAX_UNSEATED, Party, Refused, SocketPermit};
use crate::config::AuthMode;
use crate::mailbox::{Arrival, Command};
use crate::node::Node;
use crate::socket::{Transport, WebSocket};
use crate::telemetry::metrics;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use hyper::header::{HeaderValue, SEC_WEBSOCKET_VERSION};
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use std::net::IpAddr;
use std::sync::Arc;
use tofu_relay_protocol::{Role, RoomId};
use tofu_relay_store::families::Kind;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, ApiKey, inspect};
use tracing::Instrument;
use tracing::field::Empty;

pub(super) async fn open_socket(node: &Arc<Node>, request: Request, address: IpAddr) -> Response {
    let span = tracing::info_span!("upgrade", room = Empty, status = Empty);
    let mut reply = upgrade(node, request, address).instrument(span.clone()).await.into_response();
    if reply.status() == StatusCode::UPGRADE_REQUIRED {
        reply.headers_mut().insert(SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13"));
    }
    span.record("status", reply.status().as_u16());
    metrics().upgrades.count(i64::from(reply.status().as_u16()));
    reply
}

async fn upgrade(node: &Arc<Node>, mut request: Request, address: IpAddr) -> Result<Response, ApiError> {
    let room: RoomId = parameter(request.uri(), "room_id")?
        .ok_or_else(|| ApiError::bad_request("The parameter `room_id` is missing"))?;
    let role = parameter(request.uri(), "role")?;
    tracing::Span::current().record("room", room.as_str());

    // Taken first, because the relay does its own framing on the bare stream.
    let upgraded = hyper::upgrade::on(&mut request);
    let is_upgrade = request.method() == Method::GET && fastwebsockets::upgrade::is_upgrade_request(&request);
    let Some((reply, _)) = fastwebsockets::upgrade::upgrade(&mut request).ok().filter(|_| is_upgrade) else {
        return Err(ApiError::new(StatusCode::UPGRADE_REQUIRED, "UPGRADE_REQUIRED", "This is a WebSocket endpoint"));
    };

    if let Some(cause) = node.cluster.unreadiness() {
        return Err(ApiError::unavailable(cause));
    }
    let key = admit(node, bearer(request.headers()), &room, role, address).await?;
    let permit = take_place(node, Party::of(key.as_ref().map(|key| key.meter.id), address), &room).await?;

    let node = node.clone();
    tokio::spawn(async move {
        if let Ok(Ok(parts)) = upgraded.await.map(|upgraded| upgraded.downcast::<TokioIo<Transport>>()) {
            let socket = WebSocket::new(parts.io.into_inner(), &parts.read_buf);
            let shard = node.shards.of_room(&room);
            shard.post(Command::Arrival(Box::new(Arrival { socket, room, role, address, key, permit })));
        }
    });
    Ok(reply.map(|_| Default::default()))
}

async fn take_place(node: &Node, party: Party, room: &RoomId) -> Result<SocketPermit, ApiError> {
    let admit = |party| node.capacity.sockets.admit(party, node.shards.index_of(room));
    let mut outcome = admit(party);
    // Behind a NAT or a TCP proxy, one client can use up an address that many phones share. It cannot guess their rooms.
    if matches!((&outcome, party), (Err(Refused::TooManyUnseated), Party::Address(_)))
        && let Some(owner) = Box::pin(owner_of(node, room, party)).await
    {
        outcome = admit(Party::GuestsOf(owner));
    }
    match outcome {
        Ok((permit, evicted)) => {
            evicted.into_iter().for_each(|socket| node.shards.of_socket(socket).post(Command::Evict(socket)));
            Ok(permit)
        }
        Err(Refused::NodeFull) => Err(ApiError::unavailable("The node is full")),
        Err(Refused::TooManyUnseated) => {
            let message = format!("There are {MAX_UNSEATED} sockets without a seat already");
            Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, "TOO_MANY_SOCKETS", message))
        }
    }
}

async fn owner_of(node: &Node, room: &RoomId, asker: Party) -> Option<AccountId> {
    node.windows.store(Lane::Suspect, asker).run(&inspect::room(room)).await.ok()??.owner()
}

/// `Ok(None)` admits a guest.
async fn admit(
    node: &Node,
    bearer: Option<&str>,
    room: &RoomId,
    role: Option<Role>,
    address: IpAddr,
) -> Result<Option<AuthenticatedKey>, ApiError> {
    let (is_mac, takes_guests) = (role == Some(Role::Mac), node.config.auth != AuthMode::Required);
    let refusal = |reason, account| AuditEvent::refusal(reason, account, address).in_room(room);
    match node.authenticator.identify(bearer, is_mac.then_some(room), address, Lane::Upgrade).await {
        Ok(holder)
            if holder.other_rooms.is_some_and(|held| held >= node.config.tiers.get(&holder.account.tier).rooms) =>
        {
            metrics().refusals.count("room_limit");
            node.audit.log_once(&refusal("room_limit", Some(holder.id)));
            keep(node, holder.id, refusal("room_limit", Some(holder.id))).await;
            Err(ApiError::new(StatusCode::FORBIDDEN, "ROOM_LIMIT", "This account is at its room limit"))
        }
        Ok(holder) => {
            let key = node.meters.open(holder);
            if key.meter.credits_left() == 0 {
                // The socket opens all the same, to be told so.
                keep(node, key.meter.id, refusal("quota", Some(key.meter.id))).await;
            }
            Ok(Some(key))
        }
        Err(KeyFault::Missing) if takes_guests => admit_keyless(node, room, address).await,
        // A Mac with a bad key must hear so, or it would never refresh it.
        Err(KeyFault::Unknown) if takes_guests && !is_mac => {
            match bearer.is_some_and(|it| it.parse::<ApiKey>().is_ok()) {
                // Its call was its turn.
                true => Ok(None),
                false => admit_keyless(node, room, address).await,
            }
        }
        Err(KeyFault::PerhapsLost) if takes_guests && role == Some(Role::Ios) => Ok(None),
        Err(fault) => {
            let attempt = Attempt::new(node, address, Kind::Key, bearer.unwrap_or_default()).for_room(room);
            if let (Counted::WithinLimit, Some(reason)) = (attempt.count_fault(fault)?, attempt.reason(fault)) {
                match fault.account() {
                    Some(account) => keep(node, account, refusal(reason, Some(account))).await,
                    None if !is_mac && fault != KeyFault::AccountDeleted => {
                        node.keyless_phones.warn(room, reason);
                        keep_keyless(node, AuditEvent { role: Some(Role::Ios), ..refusal(reason, None) }).await
                    }
                    None => {}
                }
            }
            Err(fault.into())
        }
    }
}

async fn admit_keyless(node: &Node, room: &RoomId, address: IpAddr) -> Result<Option<AuthenticatedKey>, ApiError> {
    let has_turn = node.windows.admit_keyless(room, Party::at(address)).await;
    if has_turn { Ok(None) } else { Err(KeyFault::StoreUnavailable.into()) }
}

/// The room may not exist, so the refusal goes into the account's history.
async fn keep(node: &Node, account: AccountId, refusal: AuditEvent) {
    node.audit.keep(&node.windows.store(Lane::Request, Party::Account(account)), &[refusal]).await;
}

async fn keep_keyless(node: &Node, refusal: AuditEvent) {
    if let Some(_permit) = node.keyless_phones.try_store_call() {
        node.audit.keep(&node.store, &[refusal]).await;
    }
}
