//! What the console's forms do. One that destroys something is first answered with a question.

use super::view::View;
use crate::accounts::NewAccount;
use crate::admin_api::NewKey;
use crate::http::api::Answer;
use crate::http::api::admin::{accounts, identities, keys, rooms};
use crate::http::html;
use crate::http::node::Node;
use crate::http::reply::Refusal;
use crate::mac_steps;
use askama::Template;
use std::net::IpAddr;
use tofu_relay_protocol::RoomId;
use tofu_relay_store::AccountId;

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

pub async fn create_account(node: &Node, view: &View, address: IpAddr) -> Answer {
    let form = &view.form;
    let email = Some(form.text("email")).filter(|email| !email.is_empty());
    let new = NewAccount { name: form.text("name"), email, tier: form.optional("tier")? };
    new_key(node, view, accounts::create(node, new, address).await?)
}

pub async fn on_account(node: &Node, view: &View, id: AccountId, address: IpAddr) -> Answer {
    let (form, action) = (&view.form, view.form.text("action"));
    if !is_confirmed(view)
        && let Some(question) = ask_of_account(node, view, id, &action).await?
    {
        return Ok(view.render(&question));
    }
    let label = form.text("label");
    match &*action {
        "rename" => _ = accounts::rename(node, id, &form.text("name"), address).await?,
        "tier" => _ = accounts::set_tier(node, id, &form.text("tier"), address).await?,
        "grant" => {
            let seconds = form.optional::<u64>("days")?.map(|days| days.saturating_mul(DAY_SECONDS));
            accounts::grant(node, id, form.required("credits")?, seconds, address).await?;
        }
        "suspend" => _ = accounts::suspend(node, id, address).await?,
        "restore" => _ = accounts::restore(node, id, address).await?,
        "link" => _ = identities::link(node, id, &form.text("provider"), &form.text("subject"), address).await?,
        "unlink" => _ = identities::unlink(node, id, form.required("id")?, address).await?,
        "issue" => return new_key(node, view, keys::issue(node, id, Some(&label), address).await?),
        "label" => keys::set_label(node, id, form.required("id")?, Some(&label), address).await?,
        "revoke" => _ = keys::revoke(node, id, form.required("id")?, form.text("keep_macs") != "yes", address).await?,
        "revoke-all" => _ = keys::revoke_all(node, id, address).await?,
        "delete" => return accounts::delete(node, id, address).await.and(done("/admin/console/accounts", &action)),
        _ => return Err(no_such_action()),
    }
    done(&format!("/admin/console/accounts/{id}"), &action)
}

async fn ask_of_account<'a>(
    node: &Node,
    view: &'a View,
    id: AccountId,
    action: &str,
) -> Result<Option<Confirm<'a>>, Refusal> {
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
    let target = what + &accounts::read(node, id).await?.name;
    let keys = if action == "revoke" { keys::list(node, id).await?.keys } else { Vec::new() };
    let macs = keys.iter().find(|key| key.key_id.to_string() == part).and_then(|key| key.macs).unwrap_or(0);
    Ok(Some(Confirm { view, verb, target, consequence, macs }))
}

pub async fn on_room(node: &Node, view: &View, id: RoomId, address: IpAddr) -> Answer {
    let action = view.form.text("action");
    let ask = |verb, what, consequence| {
        Ok(view.render(&Confirm { view, verb, target: format!("{what} {id}"), consequence, macs: 0 }))
    };
    match (&*action, is_confirmed(view)) {
        ("kick", false) => {
            ask("Kick", "everyone from the room", "Its sockets close. The pin stays, so they can come back.")
        }
        ("forget", false) => {
            ask("Forget", "the room", "This erases its pin and closes its sockets. Any Mac can then take its id.")
        }
        ("kick", true) => {
            rooms::kick(node, id.clone(), None, address).await.and(done(&format!("/admin/console/rooms/{id}"), "kick"))
        }
        ("forget", true) => rooms::forget(node, id, address).await.and(done("/admin/console/rooms", "forget")),
        _ => Err(no_such_action()),
    }
}

fn is_confirmed(view: &View) -> bool {
    view.form.text("confirmed") == "yes"
}

/// By a redirect, so that a reload does not do it again.
fn done(page: &str, action: &str) -> Answer {
    Ok(html::redirect(&format!("{page}?done={action}")))
}

/// Not by a redirect, because a key must not stand in an address.
fn new_key(node: &Node, view: &View, key: NewKey) -> Answer {
    let url = node.config.relay_url();
    Ok(view.render(&NewKeyPage {
        view,
        key,
        line: mac_steps::line(url.as_ref()),
        caveat: mac_steps::caveat(url.as_ref()),
    }))
}

fn no_such_action() -> Refusal {
    Refusal::bad_request("There is no such action")
}
