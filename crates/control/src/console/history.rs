//! The console's search of the history.

use super::view::{View, short_time};
use super::visit::Operator;
use crate::admin::history::{self, Person, Search};
use crate::admin_api::{History, Page};
use crate::extract::{Path, Query};
use askama::Template;
use axum::response::Response;
use tofu_relay_relay::http::ApiError;

/// How many entries the page of a room or an account shows.
pub const RECENT: usize = 10;
const ROWS: usize = 50;

#[derive(Template)]
#[template(path = "console/history.html")]
struct Results<'a> {
    view: &'a View,
    /// `None` before a search, and after one that failed.
    page: Option<Page<History>>,
    is_kept: bool,
}

/// The history of a person or a room
///
/// The query may have `person` or `room`, and `since`, `until`, `event` and `after`.
#[utoipa::path(get, path = "/admin/console/history")]
pub async fn show_history_page(operator: Operator) -> Response {
    let (page, operator) = match search(&operator).await {
        Ok(page) => (page, operator),
        Err(error) => (None, operator.with_problem(error)),
    };
    let is_kept = !operator.app().relay.config().history_retention.is_zero();
    operator.view.render(&Results { view: &operator.view, page, is_kept })
}

async fn search(
    Operator { admin, view: View { query, .. }, .. }: &Operator,
) -> Result<Option<Page<History>>, ApiError> {
    let (since, until, event) = (query.optional("since")?, query.optional("until")?, query.optional("event")?);
    let search = Query(Search { since, until, event, after: query.optional("after")?, limit: Some(ROWS) });
    let page = match (query.optional("person")?, query.optional("room")?) {
        (None, None) => return Ok(None),
        (Some(person), None) => history::search_history(admin.clone(), Query(Person { person }), search).await?,
        (None, Some(room)) => history::show_room_history(admin.clone(), Path(room), search).await?,
        (Some(_), Some(_)) => return Err(ApiError::bad_request("Give a person or a room, not both")),
    };
    Ok(Some(page.0))
}
