//! One simulated socket: what it has yet to send, and what it has been told.

use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{
    Close, ErrorCode, Inbound, Join, KeyText, PeerKeys, Register, Role, RoomId, SecretHash, ServerMessage,
};

pub enum Act {
    Sit(Credentials),
    Rotate(Credentials),
    Send {
        padding: usize,
    },
    Heartbeat,
    Pong(u64),
    /// With a close frame, or by a connection that breaks.
    HangUp {
        is_clean: bool,
    },
}

/// A Mac has a secret, and may offer a pairing token. A phone shows one of the two.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Credentials {
    pub secret: Option<SecretHash>,
    pub token: Option<SecretHash>,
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
    pub sends_while_closing: bool,
    pub is_seated: bool,
    pub is_parked: bool,
    /// It has been sent `room_registered`.
    pub was_confirmed: bool,
    /// A Mac's connection that reconnects when it is closed.
    pub comes_back: bool,
    /// It will send nothing more, and answers no ping. Its node may not know.
    pub is_gone: bool,
    /// The socket that should have brought this one's secret to the store.
    pub rotation_lost_by: Option<usize>,
    pub spoke_at: Option<Instant>,
    /// Since a Mac's last `peer_disconnected`: the ping behind it, and when the Mac has surely stopped its output.
    pub output_stop: Option<(Option<u64>, Instant)>,
    pub requests: u32,
    pub credentials: Credentials,
    /// Written to it and not yet read: in all, and since its last `peer_joined`.
    pub backlog: usize,
    pub backlog_from_peer: usize,
    pub peer: Option<Sitting>,
    pub met_a_peer_twice: bool,
    pub got_auth_failed: bool,
    /// The phone that a Mac had met, and not accepted, when it ended its socket.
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
            sends_while_closing: false,
            is_seated: false,
            is_parked: false,
            was_confirmed: false,
            comes_back: false,
            is_gone: false,
            rotation_lost_by: None,
            spoke_at: None,
            output_stop: None,
            requests: 0,
            credentials: Credentials::default(),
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

    pub fn request(&mut self, credentials: Credentials) -> Inbound {
        self.requests += 1;
        self.credentials = credentials;
        let Credentials { secret, token } = credentials;
        let key = |text: &str| text.parse::<KeyText>().unwrap();
        let keys = PeerKeys {
            public_key: key(if self.is_impostor { "impostor" } else { self.role.as_str() }),
            session_nonce: Some(key(&format!("{} {}", self.number, self.requests))),
            ephemeral_key: None,
        };
        let room_id = self.room.clone();
        match self.role {
            Role::Mac => Inbound::Register(Box::new(Register {
                room_id,
                secret_hash: secret.expect("a Mac has a secret"),
                keys,
                pairing_token_hash: token,
                pairing_token_expires_at: None,
            })),
            Role::Ios => {
                Inbound::Join(Box::new(Join { room_id, keys, secret_hash: secret, pairing_token_hash: token }))
            }
        }
    }

    /// Says who it is from, whom it is for, and its place since their introduction.
    pub fn payload(&self, padding: usize) -> Vec<u8> {
        let to = self.peer.map_or(usize::MAX, |peer| peer.0);
        [format!("{} {to} {};", self.number, self.sent).into_bytes(), vec![b'x'; padding]].concat()
    }

    pub fn answer_ping(&mut self, tag: u64, now: Instant) {
        if let Some((Some(ping), stopped_at)) = &mut self.output_stop
            && *ping <= tag
        {
            *stopped_at = (*stopped_at).min(now + Duration::from_millis(300));
        }
    }

    pub fn hear(&mut self, message: ServerMessage, now: Instant) {
        match message {
            ServerMessage::RoomRegistered { .. } if self.is_parked => self.was_confirmed = true,
            ServerMessage::RoomRegistered { .. } => {
                assert!(!self.is_impostor, "socket {} registered with another key than the pin", self.number);
                self.is_seated = true;
            }
            ServerMessage::PeerJoined(keys) => {
                let peer = sitting(&keys);
                assert!(!self.is_parked, "socket {} met a phone while it was parked", self.number);
                let has_stopped = self.output_stop.take().is_none_or(|(_, stopped_at)| stopped_at <= now);
                assert!(has_stopped, "socket {} had no time to stop its output", self.number);
                if self.role == Role::Mac && keys.public_key.as_str() == "impostor" && !self.is_gone {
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
                self.output_stop = (self.role == Role::Mac).then_some((None, now + Duration::from_secs(2)));
            }
            ServerMessage::Error { code: ErrorCode::AuthFailed, .. } => self.got_auth_failed = true,
            _ => {}
        }
    }

    pub fn hear_payload(&mut self, payload: &[u8]) {
        let end = payload.iter().position(|byte| *byte == b';').expect("a whole payload");
        let label = str::from_utf8(&payload[..end]).unwrap();
        let due = self.peer.map(|(from, _)| format!("{from} {} {}", self.number, self.received));
        assert_eq!(Some(label), due.as_deref(), "socket {} got a payload out of order", self.number);
        self.received += 1;
        self.received_in_all += 1;
        self.backlog += payload.len();
        self.backlog_from_peer += payload.len();
    }
}

pub fn sitting(keys: &PeerKeys) -> Sitting {
    let (number, request) = keys.session_nonce.as_ref().unwrap().as_str().split_once(' ').unwrap();
    (number.parse().unwrap(), request.parse().unwrap())
}
