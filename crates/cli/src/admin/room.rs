//! `tofu-relay room`.

use super::client::Relay;
use super::history::Search;
use super::paging::{Paging, Status, parameter};
use super::{Action, Outcome, describe, lookup};
use crate::output::{Column, Confirmation, cell, fields, table};
use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::json;
use tofu_relay_control::admin_api::{Done, Kicked, Phone, Room, RoomDetails, RoomForgotten, Rooms, Seat};
use tofu_relay_protocol::{Fingerprint, Role, RoomId};

#[derive(Subcommand)]
pub enum Command {
    /// List pinned rooms
    List {
        /// Only this account's, by its id, email or name
        #[arg(long)]
        account: Option<String>,
        /// Only these
        #[arg(long)]
        status: Option<Status>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a room's pin, owner, Mac, phones, last refusal and warnings
    Show { room: RoomId },
    /// Show who has been in a room, the newest first
    History {
        room: RoomId,
        #[command(flatten)]
        search: Search,
    },
    /// Give a name to a room, or to one of its phones
    Name {
        room: RoomId,
        /// An empty one removes the name
        name: String,
        /// Name this phone, and not the room
        #[arg(long, value_name = "FINGERPRINT")]
        phone: Option<Fingerprint>,
    },
    /// Shut a phone out of a room. From then on, a new phone needs a pairing code
    Block {
        room: RoomId,
        /// The phone's, from `tofu-relay room show`
        fingerprint: Fingerprint,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Let a blocked phone in again
    Unblock { room: RoomId, fingerprint: Fingerprint },
    /// Erase what a room's history has of its Macs and phones
    EraseHistory {
        room: RoomId,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Close a room's sockets. The pin stays, so they can come back
    Kick {
        room: RoomId,
        /// Only this seat: mac or ios
        #[arg(long)]
        role: Option<Role>,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Erase a room's pin and blocks, and close its sockets. The next Mac to register pins it anew
    Forget {
        room: RoomId,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

const COLUMNS: &[Column<Room>] = &[
    ("ROOM", |room| cell(&room.room_id)),
    ("NAME", |room| cell(&room.name)),
    ("OWNER", |room| match &room.owner_name {
        Some(name) => format!("{} ({})", cell(name), cell(&room.user_id)),
        None => cell(&room.user_id),
    }),
    ("PINNED KEY", |room| cell(&room.fingerprint)),
    ("MAC", |room| cell(&room.mac_connected)),
    ("PHONE", |room| cell(&room.ios_connected)),
    ("LAST SEEN", |room| cell(&room.last_seen_at)),
    ("ADDRESS", |room| cell(&room.address())),
];

impl Action for Command {
    fn run(self, relay: &Relay) -> Result<Outcome> {
        Ok(match self {
            Self::List { account, status, paging } => {
                let owner = account.map(|wanted| lookup::find(relay, &wanted)).transpose()?;
                let filter = parameter("user_id", owner.map(|owner| owner.id)) + &parameter("status", status);
                paging.show(relay, &format!("/admin/rooms?{filter}"), |list: &Rooms| table(&list.rooms, COLUMNS))?
            }
            Self::Show { room } => Outcome::new(relay.get(&format!("/admin/rooms/{room}"))?, details),
            Self::History { room, search } => search.show(relay, format!("/admin/rooms/{room}/history?"))?,
            Self::Name { room, name, phone } => {
                let path =
                    format!("/admin/rooms/{room}{}/name", phone.map(|it| format!("/phones/{it}")).unwrap_or_default());
                Outcome::new(relay.send(Method::PUT, &path, &json!({ "name": name }))?, |_: &Done| {
                    "Set the name.\n".to_owned()
                })
            }
            Self::Block { room, fingerprint, confirmation } => {
                confirmation.ask(format!("This shuts the phone {fingerprint} out of the room {room}."))?;
                let reply = relay.call(Method::PUT, &format!("/admin/rooms/{room}/phones/{fingerprint}/block"))?;
                Outcome::new(reply, |_: &Done| {
                    format!(
                        "Blocked the phone {fingerprint}. A new phone now needs a pairing code.\n\
                         It may have joined under other keys: look for phones that nobody knows in `tofu-relay room show {room}`.\n"
                    )
                })
            }
            Self::Unblock { room, fingerprint } => {
                let reply = relay.call(Method::DELETE, &format!("/admin/rooms/{room}/phones/{fingerprint}/block"))?;
                Outcome::new(reply, |_: &Done| format!("The phone {fingerprint} is not blocked now.\n"))
            }
            Self::EraseHistory { room, confirmation } => {
                confirmation.ask(format!("This erases who has been in the room {room} for good."))?;
                let reply = relay.call(Method::DELETE, &format!("/admin/rooms/{room}/history"))?;
                Outcome::new(reply, |_: &Done| {
                    format!("Erased who has been in the room {room}. What admins did stays in its owner's history.\n")
                })
            }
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
                confirmation.ask(format!(
                    "This erases the pin and the blocks of the room {room}, so that any Mac can take its id."
                ))?;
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
        ("Room", describe::room(room)),
        ("Owner", owner),
        ("Credits", details.owner.as_ref().map_or("no limit".to_owned(), |owner| describe::credits(&owner.usage))),
        ("Pinned key", format!("{}, since {}", cell(&room.fingerprint), cell(&details.pinned_at))),
        ("Secret set", cell(&details.secret_set_at)),
        ("Pairing token", token),
        ("Mac", describe::lines([seat(seats.mac.as_ref()), describe::mac(room)].into_iter())),
        ("Phone", seat(seats.ios.as_ref())),
        ("Known phones", describe::lines(room.phones.iter().map(phone))),
        ("Last refusal", describe::refusal(last_refusal.as_ref(), "")),
    ];
    let warnings = details.other_warnings().map(|it| ("Warning", describe::warning(it)));
    fields(&Vec::from_iter(facts.into_iter().chain(warnings)))
}

fn phone(phone: &Phone) -> String {
    format!("{}, key {}, first seen {}", describe::phone(phone), cell(&phone.key_ends), cell(&phone.first_seen_at))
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
