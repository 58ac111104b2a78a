//! A Mac or a phone that reconnects as the real ones do, sends numbered payloads, and checks those that it gets.

use crate::rooms::Switches;
use crate::tally::Tally;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tofu_relay_client::{Endpoint, Error, Receiver, Sender, Socket};
use tofu_relay_protocol::{
    ClientMessage, ErrorCode, Join, PeerKeys, Register, Role, RoomId, SecretHash, ServerMessage,
};
use tokio::time::{MissedTickBehavior, sleep, timeout};

const PACE: Duration = Duration::from_millis(100);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The real phone gives up on a socket that has been silent for this long. It is raised for both ends here, so that
/// every close in a long outage is the relay's doing.
const SILENCE_LIMIT: Duration = Duration::from_secs(45);
const HEARTBEAT_EVERY_TICKS: u64 = 30;
const ROTATION_CHANCE: f64 = 0.002;
const LARGE_PAYLOAD_CHANCE: f64 = 0.002;
const LARGE_PAYLOAD_BYTES: usize = 58_000;
/// A phone that joins sooner than this after a rotation races it, on any relay.
const ROTATION_HEAD_START: Duration = Duration::from_secs(3);

pub struct Shared {
    pub id: RoomId,
    pub endpoints: Vec<Endpoint>,
    tally: Arc<Tally>,
    switches: Arc<Switches>,
    pub state: Mutex<State>,
}

/// Arrays are by role.
#[derive(Default)]
pub struct State {
    /// The number of the last payload that each end sent, and the highest that it received.
    pub sent: [u64; 2],
    pub received: [u64; 2],
    /// Set by a fault: the phone reads nothing while the Mac sends large payloads.
    pub phone_is_paused: bool,
    /// Set by a fault: the end does this once.
    pub orders: [Option<Order>; 2],
    pub secret: u64,
    rotated_at: Option<Instant>,
    phone_is_paired: bool,
}

#[derive(Clone, Copy)]
pub enum Order {
    Reconnect,
    SendGarbage,
}

/// What one socket knows of the time since its last `peer_joined`.
#[derive(Default)]
struct Session {
    peer_nonce: Option<String>,
    sent: u64,
    last_received: Option<u64>,
    has_heard_opening: bool,
    skipped: BTreeSet<u64>,
}

impl Shared {
    pub fn new(number: usize, endpoints: Vec<Endpoint>, tally: Arc<Tally>, switches: Arc<Switches>) -> Self {
        Self {
            id: format!("CHAOS{number}").parse().expect("a room id"),
            endpoints,
            tally,
            switches,
            state: Mutex::default(),
        }
    }

    fn application(&self, role: Role, nonce: &str) -> ClientMessage {
        application(&self.id, role, self.state.lock().secret, nonce)
    }
}

pub fn application(room: &RoomId, role: Role, secret: u64, nonce: &str) -> ClientMessage {
    let (room_id, secret_hash) = (room.clone(), SecretHash::of(&secret.to_string()));
    let keys = PeerKeys {
        public_key: role.as_str().parse().expect("a key"),
        session_nonce: nonce.parse().ok(),
        ephemeral_key: None,
    };
    match role {
        Role::Mac => ClientMessage::RegisterRoom(Register {
            room_id,
            secret_hash,
            keys,
            pairing_token_hash: None,
            pairing_token_expires_at: None,
        }),
        Role::Ios => {
            ClientMessage::JoinRoom(Join { room_id, keys, secret_hash: Some(secret_hash), pairing_token_hash: None })
        }
    }
}

pub async fn live(room: Arc<Shared>, role: Role) {
    // Replaced sockets are kept open for a while, as a Mac that changed networks leaves them.
    let mut abandoned = None;
    loop {
        let rotated_at = room.state.lock().rotated_at;
        if let (Role::Ios, Some(at)) = (role, rotated_at) {
            tokio::time::sleep_until((at + ROTATION_HEAD_START).into()).await;
        }
        let endpoint = room.endpoints.choose(&mut rand::rng()).expect("a node").clone();
        match Socket::connect(&endpoint, &room.id, Some(role)).await.map(Socket::split) {
            Ok((mut sender, mut receiver)) => {
                let (nonce, session) = (format!("{:x}", rand::random::<u64>()), Mutex::default());
                let end = End { room: &room, role, nonce: &nonce, session: &session };
                let ending = tokio::select! {
                    ending = end.listen(&mut receiver) => ending,
                    () = end.speak(&mut sender) => None,
                };
                room.state.lock().phone_is_paired &= role == Role::Mac;
                match ending {
                    Some(error) => {
                        *room.tally.0.lock().closes.entry(error.close_code().unwrap_or(1006)).or_default() += 1
                    }
                    None => drop(abandoned.replace((sender, receiver))),
                }
            }
            Err(error) => room.tally.0.lock().false_401 += u64::from(error.status() == Some(401)),
        }
        sleep(RECONNECT_PAUSE).await;
    }
}

struct End<'a> {
    room: &'a Shared,
    role: Role,
    nonce: &'a str,
    session: &'a Mutex<Session>,
}

