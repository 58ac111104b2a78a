//! `tofu-relay account`.

use super::client::Relay;
use super::lookup::Who;
use super::paging::Paging;
use super::{Action, Outcome, describe};
use crate::output::{Column, Confirmation, cell, fields, table};
use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::json;
use std::time::Duration;
use tofu_relay_gateway::admin_api::{Account, AccountDeleted, AccountDetails, Accounts, Grant};

#[derive(Subcommand)]
pub enum Command {
    /// Make an account, and print its first key
    Create {
        #[arg(long)]
        name: String,
        #[arg(long)]
        email: Option<String>,
        /// One of the relay's --tiers [default: default]
        #[arg(long)]
        tier: Option<String>,
    },
    /// List accounts
    List(Paging),
    /// Show an account's limits, usage and last refusal
    Show(Who),
    /// Move an account to another tier
    SetTier {
        #[command(flatten)]
        who: Who,
        /// One of the relay's --tiers
        tier: String,
    },
    /// Give an account extra credits, in place of any earlier grant
    Grant {
        #[command(flatten)]
        who: Who,
        /// They are spent before the tier's. 0 removes the grant
        credits: u64,
        /// How long they last
        #[arg(long, value_name = "TIME", default_value = "30d", value_parser = humantime::parse_duration)]
        expires_in: Duration,
    },
    /// Delete an account, close its sockets and erase its pins
    Delete {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

const COLUMNS: &[Column<Account>] = &[
    ("ID", |account| cell(&account.user_id)),
    ("NAME", describe::name),
    ("EMAIL", |account| cell(&account.email)),
    ("TIER", |account| cell(&account.tier)),
    ("CREDITS USED", |account| cell(&account.usage.window.total_tokens)),
    ("CREATED", |account| cell(&account.created_at)),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::Create { name, email, tier } => {
                let body = json!({ "name": name, "email": email, "tier": tier });
                Outcome::new(relay.send(Method::POST, "/admin/accounts", &body)?, describe::new_key)
            }
            Self::List(paging) => {
                paging.show(relay, "accounts", "", |list: &Accounts| table(&list.accounts, COLUMNS))?
            }
            Self::Show(who) => Outcome::new(relay.get(&who.find(relay)?.path())?, details),
            Self::SetTier { who, tier } => {
                let found = who.find(relay)?;
                let account = relay.send(Method::PUT, &(found.path() + "/tier"), &json!({ "tier": tier }))?;
                Outcome::new(account, |account: &Account| {
                    format!("{} is on the tier {}.\n", found.title, cell(&account.tier))
                })
            }
            Self::Grant { who, credits, expires_in } => {
                let (found, body) = (who.find(relay)?, json!({ "credits": credits, "seconds": expires_in.as_secs() }));
                let account = relay.send(Method::PUT, &(found.path() + "/grant"), &body)?;
                Outcome::new(account, |account| format!("Grant of {}: {}.\n", found.title, grant(account)))
            }
            Self::Delete { who, confirmation } => {
                let found = who.find(relay)?;
                let warning =
                    format!("This deletes {} for good, with its keys and the pins of its rooms.", found.title);
                confirmation.ask(warning)?;
                Outcome::new(relay.call(Method::DELETE, &found.path())?, |reply: &AccountDeleted| {
                    format!("Deleted {}. Pins erased: {}.\n", found.title, reply.rooms_forgotten)
                })
            }
        })
    }
}

fn details(details: &AccountDetails) -> String {
    let AccountDetails { account, limits, slots_held: in_use, pins, .. } = details;
    let unknown = if details.tier_is_configured { "" } else { " (not configured, so treated as default)" };
    fields(&[
        ("Account", describe::title(account)),
        ("Email", cell(&account.email)),
        ("Created", cell(&account.created_at)),
        ("Tier", cell(&account.tier) + unknown),
        ("Rooms", format!("{in_use} in use (the quota is {}), {pins} pinned", limits.rooms)),
        ("Sessions", format!("{} for each room", limits.sessions)),
        ("Credits", describe::credits(&account.usage)),
        ("Grant", grant(account)),
        ("Last refusal", describe::refusal(details.last_refusal.as_ref())),
    ])
}

fn grant(account: &Account) -> String {
    let Some(Grant { remaining, limit, expires_at, .. }) = &account.usage.extra_quota else { return "none".to_owned() };
    format!("{remaining} of {limit} credits left, until {}", cell(expires_at))
}
