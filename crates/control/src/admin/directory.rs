//! Finding accounts, and what a help desk needs to know of one.

use super::accounts::{read, summary};
use super::paging;
use super::rooms::{self, Status};
use super::troubles::Troubles;
use crate::admin_api::{AccountDetails, Accounts, LastRefusal, Limits, Page};
use crate::app::App;
use crate::extract::{Admin, Client, Path, Query, Reply};
use crate::refusals;
use axum::Json;
use serde::Deserialize;
use tofu_relay_protocol::Role;
use tofu_relay_relay::http::ApiError;
use tofu_relay_store::accounts::{self, Account};
use tofu_relay_store::{AccountId, StoreError, index, quota};
use utoipa::{IntoParams, ToSchema};

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct AccountFilter {
    /// Only this account.
    pub user_id: Option<AccountId>,
    /// Only the live accounts with this whole name or email, in any case.
    pub name_or_email: Option<String>,
    /// Only the live accounts with this text in their name or email, in any case.
    pub search: Option<String>,
    #[param(inline)]
    pub status: Option<Status>,
    /// By `name`, the list has only live accounts. With `name_or_email`, it is always by `id`.
    #[param(inline)]
    pub sort: Option<Sort>,
    /// The last page's `next`.
    pub after: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Sort {
    Id,
    Name,
}

/// Accounts, by id unless sorted by name
#[utoipa::path(get, path = "/admin/accounts", params(AccountFilter), responses((status = 200, body = Page<Accounts>)))]
pub async fn list_accounts(
    Admin(Client { ref app, .. }): Admin,
    Query(ref filter): Query<AccountFilter>,
) -> Reply<Page<Accounts>> {
    let (store, limit) = (app.relay.store(), paging::checked(filter.limit)?);
    let reach = paging::reach(limit, filter.search.is_some() || filter.status.is_some());
    let is_by_name = filter.sort == Some(Sort::Name) && filter.name_or_email.is_none() && filter.user_id.is_none();
    let entries = if let Some(id) = filter.user_id {
        vec![id.to_string()]
    } else if is_by_name {
        store.run(&index::accounts_by_name(filter.after.as_ref(), reach + 1)).await?
    } else {
        let after = filter.after.as_deref().map(str::parse).transpose();
        let after = after.map_err(|rule| ApiError::bad_request(format!("The parameter `after` {rule}")))?;
        let ids = match &filter.name_or_email {
            Some(text) => index::accounts_called(text, after, reach + 1),
            None => index::accounts(after, reach + 1),
        };
        store.run(&ids).await?.iter().map(ToString::to_string).collect()
    };
    let read = |entry: String| async move {
        let Some(id) = index::account_in(&entry) else { return Ok(None) };
        let is_own = |account: &Account| !is_by_name || (!account.deleted && index::place(id, &account.name) == entry);
        let Some(account) = store.run(&accounts::read(id)).await?.filter(is_own) else { return Ok(None) };
        Ok(passes(app, filter, id, &account).await?.then(|| summary(app, id, &account)))
    };
    let (accounts, next) = paging::fill(entries, (limit, reach), read).await?;
    Ok(Json(Page { list: Accounts { accounts }, next }))
}

async fn passes(app: &App, filter: &AccountFilter, id: AccountId, account: &Account) -> Result<bool, StoreError> {
    let has_part = |part: &String| {
        let mut texts = account.email.iter().chain([&account.name]);
        !account.deleted && texts.any(|text| text.to_lowercase().contains(&part.to_lowercase()))
    };
    if !filter.name_or_email.iter().all(|text| account.is_called(text)) || !filter.search.iter().all(has_part) {
        return Ok(false);
    }
    Ok(match filter.status {
        None => true,
        Some(Status::Suspended) => account.suspended.is_some(),
        Some(Status::Online) => rooms::of_account(app, id).await?.iter().any(|(_, room)| rooms::is_online(app, room)),
        Some(Status::Refused) => {
            let rooms = rooms::of_account(app, id).await?;
            !account.deleted && Troubles::of_account(app, id, &rooms).await?.has_refusal()
        }
    })
}

/// An account, with its rooms and their devices, its limits, its last refusal and what to do
#[utoipa::path(get, path = "/admin/accounts/{user_id}", responses((status = 200, body = AccountDetails)))]
pub async fn show_account(Admin(Client { ref app, .. }): Admin, Path(id): Path<AccountId>) -> Reply<AccountDetails> {
    let (account, tiers) = (read(app, id).await?, &app.relay.config().tiers);
    let (tier, rooms) = (tiers.get(&account.tier), rooms::of_account(app, id).await?);
    let (rooms_in_use, pins) = app.relay.store().run(&quota::count(id)).await?;
    let mut details = AccountDetails {
        account: summary(app, id, &account),
        tier_is_configured: tiers.find(&account.tier).is_some(),
        limits: Limits { credits: tier.credits, rooms: tier.rooms, sessions: tier.sessions },
        rooms_in_use,
        pins,
        last_refusal: Troubles::of_account(app, id, &rooms).await?.last_refusal(app).await?,
        rooms: rooms.iter().map(|(id, room)| rooms::summary(app, id, room, Some(&account))).collect(),
        advice: String::new(),
    };
    details.advice = advice(&details).to_owned();
    Ok(Json(details))
}

/// The first thing that stands between this account's phone and its Mac.
fn advice(details: &AccountDetails) -> &'static str {
    let AccountDetails { account, rooms, last_refusal, .. } = details;
    let (online, usage) = (Vec::from_iter(rooms.iter().filter(|room| room.mac_connected)), &account.usage);
    let has_credits = usage.limit == 0 || usage.remaining > 0 || usage.extra_quota.iter().any(|it| it.remaining > 0);
    match last_refusal.as_ref().filter(|refusal| still_matters(details, refusal)) {
        _ if account.deleted => "The account is deleted. `account history` says who it was.",
        _ if account.suspended_at.is_some() => {
            "The account is suspended. After `account restore`, its Macs come back by themselves."
        }
        _ if !details.tier_is_configured => {
            "The account's tier is not configured. Add it to `--tiers`, or run `account set-tier`."
        }
        _ if account.not_allowed => {
            "`--allow` does not admit the account's owner. Add them, or have them sign in again."
        }
        _ if !has_credits => "The account has spent its credits. See `account grant` and `account set-tier`.",
        Some(refusal) => refusals::meaning(&refusal.reason),
        None if rooms.is_empty() => "No Mac has a room. The relay's front page has the steps for the Mac.",
        None if online.is_empty() => {
            "No Mac is online. Wake it, check its network, and run `termonmac service restart` on it."
        }
        None if online.iter().all(|room| room.phones.iter().all(|phone| phone.blocked)) => {
            "The Mac is online, but has no phone that may join. Run `termonmac pair` on it, and scan the code."
        }
        None => "Nothing is wrong, as far as the relay can tell.",
    }
}

/// Whether the one who was refused may be the owner, and still shut out. Times in RFC 3339 sort as text.
fn still_matters(details: &AccountDetails, refusal: &LastRefusal) -> bool {
    let (rooms, room) = (&details.rooms, details.rooms.iter().find(|room| room.room_id == refusal.room_id));
    match (refusal.reason.as_str(), refusal.role) {
        ("blocked_phone" | "quota" | "account_suspended", _) => false,
        ("room_limit", _) => details.rooms_in_use >= details.limits.rooms as usize,
        (_, Some(Role::Ios)) => room.is_some_and(|room| {
            room.mac_connected && !room.phones.iter().any(|it| it.connected || it.last_seen_at > refusal.at)
        }),
        // A Mac that is refused its room makes another.
        _ => !rooms.iter().any(|it| {
            let is_in_use = it.mac_connected && room.is_none_or(|room| room.room_id == it.room_id);
            is_in_use || it.mac.as_ref().is_some_and(|mac| mac.seated_at > refusal.at)
        }),
    }
}
