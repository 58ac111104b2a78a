//! The console's list of rooms, and the page of one room.

use super::view::{View, short_time};
use super::visit::{Operator, PageId};
use crate::admin::rooms::{self, RoomFilter};
use crate::admin_api::RoomDetails;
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
    owner: Option<AccountId>,
    is_first_page: bool,
    next: Option<String>,
}

#[derive(Template)]
#[template(path = "console/room.html")]
struct Details<'a> {
    view: &'a View,
    details: RoomDetails,
}

/// Rooms
///
/// The query may have `search`, `user_id` and `after`.
#[utoipa::path(get, path = "/admin/console/rooms")]
pub async fn show_rooms_page(operator: Operator) -> Response {
    let page = list(&operator).await;
    operator.show(page)
}

/// One room
#[utoipa::path(get, path = "/admin/console/rooms/{room_id}")]
pub async fn show_room_page(id: PageId<RoomId>, operator: Operator) -> Response {
    let details = async { rooms::show_room(operator.admin.clone(), id?).await }.await;
    let page = details.map(|details| operator.view.render(&Details { view: &operator.view, details: details.0 }));
    operator.show(page)
}

async fn list(Operator { admin, view, .. }: &Operator) -> Result<Response, ApiError> {
    let query = &view.query;
    let (search, owner, after) = (query.text("search"), query.optional("user_id")?, query.optional("after")?);
    let is_first_page = after.is_none();
    let (ids, next) = if search.is_empty() {
        let page =
            rooms::list_rooms(admin.clone(), Query(RoomFilter { user_id: owner, after, limit: Some(ROWS) })).await?.0;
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
    Ok(view.render(&List { view, rooms: found.into_iter().flatten().collect(), search, owner, is_first_page, next }))
}
