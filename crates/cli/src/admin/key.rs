//! `tofu-relay key`.

use super::client::Relay;
use super::lookup::Who;
use super::{Action, Outcome, describe};
use crate::output::{Column, Confirmation, cell, table};
use anyhow::{Result, anyhow};
use clap::Subcommand;
use reqwest::Method;
use tofu_relay_gateway::admin_api::{Key, KeyRevoked, Keys};
use tofu_relay_store::LineId;

#[derive(Subcommand)]
pub enum Command {
    /// Issue another key for an account
    Issue(Who),
    /// List an account's keys: those that you issued, and one for each Mac that signed in
    List(Who),
    /// Revoke a key with its refresh tokens, and close its sockets
    Revoke {
        #[command(flatten)]
        who: Who,
        /// From `tofu-relay key list`
        key_id: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

const COLUMNS: &[Column<Key>] = &[
    ("KEY ID", |key| cell(&key.key_id)),
    ("STATUS", |key| cell(&key.status)),
    ("ORIGIN", |key| match &key.signed_in_with {
        None => "issued".to_owned(),
        Some(parent) => format!("sign-in with {parent}"),
    }),
    ("CREATED", |key| cell(&key.created_at)),
    ("LAST USED", |key| cell(&key.last_used_at)),
    ("EXPIRES", |key| cell(&key.expires_at)),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::Issue(who) => {
                Outcome::new(relay.call(Method::POST, &(who.find(relay)?.path() + "/keys"))?, describe::new_key)
            }
            Self::List(who) => {
                Outcome::new(relay.get(&(who.find(relay)?.path() + "/keys"))?, |list: &Keys| table(&list.keys, COLUMNS))
            }
            Self::Revoke { who, key_id, confirmation } => {
                // Parsed here, because clap's error would repeat a whole key that was given in its place.
                let key_id: LineId =
                    key_id.parse().map_err(|rule| anyhow!("a key's id {rule}: see `tofu-relay key list`"))?;
                let found = who.find(relay)?;
                confirmation
                    .ask(format!("This revokes the key {key_id} of {}, and closes its sockets.", found.title))?;
                let reply = relay.call(Method::DELETE, &format!("{}/keys/{key_id}", found.path()))?;
                Outcome::new(reply, |_: &KeyRevoked| format!("Revoked the key {key_id} of {}.\n", found.title))
            }
        })
    }
}