impl End<'_> {
    /// Returns when ordered to reconnect. After a failed write it waits, so that `listen` finds the cause.
    async fn speak(&self, sender: &mut Sender) {
        let mut pace = tokio::time::interval(PACE);
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut outcome = sender.send(&self.room.application(self.role, self.nonce)).await;
        for tick in 1_u64.. {
            if outcome.is_err() {
                return std::future::pending().await;
            }
            pace.tick().await;
            let order = self.room.state.lock().orders[self.role as usize].take();
            outcome = match order {
                Some(Order::Reconnect) => return,
                Some(Order::SendGarbage) => sender.send_text("[".repeat(100_000)).await,
                None if tick % HEARTBEAT_EVERY_TICKS == 0 => sender.send(&ClientMessage::Heartbeat).await,
                None => match self.next_message() {
                    Some(message) => sender.send(&message).await,
                    None => Ok(()),
                },
            };
        }
    }

    fn next_message(&self) -> Option<ClientMessage> {
        let (mut session, mut state, mut counts) =
            (self.session.lock(), self.room.state.lock(), self.room.tally.0.lock());
        let to = session.peer_nonce.clone().filter(|_| !self.room.switches.no_sending.load(Relaxed))?;
        let is_mac = self.role == Role::Mac;
        if is_mac
            && state.phone_is_paired
            && !self.room.switches.no_rotating.load(Relaxed)
            && rand::random_bool(ROTATION_CHANCE)
        {
            (state.secret, state.rotated_at) = (state.secret + 1, Some(Instant::now()));
            counts.rotations += 1;
            return Some(application(&self.room.id, Role::Mac, state.secret, self.nonce));
        }
        let padding = match is_mac && state.phone_is_paused {
            true => 8 * LARGE_PAYLOAD_BYTES,
            false => usize::from(rand::random_bool(LARGE_PAYLOAD_CHANCE)) * LARGE_PAYLOAD_BYTES,
        };
        state.sent[self.role as usize] += 1;
        counts.sent += 1;
        session.sent += 1;
        let number = state.sent[self.role as usize];
        Some(ClientMessage::Relay {
            payload: format!("{number} {to} {} {padding} {}", session.sent, "x".repeat(padding)),
        })
    }

    /// Returns why the socket ended, or `None` if this end gives it up.
    async fn listen(&self, receiver: &mut Receiver) -> Option<Error> {
        loop {
            while self.role == Role::Ios && self.room.state.lock().phone_is_paused {
                sleep(PACE).await;
            }
            match timeout(SILENCE_LIMIT, receiver.next()).await {
                Err(_) => return Some(Error::Timeout { awaited: "message", limit: SILENCE_LIMIT }),
                Ok(Err(error)) => return Some(error),
                Ok(Ok(ServerMessage::Relay { payload })) => self.check(&payload),
                Ok(Ok(ServerMessage::PeerJoined(keys))) => {
                    let peer_nonce = keys.session_nonce.map(|nonce| nonce.as_str().to_owned());
                    let mut session = self.session.lock();
                    if self.role == Role::Mac && session.peer_nonce.is_some() && session.peer_nonce != peer_nonce {
                        self.room.tally.0.lock().unannounced_phones += 1;
                    }
                    *session = Session { peer_nonce, ..Session::default() };
                    self.room.state.lock().phone_is_paired |= self.role == Role::Ios;
                }
                Ok(Ok(ServerMessage::PeerDisconnected { .. })) => *self.session.lock() = Session::default(),
                Ok(Ok(ServerMessage::Error { code: ErrorCode::AuthFailed | ErrorCode::StillRefused, .. })) => {
                    let rotated = self.room.state.lock().rotated_at.map(|at| at.elapsed());
                    println!(
                        "the {} of {} got AUTH_FAILED; its last rotation was {rotated:?} ago",
                        self.role, self.room.id
                    );
                    self.room.tally.0.lock().false_auth_failed += 1;
                    return None;
                }
                Ok(Ok(ServerMessage::Error { code: ErrorCode::RoomNotFound, .. })) => return None,
                Ok(Ok(_)) => {}
            }
        }
    }

    /// A payload holds its number, the socket that it is meant for, and its place since the sender met that socket.
    fn check(&self, payload: &str) {
        let (mut session, mut state, mut counts) =
            (self.session.lock(), self.room.state.lock(), self.room.tally.0.lock());
        let parsed = || {
            let [number, to, place, len, padding] = payload.splitn(5, ' ').collect::<Vec<_>>()[..] else { return None };
            (len.parse() == Ok(padding.len())).then_some((number.parse::<u64>().ok()?, to, place.parse::<u64>().ok()?))
        };
        let Some((number, to, place)) = parsed().filter(|_| session.peer_nonce.is_some()) else {
            return counts.damaged += 1;
        };
        let highest = &mut state.received[self.role as usize];
        if session.skipped.remove(&number) {
            (counts.reordered, counts.lost_silently) = (counts.reordered + 1, counts.lost_silently - 1);
        } else if number <= *highest {
            return counts.repeated += 1;
        } else {
            let is_opening = to == self.nonce && !std::mem::replace(&mut session.has_heard_opening, true);
            let due =
                session.last_received.map_or(if is_opening { number + 1 - place } else { number }, |last| last + 1);
            counts.lost_silently += number - due;
            session.skipped.extend(due..number);
            (session.last_received, *highest) = (Some(number), number);
        }
        counts.delivered += 1;
    }
}
