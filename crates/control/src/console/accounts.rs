//! The console's list of accounts, with its search, and the page of one account.

use super::chart::Chart;
use super::history::RECENT;
use super::view::{View, count, short_time};
use super::visit::{Operator, PageId};
use crate::account_api::usage;
use crate::admin::directory::{self, AccountFilter, Sort};
use crate::admin::history::{self, Search};
use crate::admin::rooms::Status;
use crate::admin::{accounts, keys};
use crate::admin_api::{Account, AccountDetails, HistoryEntry, Key, KeyStatus};
use crate::extract::{Admin, Path, Query};
use crate::refusals;
use crate::sign_in::Provider;
use askama::Template;
use axum::response::Response;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::AccountId;

const ROWS: usize = 50;
/// On an account's page.
pub const MOST_ROOMS: usize = 10;

#[derive(Template)]
#[template(path = "console/accounts.html")]
struct List<'a> {
    view: &'a View,
    accounts: Vec<Account>,
    search: String,
    status: String,
    is_first_page: bool,
    next: Option<String>,
    tiers: Vec<&'a str>,
    has_providers: bool,
}

#[derive(Template)]
#[template(path = "console/account.html")]
struct Details<'a> {
    view: &'a View,
    details: AccountDetails,
    keys: Vec<Key>,
    history: Vec<HistoryEntry>,
    chart: Chart,
    tiers: Vec<&'a str>,
    providers: &'a [Provider],
}

/// Accounts
///
/// The query may have `search`, `status` and `after`.
#[utoipa::path(get, path = "/admin/console/accounts")]
pub async fn show_accounts_page(operator: Operator) -> Response {
    let page = list(&operator).await;
    operator.show(page)
}

/// One account, with its devices, keys, history and usage
#[utoipa::path(get, path = "/admin/console/accounts/{user_id}")]
pub async fn show_account_page(id: PageId<AccountId>, operator: Operator) -> Response {
    let page = async { details(&operator, id?.0).await }.await;
    operator.show(page)
}

async fn list(operator @ Operator { admin, view, .. }: &Operator) -> Result<Response, ApiError> {
    let (app, query) = (operator.app(), &view.query);
    let (search, status, after) = (query.text("search"), query.optional("status")?, query.optional::<String>("after")?);
    let (is_first_page, part) = (after.is_none(), Some(search.clone()).filter(|text| !text.is_empty()));
    let exact = if part.is_some() { exact_matches(admin, &search, status).await? } else { Vec::new() };
    let filter = AccountFilter {
        search: part,
        status,
        sort: Some(Sort::Name),
        after,
        limit: Some(ROWS),
        ..AccountFilter::default()
    };
    let page = directory::list_accounts(admin.clone(), Query(filter)).await?.0;
    let (mut accounts, next) = (page.list.accounts, page.next);
    accounts.retain(|account| exact.iter().all(|first| first.user_id != account.user_id));
    if is_first_page {
        accounts.splice(..0, exact);
    }
    let (tiers, has_providers) = (app.relay.config().tiers.names().collect(), app.sign_in.is_some());
    let status = query.text("status");
    Ok(view.render(&List { view, accounts, search, status, is_first_page, next, tiers, has_providers }))
}

/// They go on the first page, since a part of a name is looked for in only so many accounts at a time.
async fn exact_matches(admin: &Admin, search: &str, status: Option<Status>) -> Result<Vec<Account>, ApiError> {
    let base = || AccountFilter { status, limit: Some(ROWS), ..AccountFilter::default() };
    let by_id = search.parse().ok().map(|id| AccountFilter { user_id: Some(id), ..base() });
    let mut found = Vec::new();
    for filter in by_id.into_iter().chain([AccountFilter { name_or_email: Some(search.to_owned()), ..base() }]) {
        found.extend(directory::list_accounts(admin.clone(), Query(filter)).await?.0.list.accounts);
    }
    found.retain(|account| !account.deleted);
    Ok(found)
}

async fn details(operator @ Operator { admin, view, .. }: &Operator, id: AccountId) -> Result<Response, ApiError> {
    let app = operator.app();
    let account = accounts::unless_deleted(Some(accounts::read(app, id).await?))?;
    let details = directory::show_account(admin.clone(), Path(id)).await?.0;
    let recent = Search { limit: Some(RECENT), ..Search::default() };
    let history = history::show_account_history(admin.clone(), Path(id), Query(recent)).await?.0.list.history;
    let mut keys = keys::list_keys(admin.clone(), Path(id), Query(keys::Listing::default())).await?.0.keys;
    keys.reverse();
    keys.sort_by_key(|key| key.revoked_at.is_some());
    let chart = Chart::new(&usage::windows(app, app.relay.store(), id, &account).await?, app.relay.now());
    let providers = app.providers();
    Ok(view.render(&Details {
        view,
        details,
        keys,
        history,
        chart,
        tiers: app.relay.config().tiers.names().collect(),
        providers,
    }))
}
