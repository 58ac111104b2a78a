//! Searching and erasing the history of a room or a person.

use super::recorded::{is_about, read};
use super::{accounts, paging, rooms};
use crate::account_api::rooms::read as read_room;
use crate::admin_api::{Done, History, Names, Page};
use crate::app::App;
use crate::extract::{Admin, Client, Path, Query, Reply};
use crate::narration;
use axum::Json;
use serde::Deserialize;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;
use tofu_relay_protocol::RoomId;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::history::{self, AuditEvent, Of, Recorded};
use tofu_relay_store::{AccountId, StoreError, Timestamp, index};
use utoipa::IntoParams;

/// Of live accounts with one name, and again of deleted ones.
const MOST_NAMESAKES: usize = 20;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// A day in UTC, such as 2027-01-31, or a time in RFC 3339.
    pub since: Option<String>,
    /// Likewise. That day or second is included.
    pub until: Option<String>,
    /// Only events of this name.
    pub event: Option<String>,
    /// The last page's `next`.
    pub after: Option<u64>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Person {
    /// An account's id, or its whole name or email in any case. The account may have been deleted.
    pub person: String,
}

/// A room's history, the newest first
///
/// It outlasts the room's pin.
#[utoipa::path(get, path = "/admin/rooms/{room_id}/history", params(Search), responses((status = 200, body = Page<History>)))]
pub async fn show_room_history(
    Admin(Client { ref app, .. }): Admin,
    Path(id): Path<RoomId>,
    Query(search): Query<Search>,
) -> Reply<Page<History>> {
    let mut entries = read(app, vec![Of::Room(id.clone())], None).await?;
    let room = read_room(app.relay.store(), &id).await?;
    if room.is_none() && entries.is_empty() {
        return Err(rooms::no_such_room());
    }
    let owners =
        BTreeSet::from_iter(entries.iter().filter_map(|it| it.event.owner).chain(room.and_then(|it| it.owner)));
    entries.extend(read(app, owners.into_iter().map(Of::Account).collect(), None).await?);
    entries.retain(|it| it.event.room_id.as_ref() == Some(&id));
    page(app, entries, search).await
}

/// The history of an account and its rooms, the newest first
///
/// It outlasts the account.
#[utoipa::path(get, path = "/admin/accounts/{user_id}/history", params(Search),
    responses((status = 200, body = Page<History>)))]
pub async fn show_account_history(
    Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
    Query(search): Query<Search>,
) -> Reply<Page<History>> {
    accounts::read(app, id).await?;
    page(app, of_account(app, id).await?, search).await
}

/// The history of every account that is or was called so, the newest first
#[utoipa::path(get, path = "/admin/history", params(Person, Search), responses((status = 200, body = Page<History>)))]
pub async fn search_history(
    Admin(Client { ref app, .. }): Admin,
    Query(Person { person }): Query<Person>,
    Query(search): Query<Search>,
) -> Reply<Page<History>> {
    let ids = accounts_called(app, person.trim()).await?;
    if ids.is_empty() {
        return Err(ApiError::not_found("No account has or had that id, email or whole name"));
    }
    let mut entries = Vec::new();
    for id in ids {
        entries.extend(of_account(app, id).await?);
    }
    page(app, entries, search).await
}

/// Erase the history of an account and its rooms
///
/// A deleted account can then no longer be told from its id.
#[utoipa::path(delete, path = "/admin/accounts/{user_id}/history", responses((status = 200, body = Done)))]
pub async fn erase_account_history(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<AccountId>,
) -> Reply<Done> {
    accounts::read(app, id).await?;
    let (store, own) = (app.relay.store(), Of::Account(id));
    let entries = store.run(&history::read(&own, None)).await?;
    for room in rooms_named(app, id, &entries).await? {
        store.run(&history::erase(&room, Duration::ZERO, Some(id))).await?;
    }
    if let Some(Recorded { name: Some(name), email, .. }) = index::former_name(store, id).await? {
        store.run(&index::remove_deleted_account(id, &name, email.as_deref())).await?;
    }
    // Last, because it names the rooms that a second try must find.
    store.run(&history::erase(&own, Duration::ZERO, None)).await?;
    admin.audit([AuditEvent::of("history_erased", id)]).await;
    Ok(Json(Done { ok: true }))
}

