//! Puts into words the replies that several commands show, and what each refusal means for the one who was refused.

use crate::output::{cell, fields};
use tofu_relay_control::admin_api::{Account, LastRefusal, NewKey, Usage, Warning};
use tofu_relay_control::{mac_steps, refusals};
use tofu_relay_protocol::Role;

pub fn name(account: &Account) -> String {
    if account.deleted { "(deleted)".to_owned() } else { cell(&account.name) }
}

pub fn title(account: &Account) -> String {
    format!("{} ({})", name(account), account.user_id)
}

pub fn status(account: &Account) -> String {
    match &account.suspended_at {
        _ if account.barred => "deleted while suspended".to_owned(),
        _ if account.deleted => "deleted".to_owned(),
        Some(at) => format!("suspended since {}", cell(at)),
        None if account.not_allowed => "not in --allow".to_owned(),
        None => "active".to_owned(),
    }
}

pub fn credits(usage: &Usage) -> String {
    let left = match usage.limit {
        0 => "no limit".to_owned(),
        limit => format!("{} of {limit} left", usage.remaining),
    };
    format!("{} used, {left}, in the window until {}", usage.window.total_tokens, cell(&usage.resets_at))
}

pub fn new_key(new: &NewKey) -> String {
    fields(&[("Account", cell(&new.user_id)), ("Key ID", cell(&new.key_id)), ("Key", cell(&new.api_key))])
        + "\nThe key is shown only this once.\n\n"
        + &mac_steps::text(new.relay_url.as_deref().and_then(|url| url.parse().ok()).as_ref())
}

/// Two lines: the facts, and under them what they mean.
pub fn refusal(refusal: Option<&LastRefusal>) -> String {
    let Some(LastRefusal { room_id, reason, at, role, user_id }) = refusal else {
        return "none in the last 7 days".to_owned();
    };
    let device = match role {
        Some(Role::Mac) => "a Mac",
        Some(Role::Ios) => "a phone",
        None => "a client",
    };
    let signed_in = match user_id {
        // The store does not know the account of a phone that it unseats.
        None if reason == "unwanted_phone" => String::new(),
        None => " without an account".to_owned(),
        Some(id) => format!(" of the account {id}"),
    };
    format!("{} at {}: {device}{signed_in}, for the room {room_id}\n\t{}", cell(reason), cell(at), meaning(reason))
}

pub fn warning(Warning { reason, at }: &Warning) -> String {
    format!("{}, last at {}\n\t{}", cell(reason), cell(at), meaning(reason))
}

/// Its lines stay in their column.
fn meaning(reason: &str) -> String {
    refusals::meaning(reason).replace('\n', "\n\t")
}
