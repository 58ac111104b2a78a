//! What the console's forms do. One that destroys something is first answered with a question.

use super::accounts::{show_account_page, show_accounts_page};
use super::rooms::show_room_page;
use super::view::View;
use super::visit::{Operator, PageId};
use crate::admin::accounts::{self, Created, NewAccount, NewGrant, NewName, NewTier};
use crate::admin::identities::{self, Link};
use crate::admin::keys::{self, Label, Revocation};
use crate::admin::phones::{self, DeviceName};
use crate::admin::rooms;
use crate::admin_api::NewKey;
use crate::extract::{Body, Path, Query};
use crate::{html, mac_steps};
use askama::Template;
use axum::Json;
use axum::response::Response;
use tofu_relay_protocol::RoomId;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::{AccountId, Phone};

/// The next page, or what was wrong with the form.
type Outcome = Result<Response, ApiError>;

const DAY_SECONDS: u64 = 24 * 3600;

#[derive(Template)]
#[template(path = "console/confirm.html")]
struct Confirm<'a> {
    view: &'a View,
    verb: &'static str,
    target: String,
    consequence: &'static str,
    /// How many Macs a revocation could take along.
    macs: usize,
}

#[derive(Template)]
#[template(path = "console/new_key.html")]
struct NewKeyPage<'a> {
    view: &'a View,
    key: NewKey,
    line: String,
    caveat: Option<String>,
}

/// Create an account, and show its key
///
/// The form has `csrf`, `name`, `email` and `tier`.
#[utoipa::path(
    post,
    path = "/admin/console/accounts",
    request_body(content_type = "application/x-www-form-urlencoded")
)]
pub async fn submit_new_account(operator: Operator) -> Response {
    match create_account(&operator).await {
        Ok(page) => page,
        Err(error) => show_accounts_page(operator.with_problem(error)).await,
    }
}

/// Change an account or its keys, as the form's `action` says
///
/// The form needs `csrf`. Without `confirmed=yes`, a destructive action only asks.
#[utoipa::path(
    post,
    path = "/admin/console/accounts/{user_id}",
    request_body(content_type = "application/x-www-form-urlencoded")
)]
pub async fn submit_account_form(id: PageId<AccountId>, operator: Operator) -> Response {
    let Ok(Path(id)) = id else { return show_account_page(id, operator).await };
    match on_account(&operator, id).await {
        Ok(page) => page,
        Err(error) => show_account_page(Ok(Path(id)), operator.with_problem(error)).await,
    }
}

/// Change a room or its phones, as the form's `action` says
///
/// The form needs `csrf`. Without `confirmed=yes`, a destructive action only asks.
#[utoipa::path(
    post,
    path = "/admin/console/rooms/{room_id}",
    request_body(content_type = "application/x-www-form-urlencoded")
)]
pub async fn submit_room_form(id: PageId<RoomId>, operator: Operator) -> Response {
    let Ok(Path(id)) = id else { return show_room_page(id, operator).await };
    match on_room(&operator, id.clone()).await {
        Ok(page) => page,
        Err(error) => show_room_page(Ok(Path(id)), operator.with_problem(error)).await,
    }
}

async fn create_account(operator: &Operator) -> Outcome {
    let form = &operator.view.form;
    let email = Some(form.text("email")).filter(|email| !email.is_empty());
    let new = NewAccount { name: form.text("name"), email, tier: form.optional("tier")? };
    new_key(operator, accounts::create_account(operator.admin.clone(), Body(new)).await?)
}

async fn on_account(operator @ Operator { view, .. }: &Operator, id: AccountId) -> Outcome {
    let (admin, form, action) = (operator.admin.clone(), &view.form, view.form.text("action"));
    if !is_confirmed(view)
        && let Some(question) = ask_of_account(operator, id, &action).await?
    {
        return Ok(view.render(&question));
    }
    let (label, part) =
        (Label { label: Some(form.text("label")) }, || form.required("id").map(|part| Path((id, part))));
    match &*action {
        "rename" => _ = accounts::rename_account(admin, Path(id), Body(NewName { name: form.text("name") })).await?,
        "tier" => _ = accounts::set_tier(admin, Path(id), Body(NewTier { tier: form.text("tier") })).await?,
        "grant" => {
            let seconds = form.optional::<u64>("days")?.map(|days| days.saturating_mul(DAY_SECONDS));
            _ = accounts::set_grant(admin, Path(id), Body(NewGrant { credits: form.required("credits")?, seconds }))
                .await?;
        }
        "suspend" => _ = accounts::suspend_account(admin, Path(id)).await?,
        "restore" => _ = accounts::restore_account(admin, Path(id)).await?,
        "link" => {
            let link = Link { provider: form.text("provider"), subject: form.text("subject") };
            _ = identities::link_identity(admin, Path(id), Body(link)).await?;
        }
        "unlink" => _ = identities::unlink_identity(admin, part()?).await?,
        "issue" => return new_key(operator, keys::issue_key(admin, Path(id), Body(Some(label))).await?),
        "label" => _ = keys::label_key(admin, part()?, Body(label)).await?,
        "revoke" => {
            let with_macs = Some(form.text("keep_macs") != "yes");
            _ = keys::revoke_key(admin, part()?, Query(Revocation { with_macs })).await?;
        }
        "revoke-all" => _ = keys::revoke_all_keys(admin, Path(id)).await?,
        "delete" => {
            return accounts::delete_account(admin, Path(id)).await.and(done("/admin/console/accounts", &action));
        }
        _ => return Err(no_such_action()),
    }
    done(&format!("/admin/console/accounts/{id}"), &action)
}

