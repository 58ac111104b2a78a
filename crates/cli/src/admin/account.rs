//! `tofu-relay account`.

use super::client::Relay;
use super::history::Search;
use super::lookup::Who;
use super::paging::{Paging, Status, parameter};
use super::{Action, Outcome, describe};
use crate::output::{Column, Confirmation, cell, fields, printable, remark, table};
use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::json;
use std::time::Duration;
use tofu_relay_control::admin_api::{Account, AccountDeleted, AccountDetails, Accounts, Done, Grant, LinkedIdentity};
use tofu_relay_store::FamilyId;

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
    List {
        /// Only these
        #[arg(long)]
        status: Option<Status>,
        /// Sort by name and not by id, and leave deleted accounts out
        #[arg(long)]
        by_name: bool,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show whether an account's Macs are online, its phones, its last refusal and what to do, and its limits and usage
    Show(Who),
    /// Show what has happened to an account and in its rooms, the newest first
    History {
        /// The account's id, email or name, even if it has been deleted. All accounts of that name are shown
        account: String,
        #[command(flatten)]
        search: Search,
    },
    /// Erase the history of an account and its rooms. Name a deleted account by its id
    EraseHistory {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Give an account another name
    Rename {
        #[command(flatten)]
        who: Who,
        name: String,
    },
    /// Close an account's sockets and refuse its sign-ins. Its keys and pins stay
    Suspend {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// End a suspension. The account's Macs come back by themselves, and a deleted account's owner may make a new one
    Restore(Who),
    /// Let someone sign in to an existing account through a provider
    Link {
        #[command(flatten)]
        who: Who,
        /// oidc or github, or an issuer's URL
        provider: String,
        /// The provider's id for the person: the claim `sub`, or GitHub's numeric user id
        #[arg(allow_hyphen_values = true)]
        subject: String,
    },
    /// Undo a link, and sign out the Macs that signed in with it
    Unlink {
        #[command(flatten)]
        who: Who,
        /// From `tofu-relay account show`
        identity_id: FamilyId,
        #[command(flatten)]
        confirmation: Confirmation,
    },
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
    /// Delete an account, close its sockets and erase its pins. If it is suspended, its owner gets no new one
    Delete {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

/// In `account show`.
const MOST_ROOMS: usize = 10;

const COLUMNS: &[Column<Account>] = &[
    ("ID", |account| cell(&account.user_id)),
    ("NAME", describe::name),
    ("EMAIL", |account| cell(&account.email)),
    ("TIER", |account| cell(&account.tier)),
    ("CREDITS USED", |account| cell(&account.usage.window.total_tokens)),
    ("CREATED", |account| cell(&account.created_at)),
    ("STATUS", describe::status),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::Create { name, email, tier } => {
                let body = json!({ "name": name, "email": email, "tier": tier });
                Outcome::new(relay.send(Method::POST, "/admin/accounts", &body)?, describe::new_key)
            }
            Self::List { status, by_name, paging } => {
                let filter = parameter("status", status) + &parameter("sort", by_name.then_some("name"));
                paging.show(relay, &format!("/admin/accounts?{filter}"), |list: &Accounts| {
                    table(&list.accounts, COLUMNS)
                })?
            }
            Self::History { account, search } => {
                search.show(relay, format!("/admin/history?{}", parameter("person", Some(account))))?
            }
            Self::EraseHistory { who, confirmation } => {
                let found = who.find(relay)?;
                confirmation.ask(format!("This erases the history of {} and its rooms for good.", found.title))?;
                let reply = relay.call(Method::DELETE, &(found.path() + "/history"))?;
                Outcome::new(reply, |_: &Done| format!("Erased the history of {}.\n", found.title))
            }
            Self::Show(who) => Outcome::new(relay.get(&who.find(relay)?.path())?, details),
            Self::Rename { who, name } => {
                let account =
                    relay.send(Method::PUT, &(who.find(relay)?.path() + "/name"), &json!({ "name": name }))?;
                Outcome::new(account, |account| format!("The account is now {}.\n", describe::title(account)))
            }
            Self::Suspend { who, confirmation } => {
                let found = who.find(relay)?;
                confirmation.ask(format!("This suspends {}, and closes its sockets.", found.title))?;
                Outcome::new(relay.call(Method::PUT, &(found.path() + "/suspension"))?, |_: &Account| {
                    format!(
                        "Suspended {}. Its pins stay, and `tofu-relay account restore` lets it back in.\n",
                        found.title
                    )
                })
            }
            Self::Restore(who) => {
                let account = relay.call(Method::DELETE, &(who.find(relay)?.path() + "/suspension"))?;
                Outcome::new(account, |account| format!("{} is not suspended now.\n", describe::title(account)))
            }
            Self::Link { who, provider, subject } => {
                let body = json!({ "provider": provider, "subject": subject });
                let account = relay.send(Method::POST, &(who.find(relay)?.path() + "/identities"), &body)?;
                if subject.contains('@') {
                    remark("warning: at most providers, the subject is an opaque id and not the email address");
                }
                Outcome::new(account, |account| {
                    identities(account) + "\nThe relay's --allow must let this person in too.\n"
                })
            }
            Self::Unlink { who, identity_id, confirmation } => {
                let found = who.find(relay)?;
                confirmation.ask(format!(
                    "The identity {identity_id} will no longer sign in to {}, and its Macs are signed out.",
                    found.title
                ))?;
                Outcome::new(
                    relay.call(Method::DELETE, &format!("{}/identities/{identity_id}", found.path()))?,
                    identities,
                )
            }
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
    let AccountDetails { account, limits, rooms_in_use: in_use, pins, .. } = details;
    let unknown = if details.tier_is_configured { "" } else { " (not configured, so its clients get 503)" };
    fields(&[
        ("Account", describe::title(account)),
        ("Status", describe::status(account)),
        ("Macs", macs(details)),
        ("Phones", phones(details)),
        ("Last refusal", describe::refusal(details.last_refusal.as_ref(), &details.advice)),
        ("What to do", describe::lines(details.advice.lines().map(printable))),
        ("Email", cell(&account.email)),
        ("Identities", identity_lines(account)),
        ("Created", cell(&account.created_at)),
        ("Tier", cell(&account.tier) + unknown),
        ("Rooms", format!("{in_use} in use (the quota is {}), {pins} pinned", limits.rooms)),
        ("Sessions", format!("{} for each room", limits.sessions)),
        ("Credits", describe::credits(&account.usage)),
        ("Grant", grant(account)),
    ])
}

fn macs(details: &AccountDetails) -> String {
    let line = |room| format!("{}: {}", describe::room(room), describe::mac(room));
    let more = (details.rooms.len() > MOST_ROOMS).then(|| "and more: see `tofu-relay room list --account`".to_owned());
    describe::lines(details.rooms.iter().take(MOST_ROOMS).map(line).chain(more))
}

fn phones(details: &AccountDetails) -> String {
    let phones =
        details.rooms.iter().take(MOST_ROOMS).flat_map(|room| room.phones.iter().map(move |phone| (room, phone)));
    describe::lines(phones.map(|(room, phone)| format!("{}, in {}", describe::phone(phone), describe::room(room))))
}

fn identities(account: &Account) -> String {
    fields(&[("Account", describe::title(account)), ("Identities", identity_lines(account))])
}

fn identity_lines(account: &Account) -> String {
    let line =
        |it: &LinkedIdentity| format!("{}: the subject {} at {}", it.identity_id, cell(&it.subject), cell(&it.issuer));
    describe::lines(account.identities.iter().map(line))
}

fn grant(account: &Account) -> String {
    let Some(Grant { remaining, limit, expires_at, .. }) = &account.usage.extra_quota else { return "none".to_owned() };
    format!("{remaining} of {limit} credits left, until {}", cell(expires_at))
}
