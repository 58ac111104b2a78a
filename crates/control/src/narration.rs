//! Puts events into words, with names in place of ids. The history and the webhook both show them.

use crate::admin_api::{HistoryEntry, Names};
use crate::app::App;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use tofu_relay_protocol::Role;
use tofu_relay_relay::rfc3339;
use tofu_relay_store::history::{AuditEvent, Recorded};
use tofu_relay_store::{AccountId, Phone, Room, StoreError, accounts, index, inspect};

const NAMES_TIMEOUT: Duration = Duration::from_secs(1);

/// It reads each room and account once.
pub async fn entries(app: &App, recorded: Vec<Recorded>) -> Result<Vec<HistoryEntry>, StoreError> {
    let ids = BTreeSet::from_iter(recorded.iter().filter_map(|it| it.event.room_id.clone()));
    let rooms = BTreeMap::from_iter(app.for_each(Vec::from_iter(ids), inspect::room).await?);
    let mut people = BTreeMap::new();
    for id in BTreeSet::from_iter(recorded.iter().flat_map(|it| [it.event.account, it.event.owner]).flatten()) {
        people.insert(id, name_and_email(app, id).await?.and_then(|[name, _]| name));
    }
    let entry = |recorded: Recorded| {
        let AuditEvent { room_id, account, owner, fingerprint, .. } = &recorded.event;
        let room = room_id.as_ref().and_then(|id| rooms[id].as_ref()?.room.as_ref());
        // The id may have been pinned again since, by someone else.
        let room = room.filter(|room| room.owner == owner.or(*account) || owner.or(*account).is_none());
        let phone = room.zip(*fingerprint).and_then(|(room, fingerprint)| room.phone(fingerprint));
        let names = Names {
            room_name: room.and_then(Room::name),
            phone_name: phone.and_then(Phone::name),
            account_name: account.and_then(|id| people[&id].clone()),
            owner_name: owner.and_then(|id| people[&id].clone()),
        };
        let blocked = room.map(|_| phone.is_some_and(|phone| phone.blocked));
        HistoryEntry { blocked, ..entry(recorded, names) }
    };
    Ok(recorded.into_iter().map(entry).collect())
}

/// For what is told as it happens, which goes without names rather than wait for the store.
pub async fn of_now(app: &App, recorded: Vec<Recorded>) -> Vec<HistoryEntry> {
    let named = tokio::time::timeout(NAMES_TIMEOUT, entries(app, recorded.clone())).await.ok().and_then(Result::ok);
    named.unwrap_or_else(|| recorded.into_iter().map(|it| entry(it, Names::default())).collect())
}

fn entry(Recorded { at, first_at, email, event, .. }: Recorded, names: Names) -> HistoryEntry {
    let (text, first_at) = (sentence(&event, &names).unwrap_or_default(), first_at.map(rfc3339));
    HistoryEntry { at: rfc3339(at), first_at, text, event, names, email, blocked: None }
}

/// `None` for an unknown id. A deleted account has them for as long as its history does.
pub async fn name_and_email(app: &App, id: AccountId) -> Result<Option<[Option<String>; 2]>, StoreError> {
    let (store, oldest) = (app.relay.store(), app.relay.now() - app.relay.config().history_retention);
    let Some(account) = store.run(&accounts::read(id)).await? else { return Ok(None) };
    if !account.deleted {
        return Ok(Some([Some(account.name), account.email]));
    }
    let deletion = index::former_name(store, id).await?.filter(|it| it.at > oldest);
    Ok(Some(deletion.map_or([None, None], |it| [it.name, it.email])))
}

