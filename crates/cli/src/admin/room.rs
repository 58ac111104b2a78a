//! `tofu-relay room`, and what each refusal means for the one who was refused.

use super::client::Relay;
use super::{Action, Outcome, Paging, account};
use crate::output::{Column, Confirmation, cell, fields};
use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::Value;
use tofu_relay_protocol::{Role, RoomId};

#[derive(Subcommand)]
pub enum Command {
    /// List pinned rooms
    List {
        /// Only this account's, by its id, email or name
        #[arg(long)]
        account: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a room's pin, owner, seats, last refusal and warnings: why can't this Mac connect?
    Show { room: RoomId },
    /// Close a room's sockets. The pin stays, so they can come back
    Kick {
        room: RoomId,
        /// Only this seat: mac or ios
        #[arg(long)]
        role: Option<Role>,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Erase a room's pin and close its sockets. The next Mac to register pins it anew
    Forget {
        room: RoomId,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

const COLUMNS: &[Column] = &[
    ("ROOM", |room| cell(&room["room_id"])),
    ("OWNER", |room| cell(&room["user_id"])),
    ("PINNED KEY", |room| cell(&room["fingerprint"])),
    ("MAC", |room| cell(&room["mac_connected"])),
    ("PHONE", |room| cell(&room["ios_connected"])),
    ("LAST SEEN", |room| cell(&room["last_seen_at"])),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::List { account, paging } => {
                let owner = account.map(|wanted| account::find(relay, &wanted)).transpose()?;
                let filter = owner.map(|owner| format!("user_id={}&", owner.id)).unwrap_or_default();
                paging.show(relay, "rooms", &filter, COLUMNS)?
            }
            Self::Show { room } => Outcome::new(relay.get(&format!("/admin/rooms/{room}"))?, describe),
            Self::Kick { room, role, confirmation } => {
                let sockets = role.map_or("both sockets".to_owned(), |role| format!("the {role} socket"));
                confirmation.ask(format!("This closes {sockets} of the room {room}."))?;
                let only = role.map(|role| format!("?role={role}")).unwrap_or_default();
                Outcome::new(relay.call(Method::POST, &format!("/admin/rooms/{room}/kick{only}"))?, |reply| {
                    match Vec::from_iter(reply["kicked"].as_array().into_iter().flatten().map(cell)).join(" and ") {
                        nobody if nobody.is_empty() => format!("There was nobody to kick in the room {room}.\n"),
                        roles => format!("Kicked {roles} from the room {room}.\n"),
                    }
                })
            }
            Self::Forget { room, confirmation } => {
                confirmation
                    .ask(format!("This erases the pin of the room {room}, so that any Mac can take its id."))?;
                let reply = relay.call(Method::DELETE, &format!("/admin/rooms/{room}"))?;
                Outcome::new(reply, |_| format!("Forgot the room {room}.\n"))
            }
        })
    }
}

fn describe(room: &Value) -> String {
    let owner = match (&room["user_id"], &room["owner"]) {
        (Value::Null, _) => "none: a guest pinned it".to_owned(),
        (id, Value::Null) => format!("{}, an account that the store does not have", cell(id)),
        (_, owner) => format!("{}, on the tier {}", account::title(owner), cell(&owner["tier"])),
    };
    let token = match &room["pairing_token"] {
        Value::Null => "none".to_owned(),
        token => format!("{}, expiry {}", cell(&token["status"]), cell(&token["expires_at"])),
    };
    let facts = [
        ("Room", cell(&room["room_id"])),
        ("Owner", owner),
        ("Credits", room["owner"].get("usage").map_or("no limit".to_owned(), account::credits)),
        ("Pinned key", format!("{}, since {}", cell(&room["fingerprint"]), cell(&room["pinned_at"]))),
        ("Secret set", cell(&room["secret_set_at"])),
        ("Pairing token", token),
        ("Mac", seat(&room["seats"]["mac"])),
        ("Phone", seat(&room["seats"]["ios"])),
        ("Last refusal", refusal(&room["last_refusal"])),
    ];
    let warnings = room["warnings"].as_array().into_iter().flatten();
    let warnings = warnings.filter(|it| it["reason"] != room["last_refusal"]["reason"]).map(|it| {
        let [reason, at] = ["reason", "at"].map(|field| cell(&it[field]));
        ("Warning", format!("{reason}, last at {at}\n\t{}", meaning(&reason)))
    });
    fields(&Vec::from_iter(facts.into_iter().chain(warnings)))
}

fn seat(seat: &Value) -> String {
    let [node, address, seated_at, left_at, cause] =
        ["node_id", "node_address", "seated_at", "left_at", "left_because"].map(|field| cell(&seat[field]));
    match (seat["connected"].as_bool(), seat["left_at"].is_null()) {
        (None, _) => "not seen here".to_owned(),
        (Some(true), _) => format!("connected to the node {node} ({address}), since {seated_at}"),
        (Some(false), true) => format!("gone: the node {node} has died"),
        (Some(false), false) => format!("left the node {node} at {left_at} ({cause})"),
    }
}

/// Two lines: the facts, and under them what they mean.
pub fn refusal(refusal: &Value) -> String {
    let Some(reason) = refusal["reason"].as_str() else { return "none in the last 7 days".to_owned() };
    let [code, at, room] = ["reason", "at", "room_id"].map(|field| cell(&refusal[field]));
    let device = match refusal["role"].as_str() {
        Some("mac") => "a Mac",
        Some(_) => "a phone",
        None => "a client",
    };
    let signed_in = match &refusal["user_id"] {
        // The store does not know the account of a phone that it unseats.
        Value::Null if reason == "unwanted_phone" => String::new(),
        Value::Null => " without an account".to_owned(),
        id => format!(" of the account {}", cell(id)),
    };
    format!("{code} at {at}: {device}{signed_in}, for the room {room}\n\t{}", meaning(reason))
}

fn meaning(reason: &str) -> &'static str {
    match reason {
        "secret_mismatch" => {
            "Its room secret is not the stored one. Run `termonmac service restart` on it, to end its old connection.\n\t\
             If it has made a new room, pair its phones again. If it is the right Mac and still refused: `room forget`."
        }
        "key_mismatch" => {
            "It knows the secret, but its key is not the pinned one. Run `termonmac service restart` on it.\n\t\
             If it has made a new room, pair its phones again. If it is the right Mac and still refused: `room forget`."
        }
        "account_mismatch" => "It is not signed in to the account that owns the room.",
        "unwanted_phone" => {
            "The Mac hung up on it three times in a row, as it does on a phone that it has removed or never paired.\n\t\
             Its key is refused for ten minutes. To let it in, pair it again with `termonmac pair`."
        }
        "macs_evict_each_other" => {
            "Two connections kept taking the Mac's seat from each other. Run `termonmac service restart` on the Mac.\n\t\
             If it goes on, a second Mac has a copy of this one's identity."
        }
        "key_missing" | "key_unknown" => {
            "A phone had no key of this relay, and the iOS app most likely cannot get one.\n\t\
             Start the relay with `--auth mac-only`."
        }
        "bad_credential" => "It has neither the room's secret nor its pairing token. Pair it again.",
        "token_used" => "The pairing code had been used already. Make a new one with `termonmac pair`.",
        "token_expired" => "The pairing code had expired. Make a new one with `termonmac pair`.",
        "key_expired" => "Its key went unused for 30 days. A Mac refreshes it by itself; else sign in again.",
        "key_revoked" => "Its key was revoked. Sign in again.",
        "room_limit" => {
            "Other rooms hold all of the account's slots. See `room list --account` and `account set-tier`."
        }
        "quota" => "The account had spent its credits. See `account grant` and `account set-tier`.",
        _ => "This release does not know that reason.",
    }
}
