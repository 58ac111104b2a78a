//! Which secret or pairing token each client shows, and what must hold of them.

use crate::client::{Act, Client, Credentials};
use crate::world::World;
use rand::RngExt;
use rand::seq::IndexedRandom;
use std::collections::HashMap;
use tofu_relay_protocol::{Digest, Role, RoomId, SecretHash};
use tofu_relay_store::rooms::{Outcome, Request};
use tofu_relay_store::{RoomState, SocketId};

/// What has become of the credentials of one run. Each secret and each token is made once.
#[derive(Default)]
pub struct History {
    made: Vec<SecretHash>,
    /// Each token that has seated a phone, with its room and that phone's socket.
    spent: Vec<(RoomId, Digest, u64)>,
    /// The room's latest Mac when each request, by socket and sequence number, first reached the store. A Mac that sat down
    /// later cannot have rotated before the request was made.
    mac_when_asked: HashMap<(SocketId, u32), Option<SocketId>>,
    /// What the store refused, with that Mac, which might yet rotate to it.
    refused: Vec<(Digest, Option<SocketId>)>,
}

impl World<'_> {
    /// A new secret, and perhaps a token.
    pub fn rotation(&mut self, room: &RoomId) -> Credentials {
        Credentials { secret: Some(self.make_credential()), token: self.offer(room) }
    }

    /// What the store has, or what the room's Mac has sent since: its node may not have read or stored that yet.
    pub fn credentials_to_sit(&mut self, room: &RoomId, role: Role) -> Credentials {
        let state = self.stored(room);
        let known = |digest: Option<Digest>| self.history.made.iter().copied().find(|it| Some(it.digest()) == digest);
        let mut latest = Credentials {
            secret: known(state.room.as_ref().map(|room| room.secret.digest)),
            token: known(state.room.as_ref().and_then(|room| room.token.as_ref()?.digest)),
        };
        if let Some(mac) = state.holder(Role::Mac).map(|seat| &self.outside.clients[seat.socket.0 as usize])
            && self.rng.random_bool(0.5)
        {
            latest = last_sent(mac);
        }
        let secret = Some(latest.secret.unwrap_or(SecretHash::of("first")));
        match role {
            Role::Mac => Credentials { secret, token: self.offer(room) },
            Role::Ios if latest.token.is_some() && self.rng.random_bool(0.3) => Credentials { secret: None, ..latest },
            Role::Ios => Credentials { secret, token: None },
        }
    }

    /// After each call. Data that the store has lost may bring a token back, or lose a rotation.
    pub fn check_credentials(&mut self, room: &RoomId, request: &Request, outcome: Outcome, state: &RoomState) {
        let History { spent, mac_when_asked, refused, .. } = &mut self.history;
        let mac = match request {
            Request::Register { by, .. } | Request::Join { by, .. } => {
                *mac_when_asked.entry((by.socket, by.sequence)).or_insert(state.seat(Role::Mac).map(|seat| seat.socket))
            }
            _ => None,
        };
        match (request, outcome) {
            _ if self.data_lost_at.is_some() => {}
            (Request::Join { by, token: Some(token), .. }, Outcome::Seated) => {
                let is_reused = spent.iter().any(|it| (&it.0, it.1) == (room, *token) && it.2 != by.socket.0);
                assert!(!is_reused, "socket {} sat down with a spent token", by.socket.0);
                spent.push((room.clone(), *token, by.socket.0));
            }
            (Request::Join { token: Some(token), .. }, Outcome::TokenUsed) => {
                let was_spent = spent.iter().any(|it| (&it.0, it.1) == (room, *token));
                assert!(was_spent, "an unused token was called spent");
            }
            (Request::Join { secret, token, .. }, Outcome::BadCredential) => {
                refused.extend(secret.or(*token).map(|digest| (digest, mac)));
            }
            (Request::Register { keys, secret, .. }, Outcome::SecretMismatch)
                if keys.public_key.as_str() != "impostor" =>
            {
                refused.push((*secret, mac));
            }
            (Request::Rotate { by, .. }, Outcome::Done) => {
                let stored = state.room.as_ref().expect("it was rotated");
                let token = stored.token.as_ref().filter(|token| !token.used).and_then(|token| token.digest);
                let was_refused = |digest: Digest| refused.contains(&(digest, Some(by.socket)));
                assert!(
                    !was_refused(stored.secret.digest) && !token.is_some_and(was_refused),
                    "what socket {} rotated to was refused before it was stored",
                    by.socket.0
                );
            }
            _ => {}
        }
    }

    /// A token is new, or one that was spent and must stay so.
    fn offer(&mut self, room: &RoomId) -> Option<SecretHash> {
        let spent = self.history.spent.choose(&mut self.rng).filter(|it| it.0 == *room).map(|it| it.1);
        match self.rng.random_range(0..4) {
            0 => None,
            1 => self.history.made.iter().copied().find(|it| Some(it.digest()) == spent),
            _ => Some(self.make_credential()),
        }
    }

    fn make_credential(&mut self) -> SecretHash {
        let new = SecretHash::of(&self.history.made.len().to_string());
        self.history.made.push(new);
        new
    }
}

fn last_sent(mac: &Client) -> Credentials {
    let unread = mac.to_do.iter().rev().find_map(|act| if let Act::Rotate(sent) = act { Some(*sent) } else { None });
    unread.unwrap_or(mac.credentials)
}