async fn ask_of_account<'a>(
    operator: &'a Operator,
    id: AccountId,
    action: &str,
) -> Result<Option<Confirm<'a>>, ApiError> {
    let (app, view) = (operator.app(), &operator.view);
    let part = view.form.text("id");
    let (verb, what, consequence) = match action {
        "suspend" => (
            "Suspend",
            String::new(),
            "Its sockets close, and it cannot sign in. Its pins and keys stay until you restore it.",
        ),
        "delete" => (
            "Delete",
            String::new(),
            "This erases the account for good, with its keys and the pins of its rooms. Its Macs stop trying. Someone \
             whom --allow lets in can still sign in to a new account, unless you suspend this one first.",
        ),
        "unlink" => (
            "Unlink",
            format!("the identity {part} of "),
            "It no longer signs in to this account. The Macs that signed in with it are signed out.",
        ),
        "revoke" => (
            "Revoke",
            format!("the key {part} of "),
            "The key and its refresh tokens stop working, its sockets close, and the Macs that signed in with it are signed out.",
        ),
        "revoke-all" => (
            "Revoke",
            "all keys of ".to_owned(),
            "Its sockets close, and each of its Macs must sign in again and restart its service. Its pins stay.",
        ),
        _ => return Ok(None),
    };
    let target = what + &accounts::read(app, id).await?.name;
    let keys = if action == "revoke" {
        keys::list_keys(operator.admin.clone(), Path(id), Query(keys::Listing::BRIEF)).await?.0.keys
    } else {
        Vec::new()
    };
    let macs = keys.iter().find(|key| key.key_id.to_string() == part).map_or(0, |key| key.macs);
    Ok(Some(Confirm { view, verb, target, consequence, macs }))
}

async fn on_room(operator @ Operator { view, .. }: &Operator, id: RoomId) -> Outcome {
    let (admin, form, action) = (operator.admin.clone(), &view.form, view.form.text("action"));
    if !is_confirmed(view)
        && let Some(question) = ask_of_room(operator, &id, &action).await?
    {
        return Ok(view.render(&question));
    }
    let (room, phone) = (Path(id.clone()), || form.required("id").map(|phone| Path((id.clone(), phone))));
    let name = Body(DeviceName { name: Some(form.text("name")) });
    match &*action {
        "name" if form.text("id").is_empty() => _ = phones::name_room(admin, room, name).await?,
        "name" => _ = phones::name_phone(admin, phone()?, name).await?,
        "block" => _ = phones::block_phone(admin, phone()?).await?,
        "unblock" => _ = phones::unblock_phone(admin, phone()?).await?,
        "kick" => _ = rooms::kick(admin, room, Query(rooms::Kick::default())).await?,
        "forget" => return rooms::forget_room(admin, room).await.and(done("/admin/console/rooms", &action)),
        _ => return Err(no_such_action()),
    }
    done(&format!("/admin/console/rooms/{id}"), &action)
}

async fn ask_of_room<'a>(operator: &'a Operator, id: &RoomId, action: &str) -> Result<Option<Confirm<'a>>, ApiError> {
    let (view, room) = (&operator.view, rooms::read(operator.app(), id).await?);
    let phone = || {
        let fingerprint = view.form.required("id")?;
        let name = room.phone(fingerprint).and_then(Phone::name);
        Ok::<_, ApiError>(format!("the phone {} in ", name.unwrap_or(fingerprint.to_string())))
    };
    let (verb, what, consequence) = match action {
        "block" => (
            "Block",
            phone()?,
            "Its socket closes, and it cannot join again. The room's other phones stay, and a new one needs a pairing code.",
        ),
        "unblock" => ("Unblock", phone()?, "It still knows the room's secret, so it can join again at once."),
        "kick" => ("Kick", "everyone from ".to_owned(), "Its sockets close. The pin stays, so they can come back."),
        "forget" => (
            "Forget",
            String::new(),
            "This erases its pin and its blocks, and closes its sockets. Any Mac can then take its id.",
        ),
        _ => return Ok(None),
    };
    let target = format!("{what}the room {}", room.name().unwrap_or(id.to_string()));
    Ok(Some(Confirm { view, verb, target, consequence, macs: 0 }))
}

fn is_confirmed(view: &View) -> bool {
    view.form.text("confirmed") == "yes"
}

/// By a redirect, so that a reload does not do it again.
fn done(page: &str, action: &str) -> Outcome {
    Ok(html::redirect(&format!("{page}?done={action}")))
}

/// Not by a redirect, because a key must not stand in an address.
fn new_key(operator: &Operator, (_, Json(key)): Created) -> Outcome {
    let (view, url) = (&operator.view, operator.app().relay.config().relay_url());
    Ok(view.render(&NewKeyPage {
        view,
        key,
        line: mac_steps::line(url.as_ref()),
        caveat: mac_steps::caveat(url.as_ref()),
    }))
}

fn no_such_action() -> ApiError {
    ApiError::bad_request("There is no such action")
}
