//! `/usage` and `/usage/history`: what an account has used, as far as it has reached the store.

use super::{Answer, ok, permit};
use crate::accounts::{KeyHolder, rfc3339};
use crate::admin_api::{self, Grant, Window};
use crate::http::node::Node;
use serde_json::json;
use std::cmp::Reverse;
use std::time::Duration;
use tofu_relay_store::accounts::{self, Account, Usage};
use tofu_relay_store::{AccountId, StoreError, Timestamp};

const HISTORY_LENGTH: Duration = Duration::from_secs(30 * 24 * 3600);

pub fn current(node: &Node, account: &Account) -> admin_api::Usage {
    let (now, tier) = (node.cluster.now(), node.config.tiers.get(&account.tier));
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

pub async fn history(node: &Node, KeyHolder { id, account, .. }: KeyHolder) -> Answer {
    let _permit = permit(node, id).await?;
    ok(json!({ "history": Vec::from_iter(windows(node, id, &account).await?.into_iter().map(window)) }))
}

/// Those of the last 30 days, the current one first.
pub async fn windows(node: &Node, id: AccountId, account: &Account) -> Result<Vec<Usage>, StoreError> {
    let now = node.cluster.now();
    let mut windows = node.store.run(&accounts::history(id)).await?;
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