/// It has the names as they are given, and no other text of a user's. `None` if no history has such an event.
pub fn sentence(event: &AuditEvent, names: &Names) -> Option<String> {
    let AuditEvent { account, owner, role, .. } = *event;
    let person =
        |id: Option<AccountId>, name: &Option<String>| name.clone().or(id.map(|id| format!("the account {id}")));
    let whose = person(owner, &names.owner_name).or_else(|| {
        // Whoever is refused need not own the room.
        person(account, &names.account_name).filter(|_| event.event != "refusal")
    });
    let (who, of_whom) = (whose.clone().unwrap_or_default(), whose.map(|it| format!(" of {it}")).unwrap_or_default());
    let room = match (&names.room_name, &event.room_id) {
        (Some(name), Some(id)) => format!("the room “{name}” ({id}){of_whom}"),
        (None, Some(id)) => format!("the room {id}{of_whom}"),
        (_, None) => who.clone(),
    };
    let phone = match &names.phone_name {
        Some(name) => format!("“{name}”"),
        None => text(&event.fingerprint),
    };
    let (key, reason) = (text(&event.key_id), event.reason.as_deref().unwrap_or_default());
    let actor = if event.by.as_deref() == Some("admin") { "An admin" } else { "The owner" };
    let sentence = match &*event.event {
        "new_phone" if reason == "pairing_code" => format!("A new phone, {phone}, paired with {room}"),
        "new_phone" => format!("A new phone, {phone}, joined {room} by its secret, without a pairing code"),
        "joined" => format!("The phone {phone} joined {room}"),
        "left" if role == Some(Role::Ios) => format!("The phone {phone} left {room}{}", parting(reason)),
        "left" => format!("The Mac left {room}{}", parting(reason)),
        "pin" => format!("A Mac pinned {room}"),
        "registered" => format!("The Mac connected to {room}"),
        "rotation" if reason == "pairing_code" => format!("The Mac made a pairing code for {room}"),
        "rotation" => format!("The Mac changed the secret of {room}"),
        "parking" if reason.is_empty() => format!("A Mac that kept being refused for {room} was parked"),
        "parking" => format!("Two connections of the Mac kept taking its seat in {room}, so one was parked"),
        "refusal" => {
            let client = match role {
                Some(Role::Ios) if !phone.is_empty() => format!("The phone {phone}"),
                Some(Role::Ios) => "A phone".to_owned(),
                Some(Role::Mac) => "A Mac".to_owned(),
                None => "A client".to_owned(),
            };
            let other = person(account, &names.account_name).filter(|_| account != owner);
            let other = other.map(|it| format!(" of {it}")).unwrap_or_default();
            let place = if event.room_id.is_some() { format!(" for {room}") } else { String::new() };
            format!("{client}{other} was refused{place}: {}", cause(reason))
        }
        "pin_evicted" => format!("The relay erased {room}, which had too many pins"),
        "room_released" => format!("The owner took {room} out of the room quota"),
        "room_forgotten" => format!("{actor} erased {room}"),
        "room_named" => format!("An admin named {room}"),
        "seat_kicked" => {
            format!("An admin kicked the {} from {room}", if role == Some(Role::Mac) { "Mac" } else { "phone" })
        }
        "phone_named" => format!("An admin named the phone {phone} in {room}"),
        "phone_blocked" => format!("An admin blocked the phone {phone} in {room}"),
        "phone_unblocked" => format!("An admin unblocked the phone {phone} in {room}"),
        "history_erased" => format!("An admin erased the history of {room}"),
        "sign_in" => format!("A Mac of {who} signed in, and got the key {key}"),
        "key_refreshed" => format!("A Mac of {who} refreshed the key {key}"),
        "key_issued" => format!("An admin issued the key {key} for {who}"),
        "key_labelled" => format!("An admin labelled the key {key} of {who}"),
        "key_revoked" => format!("{actor} revoked the key {key} of {who}"),
        "account_created" if event.by.is_none() => format!("A first sign-in made an account for {who}"),
        "account_created" => format!("An admin made an account for {who}"),
        "account_renamed" => format!("An admin renamed {who}"),
        "account_suspended" => format!("An admin suspended {who}"),
        "account_restored" => format!("An admin restored {who}"),
        "account_deleted" => format!("An admin deleted {who}"),
        "tier_set" => format!("An admin moved {who} to the tier {}", text(&event.tier)),
        "grant_set" => format!("An admin granted {who} {} credits", text(&event.credits)),
        "identity_linked" => format!("An admin linked the identity {} to {who}", text(&event.identity_id)),
        "identity_unlinked" => format!("An admin unlinked the identity {} from {who}", text(&event.identity_id)),
        "console_sign_in" => "An admin signed in to the console".to_owned(),
        "console_sign_out" => "An admin signed out of the console".to_owned(),
        "export" => "An admin began an export".to_owned(),
        "import" => format!("An admin imported {} records", text(&event.records)),
        "overwritten" => format!("An admin's import overwrote the {}", text(&event.record)),
        "import_finished" => "An admin finished an import".to_owned(),
        _ => return None,
    };
    Some(sentence + ".")
}

fn text(value: &Option<impl ToString>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}

fn parting(reason: &str) -> &'static str {
    match reason {
        "timeout" => ", having fallen silent",
        "node_lost" => ", when its node was lost",
        "replaced" => ", when a newer connection took its seat",
        "blocked_phone" => ", when it was blocked",
        "unknown_phone" => ", when a lost block was put back",
        "unwanted_phone" => ", when the Mac kept hanging up on it",
        "room_erased" => ", when that was erased",
        _ => "",
    }
}

fn cause(reason: &str) -> &str {
    match reason {
        "key_mismatch" => "it has the room's secret, but not the pinned key",
        "secret_mismatch" => "it has the wrong secret",
        "account_mismatch" => "it has the room's secret or pairing code, but another account",
        "bad_credential" => "it has neither the room's secret nor its pairing code",
        "token_used" => "its pairing code had been used already",
        "token_expired" => "its pairing code had expired",
        "blocked_phone" => "it is blocked",
        "unknown_phone" => "it has the room's secret, but is new to a room that has a block",
        "unwanted_phone" => "the Mac keeps hanging up on it",
        "key_missing" | "key_unknown" => "it has no key of this relay",
        "key_expired" => "its key has expired",
        "key_revoked" => "its key was revoked",
        "account_suspended" => "the account is suspended",
        "not_allowed" => "--allow does not admit its owner",
        "room_limit" => "the account is at its room quota",
        "quota" => "the account has spent its credits",
        code => code,
    }
}
