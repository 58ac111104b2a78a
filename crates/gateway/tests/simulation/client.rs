//! One simulated socket: what it has yet to send, and what it has been told.

use std::collections::VecDeque;
use tofu_relay_protocol::{
    Close, ErrorCode, Inbound, Join, KeyText, PeerKeys, Register, Role, RoomId, SecretHash, ServerMessage,
};

pub enum Act {
    Sit {
        secret: SecretHash,
    },
    Rotate {
        secret: SecretHash,
    },
    Send {
        padding: usize,
    },
    Heartbeat,
    /// With a close frame, or by a connection that breaks.
    HangUp {
        is_clean: bool,
    },
}

/// A socket's number and the count of its registers or joins. It travels as the session nonce.
pub type Sitting = (usize, u32);

pub struct Client {
    pub number: usize,
    pub node: usize,
    pub room: RoomId,
    pub role: Role,
    /// A Mac with another key than the pin, or a phone that Macs hang up on.
    pub is_impostor: bool,
    pub to_do: VecDeque<Act>,
    pub is_paused: bool,
    pub is_open: bool,
    pub hung_up: bool,
    pub closed_with: Option<Close>,
    /// It has sent a rotation that crosses the relay's close, and that has not arrived yet.
    pub has_last_words: bool,
    pub is_seated: bool,
    pub turn: u32,
    pub secret: Option<SecretHash>,
    /// Written to it and not yet read: in all, and since its last `peer_joined`.
    pub backlog: usize,
    pub backlog_from_peer: usize,
    pub peer: Option<Sitting>,
    pub met_a_peer_twice: bool,
    pub got_auth_failed: bool,
    /// The phone that a Mac had met, and sent nothing, when it closed cleanly.
    pub hung_up_on: Option<Sitting>,
    pub sent: u64,
    pub received: u64,
    pub received_in_all: u64,
    /// Each `peer_disconnected`, with the peer and how much had come from it.
    pub partings: Vec<(Sitting, ServerMessage, u64)>,
    /// Whom `sent` counts the payloads to, even after that peer has gone.
    pub last_peer: Option<Sitting>,
}

impl Client {
    pub fn new(number: usize, node: usize, room: RoomId, role: Role, is_impostor: bool) -> Self {
        Self {
            number,
            node,
            room,
            role,
            is_impostor,
            to_do: VecDeque::new(),
            is_paused: false,
            is_open: true,
            hung_up: false,
            closed_with: None,
            has_last_words: false,
            is_seated: false,
            turn: 0,
            secret: None,
            backlog: 0,
            backlog_from_peer: 0,
            peer: None,
            met_a_peer_twice: false,
            got_auth_failed: false,
            hung_up_on: None,
            sent: 0,
            received: 0,
            received_in_all: 0,
            partings: Vec::new(),
            last_peer: None,
        }
    }

    pub fn application(&mut self, secret: SecretHash) -> Inbound {
        self.turn += 1;
        self.secret = Some(secret);
        let key = |text: &str| text.parse::<KeyText>().unwrap();
        let keys = PeerKeys {
            public_key: key(if self.is_impostor { "impostor" } else { self.role.as_str() }),
            session_nonce: Some(key(&format!("{} {}", self.number, self.turn))),
            ephemeral_key: None,
        };
        let room_id = self.room.clone();
        match self.role {
            Role::Mac => Inbound::Register(Box::new(Register {
                room_id,
                secret_hash: secret,
                keys,
                pairing_token_hash: None,
                pairing_token_expires_at: None,
            })),
            Role::Ios => {
                Inbound::Join(Box::new(Join { room_id, keys, secret_hash: Some(secret), pairing_token_hash: None }))
            }
        }
    }

    /// Says who it is from, whom it is for, and its place since their introduction.
    pub fn payload(&self, padding: usize) -> Vec<u8> {
        let to = self.peer.map_or(usize::MAX, |peer| peer.0);
        [format!("{} {to} {};", self.number, self.sent).into_bytes(), vec![b'x'; padding]].concat()
    }

    pub fn hear(&mut self, message: ServerMessage) {
        match message {
            ServerMessage::RoomRegistered { .. } => {
                assert!(!self.is_impostor, "socket {} registered with another key than the pin", self.number);
                self.is_seated = true;
            }
            ServerMessage::PeerJoined(keys) => {
                let peer = sitting(&keys);
                if self.role == Role::Mac && keys.public_key.as_str() == "impostor" {
                    self.to_do.push_front(Act::HangUp { is_clean: true });
                }
                assert!(
                    self.role == Role::Ios || self.peer.is_none_or(|old| old == peer),
                    "socket {} met another phone without hearing that the last one had left",
                    self.number
                );
                self.met_a_peer_twice |= self.role == Role::Mac && self.peer == Some(peer);
                (self.peer, self.last_peer, self.is_seated) = (Some(peer), Some(peer), true);
                (self.sent, self.received, self.backlog_from_peer) = (0, 0, 0);
            }
            ServerMessage::PeerDisconnected { .. } => {
                let peer =
                    self.peer.take().unwrap_or_else(|| panic!("socket {} lost a peer that it never had", self.number));
                self.partings.push((peer, message, self.received));
            }
            ServerMessage::Error { code: ErrorCode::AuthFailed, .. } => self.got_auth_failed = true,
            _ => {}
        }
    }

    pub fn hear_payload(&mut self, payload: &[u8]) {
        let end = payload.iter().position(|byte| *byte == b';').expect("a whole payload");
        let label = str::from_utf8(&payload[..end]).unwrap();
        let due = self.peer.map(|(from, _)| format!("{from} {} {}", self.number, self.received));
        assert_eq!(Some(label), due.as_deref(), "socket {} got a payload out of turn", self.number);
        self.received += 1;
        self.received_in_all += 1;
        self.backlog += payload.len();
        self.backlog_from_peer += payload.len();
    }
}

pub fn sitting(keys: &PeerKeys) -> Sitting {
    let (number, turn) = keys.session_nonce.as_ref().unwrap().as_str().split_once(' ').unwrap();
    (number.parse().unwrap(), turn.parse().unwrap())
}
