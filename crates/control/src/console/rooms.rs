//! The console's list of rooms, and the page of one room.

use super::history::RECENT;
use super::view::{View, short_time};
use super::visit::{Operator, PageId};
use crate::admin::accounts;
use crate::admin::history::{self, Search};
use crate::admin::rooms::{self, RoomFilter};
use crate::admin_api::{HistoryEntry, RoomDetails};
use crate::app::CALLS_AT_ONCE;
use crate::extract::{Path, Query};
use crate::refusals;
use askama::Template;
use axum::http::StatusCode;
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, stream};
use tofu_relay_protocol::RoomId;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::AccountId;

const ROWS: usize = 25;

#[derive(Template)]
#[template(path = "console/rooms.html")]
struct List<'a> {
    view: &'a View,
    rooms: Vec<RoomDetails>,
    search: String,
    status: String,
    /// With its name.
    owner: Option<(AccountId, String)>,
    is_first_page: bool,
    next: Option<String>,
}

#[derive(Template)]
#[template(path = "console/room.html")]
struct Details<'a> {
    view: &'a View,
    details: RoomDetails,
    history: Vec<HistoryEntry>,
}

/// Rooms
///
/// The query may have `search`, `user_id`, `status` and `after`.
#[utoipa::path(get, path = "/admin/console/rooms")]
pub async fn show_rooms_page(operator: Operator) -> Response {
    let page = list(&operator).await;
    operator.show(page)
}

/// One room, with its devices and history
#[utoipa::path(get, path = "/admin/console/rooms/{room_id}")]
pub async fn show_room_page(id: PageId<RoomId>, operator: Operator) -> Response {
    let page = async { details(&operator, id?.0).await }.await;
    operator.show(page)
}

async fn details(Operator { admin, view, .. }: &Operator, id: RoomId) -> Result<Response, ApiError> {
    let details = rooms::show_room(admin.clone(), Path(id.clone())).await?.0;
    let recent = Search { limit: Some(RECENT), ..Search::default() };
    let history = history::show_room_history(admin.clone(), Path(id), Query(recent)).await?.0.list.history;
    Ok(view.render(&Details { view, details, history }))
}

async fn list(Operator { admin, view, .. }: &Operator) -> Result<Response, ApiError> {
    let query = &view.query;
    let (search, owner, after) = (query.text("search"), query.optional("user_id")?, query.optional("after")?);
    let is_first_page = after.is_none();
    let (ids, next) = if search.is_empty() {
        let page = rooms::list_rooms(
            admin.clone(),
            Query(RoomFilter { user_id: owner, status: query.optional("status")?, after, limit: Some(ROWS) }),
        )
        .await?
        .0;
        (page.list.rooms.into_iter().map(|room| room.room_id).collect(), page.next)
    } else {
        (Vec::from_iter(search.parse().ok()), None)
    };
    let read = |id| async move {
        match rooms::show_room(admin.clone(), Path(id)).await {
            Err(ApiError { status: StatusCode::NOT_FOUND, .. }) => Ok(None),
            found => found.map(|details| Some(details.0)),
        }
    };
    let found: Vec<_> = stream::iter(ids).map(read).buffered(CALLS_AT_ONCE).try_collect().await?;
    // An id names one room, whatever the filters were.
    let owner = match owner.filter(|_| search.is_empty()) {
        Some(id) => Some((id, accounts::read(&admin.0.app, id).await?.name)),
        None => None,
    };
    let (rooms, status) =
        (found.into_iter().flatten().collect(), if search.is_empty() { query.text("status") } else { String::new() });
    Ok(view.render(&List { view, rooms, search, status, owner, is_first_page, next }))
}
