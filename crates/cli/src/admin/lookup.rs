//! Finds an account by its id, email or name.

use super::client::Relay;
use super::describe;
use super::paging::{Paging, parameter};
use crate::output::cell;
use anyhow::{Result, bail};
use clap::Args;
use tofu_relay_control::admin_api::{Account, Accounts};
use tofu_relay_store::AccountId;

#[derive(Args)]
pub struct Who {
    /// The account's id, or its email or the name that you gave it if no other has the same
    account: String,
}

pub struct Found {
    pub id: AccountId,
    /// Its name and id.
    pub title: String,
    pub is_suspended: bool,
}

impl Found {
    fn new(account: &Account) -> Self {
        Self { id: account.user_id, title: describe::title(account), is_suspended: account.suspended_at.is_some() }
    }

    pub fn path(&self) -> String {
        format!("/admin/accounts/{}", self.id)
    }
}

impl Who {
    pub fn find(&self, relay: &Relay) -> Result<Found> {
        find(relay, &self.account)
    }
}

pub fn find(relay: &Relay, wanted: &str) -> Result<Found> {
    if let Ok(id) = wanted.parse::<AccountId>() {
        // It may be a name that only looks like an id.
        if let Some(account) = relay.get::<Accounts>(&format!("/admin/accounts?user_id={id}"))?.accounts.first() {
            return Ok(Found::new(account));
        }
    }
    let path = format!("/admin/accounts?{}", parameter("name_or_email", Some(wanted)));
    let Accounts { accounts } = serde_json::from_value(Paging::EVERYTHING.fetch(relay, &path)?)?;
    let has_email = |account: &Account| account.email.iter().any(|email| email.to_lowercase() == wanted.to_lowercase());
    // Anyone can call themselves anything at a provider, so such a name finds nobody. An email comes before a name.
    let mut found = Vec::from_iter(accounts.iter().filter(|account| has_email(account)));
    if found.is_empty() {
        found.extend(accounts.iter().filter(|account| !account.self_named));
    }
    let listed = |accounts: &[&Account]| {
        let with_email = |account: &&Account| format!("{} ({})", account.user_id, cell(&account.email));
        Vec::from_iter(accounts.iter().map(with_email)).join(", ")
    };
    // The text is not repeated, since it may be a key that was pasted in the wrong place.
    match found[..] {
        [account] => Ok(Found::new(account)),
        [] if accounts.is_empty() => bail!("no account has that id, email or name: see `tofu-relay account list`"),
        [] => bail!(
            "a name from a provider finds no account, since people choose those themselves: give the id or email of {}",
            listed(&Vec::from_iter(&accounts))
        ),
        _ => bail!("several accounts have that email or name: give one of the ids {}", listed(&found)),
    }
}
