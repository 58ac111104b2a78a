//! `tofu-relay room`.

use super::client::Relay;
use super::paging::Paging;
use super::{Action, Outcome, describe, lookup};
use crate::output::{Column, Confirmation, cell, fields, table};
use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use tofu_relay_control::admin_api::{Kicked, Room, RoomDetails, RoomForgotten, Rooms, Seat};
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

const COLUMNS: &[Column<Room>] = &[
    ("ROOM", |room| cell(&room.room_id)),
    ("OWNER", |room| cell(&room.user_id)),
    ("PINNED KEY", |room| cell(&room.fingerprint)),
    ("MAC", |room| cell(&room.mac_connected)),
    ("PHONE", |room| cell(&room.ios_connected)),
    ("LAST SEEN", |room| cell(&room.last_seen_at)),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::List { account, paging } => {
                let owner = account.map(|wanted| lookup::find(relay, &wanted)).transpose()?;
                let filter = owner.map(|owner| format!("user_id={}&", owner.id)).unwrap_or_default();
                paging.show(relay, "rooms", &filter, |list: &Rooms| table(&list.rooms, COLUMNS))?
            }
            Self::Show { room } => Outcome::new(relay.get(&format!("/admin/rooms/{room}"))?, details),
            Self::Kick { room, role, confirmation } => {
                let sockets = role.map_or("both sockets".to_owned(), |role| format!("the {role} socket"));
                confirmation.ask(format!("This closes {sockets} of the room {room}."))?;
                let only = role.map(|role| format!("?role={role}")).unwrap_or_default();
                Outcome::new(relay.call(Method::POST, &format!("/admin/rooms/{room}/kick{only}"))?, |reply: &Kicked| {
                    match Vec::from_iter(reply.kicked.iter().map(cell)).join(" and ") {
                        nobody if nobody.is_empty() => format!("There was nobody to kick in the room {room}.\n"),
                        roles => format!("Kicked {roles} from the room {room}.\n"),
                    }
                })
            }
            Self::Forget { room, confirmation } => {
                confirmation
                    .ask(format!("This erases the pin of the room {room}, so that any Mac can take its id."))?;
                let reply = relay.call(Method::DELETE, &format!("/admin/rooms/{room}"))?;
                Outcome::new(reply, |_: &RoomForgotten| format!("Forgot the room {room}.\n"))
            }
        })
    }
}

fn details(details: &RoomDetails) -> String {
    let RoomDetails { room, seats, last_refusal, .. } = details;
    let owner = match (room.user_id, &details.owner) {
        (None, _) => "none: a guest pinned it".to_owned(),
        (Some(id), None) => format!("{id}, an account that the store does not have"),
        (_, Some(owner)) => format!("{}, on the tier {}", describe::title(owner), cell(&owner.tier)),
    };
    let token = match &details.pairing_token {
        None => "none".to_owned(),
        Some(token) => format!("{}, expiry {}", cell(&token.status), cell(&token.expires_at)),
    };
    let facts = [
        ("Room", cell(&room.room_id)),
        ("Owner", owner),
        ("Credits", details.owner.as_ref().map_or("no limit".to_owned(), |owner| describe::credits(&owner.usage))),
        ("Pinned key", format!("{}, since {}", cell(&room.fingerprint), cell(&details.pinned_at))),
        ("Secret set", cell(&details.secret_set_at)),
        ("Pairing token", token),
        ("Mac", seat(seats.mac.as_ref())),
        ("Phone", seat(seats.ios.as_ref())),
        ("Last refusal", describe::refusal(last_refusal.as_ref())),
    ];
    let warnings = details.other_warnings().map(|it| ("Warning", describe::warning(it)));
    fields(&Vec::from_iter(facts.into_iter().chain(warnings)))
}

fn seat(seat: Option<&Seat>) -> String {
    let Some(seat) = seat else { return "not seen here".to_owned() };
    let node = cell(&seat.node_id);
    match (seat.connected, &seat.left_at) {
        (true, _) => {
            format!("connected to the node {node} ({}), since {}", cell(&seat.node_address), cell(&seat.seated_at))
        }
        (false, None) => format!("gone: the node {node} has died"),
        (false, Some(at)) => format!("left the node {node} at {} ({})", cell(at), cell(&seat.left_because)),
    }
}
