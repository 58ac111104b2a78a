//! Puts into words the replies that several commands show, and what each refusal means for the one who was refused.

use crate::output::{cell, fields};
use tofu_relay_control::admin_api::{Account, LastRefusal, NewKey, Phone, Room, Usage, Warning};
use tofu_relay_control::{mac_steps, refusals};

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

/// Each stays in its column.
pub fn lines(lines: impl Iterator<Item = String>) -> String {
    lines.reduce(|lines, line| lines + "\n\t" + &line).unwrap_or("none".to_owned())
}

/// With its id, which commands need.
pub fn room(room: &Room) -> String {
    room.name.as_ref().map_or(cell(&room.room_id), |name| format!("{} ({})", cell(name), room.room_id))
}

pub fn mac(room: &Room) -> String {
    let state =
        if room.mac_connected { "online".to_owned() } else { format!("offline since {}", cell(&room.last_seen_at)) };
    let origin =
        room.mac.as_ref().map(|mac| format!(", from {}, with the key {}", cell(&mac.address), cell(&mac.key_id)));
    state + &origin.unwrap_or_default()
}

pub fn phone(phone: &Phone) -> String {
    let name =
        phone.name.as_ref().map_or(cell(&phone.fingerprint), |name| format!("{} ({})", cell(name), phone.fingerprint));
    let state =
        if phone.connected { "connected".to_owned() } else { format!("last seen {}", cell(&phone.last_seen_at)) };
    format!("{name}: {}{state}, from {}", if phone.blocked { "BLOCKED, " } else { "" }, cell(&phone.address))
}

/// The facts, and under them what they mean, unless the `advice` says that.
pub fn refusal(refusal: Option<&LastRefusal>, advice: &str) -> String {
    let Some(LastRefusal { reason, at, address, text, .. }) = refusal else {
        return "none is recorded for the last 7 days".to_owned();
    };
    let facts = format!("{} at {}, from {}\n\t{}", cell(reason), cell(at), cell(address), cell(text));
    if advice == refusals::meaning(reason) { facts } else { format!("{facts}\n\t{}", meaning(reason)) }
}

pub fn warning(Warning { reason, at }: &Warning) -> String {
    format!("{}, last at {}\n\t{}", cell(reason), cell(at), meaning(reason))
}

/// Its lines stay in their column.
fn meaning(reason: &str) -> String {
    refusals::meaning(reason).replace('\n', "\n\t")
}
