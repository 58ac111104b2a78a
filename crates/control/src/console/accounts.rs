//! The console's list of accounts, with its search, and the page of one account.

use super::chart::Chart;
use super::view::{View, count, short_time};
use super::visit::{Operator, PageId};
use crate::account_api::usage;
use crate::admin::accounts::AccountFilter;
use crate::admin::paging::LONGEST_PAGE;
use crate::admin::{accounts, keys};
use crate::admin_api::{Account, AccountDetails, Key, KeyStatus};
use crate::extract::{Admin, Path, Query};
use crate::refusals;
use crate::sign_in::Provider;
use askama::Template;
use axum::http::StatusCode;
use axum::response::Response;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::AccountId;

const ROWS: usize = 50;

#[derive(Template)]
#[template(path = "console/accounts.html")]
struct List<'a> {
    view: &'a View,
    accounts: Vec<Account>,
    search: String,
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
    chart: Chart,
    tiers: Vec<&'a str>,
    providers: &'a [Provider],
}

/// Accounts
///
/// The query may have `search` and `after`.
#[utoipa::path(get, path = "/admin/console/accounts")]
pub async fn show_accounts_page(operator: Operator) -> Response {
    let page = list(&operator).await;
    operator.show(page)
}

/// One account, with its keys and usage
#[utoipa::path(get, path = "/admin/console/accounts/{user_id}")]
pub async fn show_account_page(id: PageId<AccountId>, operator: Operator) -> Response {
    let page = async { details(&operator, id?.0).await }.await;
    operator.show(page)
}

async fn list(operator @ Operator { admin, view, .. }: &Operator) -> Result<Response, ApiError> {
    let (app, query) = (operator.app(), &view.query);
    let (search, after) = (query.text("search"), query.optional::<AccountId>("after")?);
    // The index knows only whole names, so a part of one is looked for in one long page at a time.
    let filter =
        AccountFilter { name_or_email: None, after, limit: Some(if search.is_empty() { ROWS } else { LONGEST_PAGE }) };
    let (page, part) = (accounts::list_accounts(admin.clone(), Query(filter)).await?.0, search.to_lowercase());
    let (mut accounts, mut next) = (page.list.accounts, page.next);
    let exact = exact_matches(admin, &search).await?;
    accounts.retain(|account| {
        let mut texts = account.email.iter().chain([&account.name]);
        let is_shown_first = exact.iter().any(|other| other.user_id == account.user_id);
        !account.deleted && !is_shown_first && texts.any(|text| text.to_lowercase().contains(&part))
    });
    if accounts.len() > ROWS {
        accounts.truncate(ROWS);
        next = accounts.last().map(|account| account.user_id.to_string());
    }
    accounts.sort_by_cached_key(|account| account.name.to_lowercase());
    if after.is_none() {
        accounts.splice(..0, exact);
    }
    let (tiers, has_providers) = (app.relay.config().tiers.names().collect(), app.sign_in.is_some());
    Ok(view.render(&List { view, accounts, search, is_first_page: after.is_none(), next, tiers, has_providers }))
}

async fn exact_matches(admin: &Admin, search: &str) -> Result<Vec<Account>, ApiError> {
    if search.is_empty() {
        return Ok(Vec::new());
    }
    if let Ok(id) = search.parse() {
        match accounts::show_account(admin.clone(), Path(id)).await {
            // It may be a name that only looks like an id.
            Err(ApiError { status: StatusCode::NOT_FOUND, .. }) => {}
            found => return Ok(Vec::from_iter(Some(found?.0.account).filter(|account| !account.deleted))),
        }
    }
    let filter = AccountFilter { name_or_email: Some(search.to_owned()), after: None, limit: Some(ROWS) };
    Ok(accounts::list_accounts(admin.clone(), Query(filter)).await?.0.list.accounts)
}

async fn details(operator @ Operator { admin, view, .. }: &Operator, id: AccountId) -> Result<Response, ApiError> {
    let app = operator.app();
    let account = accounts::unless_deleted(Some(accounts::read(app, id).await?))?;
    let details = accounts::show_account(admin.clone(), Path(id)).await?.0;
    let mut keys = keys::list_keys(admin.clone(), Path(id)).await?.0.keys;
    keys.reverse();
    keys.sort_by_key(|key| key.revoked_at.is_some());
    let chart = Chart::new(&usage::windows(app, app.relay.store(), id, &account).await?, app.relay.now());
    let providers = app.providers();
    Ok(view.render(&Details {
        view,
        details,
        keys,
        chart,
        tiers: app.relay.config().tiers.names().collect(),
        providers,
    }))
}