/// Erase what a room's history has of its Macs and phones
#[utoipa::path(delete, path = "/admin/rooms/{room_id}/history", responses((status = 200, body = Done)))]
pub async fn erase_room_history(
    ref admin @ Admin(Client { ref app, .. }): Admin,
    Path(id): Path<RoomId>,
) -> Reply<Done> {
    let (store, own) = (app.relay.store(), Of::Room(id.clone()));
    let room = read_room(store, &id).await?;
    if room.is_none() && store.run(&history::read(&own, None)).await?.is_empty() {
        return Err(rooms::no_such_room());
    }
    store.run(&history::erase(&own, Duration::ZERO, None)).await?;
    admin.audit([rooms::event("history_erased", &id, room.and_then(|room| room.owner))]).await;
    Ok(Json(Done { ok: true }))
}

async fn of_account(app: &App, id: AccountId) -> Result<Vec<Recorded>, StoreError> {
    let mut entries = read(app, vec![Of::Account(id)], None).await?;
    entries.extend(read(app, rooms_named(app, id, &entries).await?, None).await?);
    entries.retain(|it| is_about(it, id));
    Ok(entries)
}

/// The account's rooms, and those that these entries name.
async fn rooms_named(app: &App, id: AccountId, entries: &[Recorded]) -> Result<Vec<Of>, StoreError> {
    let mut rooms = BTreeSet::from_iter(entries.iter().filter_map(|it| it.event.room_id.clone()));
    rooms.extend(rooms::latest_of(app, id).await?);
    Ok(rooms.into_iter().map(Of::Room).collect())
}

/// Anyone can call themselves anything at a provider, so an id comes before an email, and an email before a name.
async fn accounts_called(app: &App, text: &str) -> Result<BTreeSet<AccountId>, StoreError> {
    let (store, wanted, mut found) = (app.relay.store(), text.to_lowercase(), [const { BTreeSet::new() }; 3]);
    let mut ids = store.run(&index::accounts_called(text, None, MOST_NAMESAKES)).await?;
    ids.extend(store.run(&index::deleted_accounts_called(text, MOST_NAMESAKES)).await?);
    ids.extend(text.parse::<AccountId>());
    for id in ids {
        let Some([name, email]) = narration::name_and_email(app, id).await? else { continue };
        let is_wanted = |it: &Option<String>| it.as_ref().is_some_and(|it| it.to_lowercase() == wanted);
        if let Some(rank) = [Some(id.to_string()), email, name].iter().position(is_wanted) {
            found[rank].insert(id);
        }
    }
    Ok(found.into_iter().find(|ids| !ids.is_empty()).unwrap_or_default())
}

async fn page(app: &App, mut entries: Vec<Recorded>, search: Search) -> Reply<Page<History>> {
    let limit = paging::checked(search.limit)?;
    let since = search.since.map_or(Ok(Timestamp::default()), |text| span("since", &text).map(|(start, _)| start))?;
    let until = search.until.map_or(Ok(Timestamp::MAX), |text| span("until", &text).map(|(_, end)| end))?;
    let is_unknown = |name: &String| {
        narration::sentence(&AuditEvent { event: name.clone().into(), ..AuditEvent::default() }, &Names::default())
            .is_none()
    };
    if search.event.as_ref().is_some_and(is_unknown) {
        return Err(ApiError::bad_request(
            "The parameter `event` must name an event, such as joined, new_phone or refusal",
        ));
    } else if since >= until {
        return Err(ApiError::bad_request("The parameter `since` is later than `until`"));
    }
    entries.retain(|it| {
        let is_in_span = it.at >= since && it.first_at.unwrap_or(it.at) < until;
        is_in_span
            && search.after.is_none_or(|after| it.at.0 < after)
            && search.event.iter().all(|name| *name == it.event.event)
    });
    entries.sort_by_key(|it| Reverse(it.at));
    // The cursor is a time, so entries of the same microsecond stay on one page.
    let last = entries.get(limit - 1).map_or(Timestamp::default(), |it| it.at);
    let later_pages = entries.split_off(entries.partition_point(|it| it.at >= last));
    let next = (!later_pages.is_empty()).then(|| last.0.to_string());
    Ok(Json(Page { list: History { history: narration::entries(app, entries).await? }, next }))
}

/// The start and the end of a day or a second.
fn span(parameter: &str, text: &str) -> Result<(Timestamp, Timestamp), ApiError> {
    let day = format!("{text}T00:00:00Z").parse::<jiff::Timestamp>().map(|start| (start, DAY));
    let (start, length) = day.or_else(|_| text.parse().map(|time| (time, Duration::from_secs(1)))).map_err(|_| {
        let rule = "must be a day, such as 2027-01-31, or a time, such as 2027-01-31T14:00:00Z";
        ApiError::bad_request(format!("The parameter `{parameter}` {rule}"))
    })?;
    let start = Timestamp::from_unix_seconds(start.as_second().try_into().unwrap_or(0));
    Ok((start, start + length))
}
