//! `/usage` and `/usage/history`: what an account has used, as far as it has reached the store.

use crate::admin_api::{self, Grant, Window};
use crate::app::App;
use crate::extract::{Client, Reply, User};
use axum::Json;
use serde::Serialize;
use std::cmp::Reverse;
use std::time::Duration;
use tofu_relay_relay::{KeyHolder, Party, rfc3339};
use tofu_relay_store::accounts::{self, Account, Usage};
use tofu_relay_store::{AccountId, Store, StoreError, Timestamp};
use utoipa::ToSchema;

const HISTORY_LENGTH: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Serialize, ToSchema)]
pub struct History {
    history: Vec<Window>,
}

/// Usage in the current five-hour window
#[utoipa::path(get, path = "/usage", responses((status = 200, body = admin_api::Usage)))]
pub async fn show_usage(User(Client { app, .. }, holder): User) -> Reply<admin_api::Usage> {
    Ok(Json(current(&app, &holder.account)))
}

/// Usage over 30 days, the current window first
#[utoipa::path(get, path = "/usage/history", responses((status = 200, body = History)))]
pub async fn show_history(User(Client { app, .. }, KeyHolder { id, account, .. }): User) -> Reply<History> {
    let store = app.relay.store_for(Party::Account(id));
    Ok(Json(History { history: windows(&app, &store, id, &account).await?.into_iter().map(window).collect() }))
}

pub fn current(app: &App, account: &Account) -> admin_api::Usage {
    let (now, tier) = (app.relay.now(), app.relay.config().tiers.get(&account.tier));
    let usage = account.usage_at(now);
    let extra_quota = account.grant_at(now).map(|grant| {
        let remaining = grant.limit.saturating_sub(grant.used);
        Grant { active: remaining > 0, limit: grant.limit, remaining, expires_at: rfc3339(grant.expires) }
    });
    admin_api::Usage {
        window: window(usage),
        limit: tier.credits,
        remaining: tier.credits_after(usage),
        last_updated: usage.updated.unwrap_or(now).unix_millis(),
        resets_at: rfc3339(usage.ends()),
        extra_quota,
    }
}

/// Those of the last 30 days, the current one first.
pub async fn windows(app: &App, store: &Store, id: AccountId, account: &Account) -> Result<Vec<Usage>, StoreError> {
    let now = app.relay.now();
    let mut windows = store.run(&accounts::history(id)).await?;
    windows.extend(account.usage.into_iter().chain([account.usage_at(now)]));
    windows.retain(|usage| now.since(usage.ends()) < HISTORY_LENGTH);
    windows.sort_by_key(|usage| Reverse(usage.window));
    windows.dedup_by_key(|usage| usage.window);
    Ok(windows)
}

fn window(usage: Usage) -> Window {
    // The Mac cuts a label off at 30 characters.
    let label = format!("{}-{} UTC", utc(usage.begins(), "%Y-%m-%d %H:%M"), utc(usage.ends(), "%H:%M"));
    Window {
        period: format!("5h-{}", usage.window),
        period_label: label,
        message_tokens: usage.messages,
        duration_tokens: usage.duration_credits(),
        total_tokens: usage.credits(),
    }
}

pub fn utc(time: Timestamp, format: &str) -> String {
    jiff::Timestamp::from_microsecond(time.0.cast_signed()).unwrap_or(jiff::Timestamp::MAX).strftime(format).to_string()
}
