//! The admin API: its routes, its guard, and the list of nodes. The console calls the same functions as its routes.

pub mod accounts;
mod backup;
mod bodies;
pub mod identities;
pub mod keys;
pub mod paging;
pub mod rooms;

use super::routes::{self, Route, wrong_method};
use super::{Answer, description, ok};
use crate::accounts::rfc3339;
use crate::admin_api::{self, Done, NewKey, Nodes};
use crate::config::AdminToken;
use crate::http::attempt::Attempt;
use crate::http::headers::bearer;
use crate::http::node::Node;
use crate::http::reply::{self, Refusal};
use crate::http::request::{MAX_BODY_BYTES, Request, body, json, json_body, parameter};
use hyper::{Method, StatusCode};
use paging::Paging;
use std::net::IpAddr;
use tofu_relay_store::families::Kind;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Describe,
    CreateAccount,
    ListAccounts,
    ShowAccount,
    DeleteAccount,
    Rename,
    Suspend,
    Restore,
    Link,
    Unlink,
    SetTier,
    Grant,
    IssueKey,
    ListKeys,
    LabelKey,
    RevokeKey,
    RevokeAllKeys,
    ListRooms,
    ShowRoom,
    ForgetRoom,
    Kick,
    ListNodes,
    Export,
    Import,
    FinishImport,
}

pub const ROUTES: &[Route<Operation>] = &[
    (Method::GET, "/openapi.json", Operation::Describe),
    (Method::POST, "/admin/accounts", Operation::CreateAccount),
    (Method::GET, "/admin/accounts", Operation::ListAccounts),
    (Method::GET, "/admin/accounts/{user_id}", Operation::ShowAccount),
    (Method::DELETE, "/admin/accounts/{user_id}", Operation::DeleteAccount),
    (Method::PUT, "/admin/accounts/{user_id}/name", Operation::Rename),
    (Method::PUT, "/admin/accounts/{user_id}/suspension", Operation::Suspend),
    (Method::DELETE, "/admin/accounts/{user_id}/suspension", Operation::Restore),
    (Method::POST, "/admin/accounts/{user_id}/identities", Operation::Link),
    (Method::DELETE, "/admin/accounts/{user_id}/identities/{identity_id}", Operation::Unlink),
    (Method::PUT, "/admin/accounts/{user_id}/tier", Operation::SetTier),
    (Method::PUT, "/admin/accounts/{user_id}/grant", Operation::Grant),
    (Method::POST, "/admin/accounts/{user_id}/keys", Operation::IssueKey),
    (Method::GET, "/admin/accounts/{user_id}/keys", Operation::ListKeys),
    (Method::POST, "/admin/accounts/{user_id}/revoke-keys", Operation::RevokeAllKeys),
    (Method::PUT, "/admin/accounts/{user_id}/keys/{key_id}/label", Operation::LabelKey),
    (Method::DELETE, "/admin/accounts/{user_id}/keys/{key_id}", Operation::RevokeKey),
    (Method::GET, "/admin/rooms", Operation::ListRooms),
    (Method::GET, "/admin/rooms/{room_id}", Operation::ShowRoom),
    (Method::DELETE, "/admin/rooms/{room_id}", Operation::ForgetRoom),
    (Method::POST, "/admin/rooms/{room_id}/kick", Operation::Kick),
    (Method::GET, "/admin/nodes", Operation::ListNodes),
    (Method::GET, "/admin/export", Operation::Export),
    (Method::POST, "/admin/import", Operation::Import),
    (Method::POST, "/admin/import/finish", Operation::FinishImport),
];

