//! `tofu-relay key`.

use super::client::Relay;
use super::lookup::{Found, Who};
use super::{Action, Outcome, describe};
use crate::output::{Column, Confirmation, cell, table};
use anyhow::{Result, anyhow};
use clap::Subcommand;
use reqwest::Method;
use serde_json::json;
use tofu_relay_control::admin_api::{Done, Key, KeyRevoked, Keys, KeysRevoked};
use tofu_relay_store::FamilyId;

#[derive(Subcommand)]
pub enum Command {
    /// Issue another key for an account
    Issue {
        #[command(flatten)]
        who: Who,
        /// What it is for, as `key list` will show
        #[arg(long)]
        label: Option<String>,
    },
    /// List an account's keys: those that you issued, and one for each Mac that signed in, with the rooms that they hold
    List(Who),
    /// Give a key a label
    Label {
        #[command(flatten)]
        who: Who,
        /// From `tofu-relay key list`
        key_id: String,
        /// An empty one removes the label
        label: String,
    },
    /// Revoke a key with its refresh tokens, and sign out the Macs that signed in with it
    Revoke {
        #[command(flatten)]
        who: Who,
        /// From `tofu-relay key list`
        #[arg(required_unless_present = "all")]
        key_id: Option<String>,
        /// Leave the Macs that signed in with it signed in. Never for a key that has leaked
        #[arg(long)]
        keep_macs: bool,
        /// Sign those Macs out, which is the default
        #[arg(long, conflicts_with = "keep_macs")]
        with_macs: bool,
        /// Revoke every key of the account
        #[arg(long, conflicts_with_all = ["key_id", "keep_macs", "with_macs"])]
        all: bool,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

const COLUMNS: &[Column<Key>] = &[
    ("KEY ID", |key| cell(&key.key_id)),
    ("STATUS", |key| cell(&key.status)),
    ("ORIGIN", |key| cell(&key.origin())),
    ("CREATED", |key| cell(&key.created_at)),
    ("LAST USED", |key| cell(&key.last_used_at)),
    ("EXPIRES", |key| cell(&key.expires_at)),
    ("REFRESHABLE UNTIL", |key| cell(&key.refresh_expires_at)),
    ("MACS", |key| cell(&key.macs)),
    ("LABEL", |key| cell(&key.label)),
    ("ROOMS", rooms),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::Issue { who, label } => {
                let path = who.find(relay)?.path() + "/keys";
                Outcome::new(relay.send(Method::POST, &path, &json!({ "label": label }))?, describe::new_key)
            }
            Self::List(who) => {
                let found = who.find(relay)?;
                let note =
                    if found.is_suspended { "\nThe account is suspended, so none of these works now.\n" } else { "" };
                Outcome::new(relay.get(&(found.path() + "/keys"))?, |list: &Keys| table(&list.keys, COLUMNS) + note)
            }
            Self::Label { who, key_id, label } => {
                let (key_id, found) = (parse_id(&key_id)?, who.find(relay)?);
                let reply = relay.send(
                    Method::PUT,
                    &format!("{}/keys/{key_id}/label", found.path()),
                    &json!({ "label": label }),
                )?;
                Outcome::new(reply, |_: &Done| format!("Set the label of the key {key_id} of {}.\n", found.title))
            }
            Self::Revoke { who, key_id: Some(key_id), keep_macs, confirmation, .. } => {
                revoke(relay, parse_id(&key_id)?, &who.find(relay)?, !keep_macs, &confirmation)?
            }
            Self::Revoke { who, confirmation, .. } => {
                let found = who.find(relay)?;
                confirmation.ask(format!(
                    "This revokes every key of {}, so each of its Macs must sign in again and restart its service.",
                    found.title
                ))?;
                Outcome::new(relay.call(Method::POST, &(found.path() + "/revoke-keys"))?, |reply: &KeysRevoked| {
                    format!("Revoked all keys of {}, of which {} still worked.\n", found.title, reply.keys_revoked)
                })
            }
        })
    }
}

fn rooms(key: &Key) -> String {
    let rooms = key.rooms.iter().map(|room| format!("{} from {}", describe::room(room), cell(&room.address())));
    cell(&rooms.reduce(|all, room| all + ", " + &room))
}

/// Not left to clap, whose error would repeat a whole key that was given in its place.
fn parse_id(text: &str) -> Result<FamilyId> {
    text.parse().map_err(|rule| anyhow!("a key's id {rule}: see `tofu-relay key list`"))
}

fn revoke(
    relay: &Relay,
    key_id: FamilyId,
    found: &Found,
    with_macs: bool,
    confirmation: &Confirmation,
) -> Result<Outcome> {
    let (Keys { keys }, title) = (relay.get(&(found.path() + "/keys?with_rooms=false"))?, &found.title);
    let others = match keys.iter().find(|key| key.key_id == key_id).map(|key| key.macs) {
        Some(count @ 1..) if with_macs => format!(" It also revokes {} that signed in with it.", macs(count)),
        Some(count @ 1..) => format!(" It leaves {} that signed in with it.", macs(count)),
        _ => String::new(),
    };
    confirmation.ask(format!("This revokes the key {key_id} of {title}, and closes its sockets.{others}"))?;
    let reply = relay.call(Method::DELETE, &format!("{}/keys/{key_id}?with_macs={with_macs}", found.path()))?;
    Ok(Outcome::new(reply, |reply: &KeyRevoked| match reply.macs_signed_in {
        _ if reply.macs_revoked > 0 => {
            format!("Revoked the key {key_id} of {title}, and {} that signed in with it.\n", macs(reply.macs_revoked))
        }
        count @ 1.. => format!(
            "Revoked the key {key_id} of {title}.\nThat leaves {} that signed in with it. If the key has leaked, run \
             `tofu-relay key revoke {} {key_id}`.\n",
            macs(count),
            found.id
        ),
        _ => format!("Revoked the key {key_id} of {title}.\n"),
    }))
}

fn macs(count: usize) -> String {
    format!("{count} Mac{}", if count == 1 { "" } else { "s" })
}