pub async fn admin(node: &Node, path: &[&str], request: Request, address: IpAddr) -> Answer {
    let (operation, path) = match routes::find(ROUTES, request.method(), path) {
        Ok(found) => found,
        Err(allowed) => return Ok(wrong_method(&allowed)),
    };
    if operation != Operation::Describe {
        check_token(node, bearer(request.headers()), address)?;
    }
    let (user, key, room) = (|| path.get("user_id"), || path.get("key_id"), || path.get("room_id"));
    let uri = request.uri();
    match operation {
        Operation::Describe => Ok(description()),
        Operation::CreateAccount => created(accounts::create(node, json_body(request).await?, address).await?),
        Operation::ListAccounts => {
            let wanted: Option<String> = parameter(uri, "name_or_email")?;
            ok(accounts::list(node, Paging::named_in(uri)?, wanted.as_deref()).await?)
        }
        Operation::ShowAccount => ok(accounts::show(node, user()?).await?),
        Operation::DeleteAccount => ok(accounts::delete(node, user()?, address).await?),
        Operation::Rename => {
            let bodies::Name { name } = json_body(request).await?;
            ok(accounts::rename(node, user()?, &name, address).await?)
        }
        Operation::Suspend => ok(accounts::suspend(node, user()?, address).await?),
        Operation::Restore => ok(accounts::restore(node, user()?, address).await?),
        Operation::Link => {
            let bodies::Link { provider, subject } = json_body(request).await?;
            ok(identities::link(node, user()?, &provider, &subject, address).await?)
        }
        Operation::Unlink => ok(identities::unlink(node, user()?, path.get("identity_id")?, address).await?),
        Operation::SetTier => {
            let bodies::Tier { tier } = json_body(request).await?;
            ok(accounts::set_tier(node, user()?, &tier, address).await?)
        }
        Operation::Grant => {
            let bodies::Grant { credits, seconds } = json_body(request).await?;
            ok(accounts::grant(node, user()?, credits, seconds, address).await?)
        }
        Operation::IssueKey => {
            let body = body(request, MAX_BODY_BYTES).await?;
            let new: Option<bodies::NewKey> = if body.trim_ascii().is_empty() { None } else { json(&body)? };
            created(keys::issue(node, user()?, new.and_then(|new| new.label).as_deref(), address).await?)
        }
        Operation::ListKeys => ok(keys::list(node, user()?).await?),
        Operation::LabelKey => {
            let bodies::Label { label } = json_body(request).await?;
            keys::set_label(node, user()?, key()?, label.as_deref(), address).await?;
            ok(Done { ok: true })
        }
        Operation::RevokeKey => {
            let with_macs = parameter(uri, "with_macs")?.unwrap_or(true);
            ok(keys::revoke(node, user()?, key()?, with_macs, address).await?)
        }
        Operation::RevokeAllKeys => ok(keys::revoke_all(node, user()?, address).await?),
        Operation::ListRooms => ok(rooms::list(node, Paging::named_in(uri)?, parameter(uri, "user_id")?).await?),
        Operation::ShowRoom => ok(rooms::show(node, room()?).await?),
        Operation::ForgetRoom => ok(rooms::forget(node, room()?, address).await?),
        Operation::Kick => ok(rooms::kick(node, room()?, parameter(uri, "role")?, address).await?),
        Operation::ListNodes => ok(nodes(node)),
        Operation::Export => backup::export(node, uri, address).await,
        Operation::Import => backup::import(node, request, address).await,
        Operation::FinishImport => backup::finish(node, address).await,
    }
}

fn created(key: NewKey) -> Answer {
    Ok(reply::json(StatusCode::CREATED, &key))
}

pub fn token(node: &Node) -> Result<&AdminToken, Refusal> {
    let missing = "There are no admin routes: the relay was started without an admin token";
    node.config.admin_token.as_ref().ok_or_else(|| Refusal::not_found(missing))
}

pub fn check_token(node: &Node, presented: Option<&str>, address: IpAddr) -> Result<(), Refusal> {
    let token = token(node)?;
    if presented.is_some_and(|presented| token.matches(presented)) {
        return Ok(());
    }
    Attempt::new(node, address, Kind::Key, "").count("admin_token", None, false)?;
    Err(Refusal::unauthorized("Send the admin token, as Authorization: Bearer TOKEN"))
}

pub fn nodes(node: &Node) -> Nodes {
    let mut reports = node.cluster.nodes();
    reports.sort_by_key(|report| (report.started, report.id));
    let nodes = reports.into_iter().map(|report| admin_api::Node {
        node_id: report.id.to_string(),
        address: report.address,
        release: report.release,
        started_at: rfc3339(report.started),
        renewed_at: rfc3339(report.renewed),
        sockets: report.sockets,
        draining: report.draining,
    });
    Nodes { nodes: nodes.collect() }
}
