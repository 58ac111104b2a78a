//! A Mac or a phone that reconnects as the real ones do, sends numbered payloads, and checks those that it gets.

use crate::messages::{application, with_token};
use crate::payloads::Session;
use crate::rooms::Sent;
use crate::second_phone;
use crate::shared::{Order, Rotation, Shared, State};
use crate::tally::Counts;
use crate::tokens::TokenFault;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tofu_relay_client::{Error, Receiver, Sender, Socket};
use tofu_relay_protocol::{ClientMessage, ErrorCode, Role, ServerMessage};
use tokio::time::{MissedTickBehavior, sleep, timeout};

pub const UNKNOWN_CREDENTIAL: &str = "Invalid room secret or pairing token";
const PACE: Duration = Duration::from_millis(100);
pub const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The real phone gives up on a socket that has been silent for this long. It is raised for both ends here, so that
/// every close in a long outage is the relay's doing.
const SILENCE_LIMIT: Duration = Duration::from_secs(45);
const HEARTBEAT_EVERY_TICKS: u64 = 30;
const TOKEN_OFFER_CHANCE: f64 = 0.002;
const WAITING_PHONE_CHANCE: f64 = 0.75;
const TOKEN_JOIN_CHANCE: f64 = 0.5;
const LARGE_PAYLOAD_CHANCE: f64 = 0.002;
const LARGE_PAYLOAD_BYTES: usize = 58_000;
/// How long the real Mac may go on with its output after `peer_disconnected`.
const TIME_TO_STOP: Duration = Duration::from_millis(300);

pub async fn live(room: Arc<Shared>, role: Role) {
    // Replaced sockets are kept open for a while, as a Mac that changed networks leaves them.
    let mut abandoned = None;
    loop {
        let node = rand::random_range(0..room.endpoints.len());
        match Socket::connect(&room.endpoints[node], &room.id, Some(role)).await.map(Socket::split) {
            Ok((mut sender, mut receiver)) => {
                let end = End::new(&room, role, node);
                let ending = tokio::select! {
                    ending = end.listen(&mut receiver, &mut abandoned) => ending,
                    () = end.speak(&mut sender) => None,
                };
                room.state.lock().phone_is_paired &= role == Role::Mac;
                match ending {
                    Some(error) => end.count_close(&error).await,
                    None => {
                        let seated_as = end.is_registered.into_inner().then_some(end.nonce);
                        abandoned = Some(Abandoned { seated_as, receiver, _sender: sender });
                    }
                }
            }
            Err(error) => room.tally.0.lock().false_401 += u64::from(error.status() == Some(401)),
        }
        sleep(RECONNECT_PAUSE).await;
    }
}

struct Abandoned {
    /// The nonce of a Mac that had its seat.
    seated_as: Option<String>,
    receiver: Receiver,
    _sender: Sender,
}

impl Abandoned {
    /// Its successor has been seated, so the relay owes it a close.
    async fn expect_close(mut self, room: Arc<Shared>) {
        let Some(nonce) = self.seated_as else { return };
        room.state.lock().notices.replaced.insert(nonce.clone());
        while self.receiver.next().await.is_ok() {}
        room.state.lock().notices.replaced.remove(&nonce);
    }
}

/// One socket of a Mac or a phone.
struct End<'a> {
    room: &'a Arc<Shared>,
    role: Role,
    node: usize,
    nonce: String,
    opened_at: Instant,
    /// As the real phone does. Its payloads could make the Mac's node reread the room, which hides a lost notice.
    waits_for_mac: bool,
    is_registered: AtomicBool,
    /// The token that a phone joins by, until it is answered.
    token: Mutex<Option<usize>>,
    session: Mutex<Session>,
    /// The Mac's last rotation, if it had not registered again by the time that this socket opened.
    unconfirmed: Option<Rotation>,
}

impl<'a> End<'a> {
    fn new(room: &'a Arc<Shared>, role: Role, node: usize) -> Self {
        let nonce = format!("{:x}", rand::random::<u64>());
        room.state.lock().notices.connected(role, &nonce);
        let (is_registered, token, session) = Default::default();
        let waits_for_mac = role == Role::Ios && rand::random_bool(WAITING_PHONE_CHANCE);
        let unconfirmed = room.state.lock().unconfirmed;
        Self {
            room,
            role,
            node,
            nonce,
            opened_at: Instant::now(),
            waits_for_mac,
            is_registered,
            token,
            session,
            unconfirmed,
        }
    }

    fn application(&self, state: &mut State) -> ClientMessage {
        let message = application(&self.room.id, self.role, state.secret, &self.nonce);
        if self.role == Role::Mac {
            with_token(message, state.tokens.offer())
        } else if rand::random_bool(TOKEN_JOIN_CHANCE)
            && let Some(token) = state.tokens.present()
        {
            *self.token.lock() = Some(token);
            with_token(message, token)
        } else {
            message
        }
    }

    /// Returns when ordered to reconnect. After a failed write it waits, so that `listen` finds the cause.
    async fn speak(&self, sender: &mut Sender) {
        let mut pace = tokio::time::interval(PACE);
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let application = self.application(&mut self.room.state.lock());
        let mut outcome = sender.send(&application).await;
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
        if self.waits_for_mac && session.last_received.is_none() {
            return None;
        }
        let is_mac = self.role == Role::Mac;
        // As the real one, the Mac rotates at its first pairing only. Later it sends the same message to offer a token.
        let is_first_pairing = state.secret == 0 && state.phone_is_new && session.last_received.is_some();
        if is_mac && state.phone_is_paired && (is_first_pairing || rand::random_bool(TOKEN_OFFER_CHANCE)) {
            state.secret += u64::from(is_first_pairing);
            counts.rotations += 1;
            let rotation = self.application(&mut state);
            let (sent, token) = (Sent { node: self.node, at: Instant::now() }, state.tokens.current());
            state.unconfirmed = Some(Rotation { sent, has_new_secret: is_first_pairing, token });
            // Nothing answers a rotation.
            state.tokens.show();
            return Some(rotation);
        }
        let padding = match is_mac && state.phone_is_paused {
            true => 8 * LARGE_PAYLOAD_BYTES,
            false => usize::from(rand::random_bool(LARGE_PAYLOAD_CHANCE)) * LARGE_PAYLOAD_BYTES,
        };
        state.sent[self.role as usize] += 1;
        counts.sent += 1;
        Some(ClientMessage::Relay { payload: session.payload(state.sent[self.role as usize], &to, padding) })
    }

    /// Returns why the socket ended, or `None` if this end gives it up.
    async fn listen(&self, receiver: &mut Receiver, predecessor: &mut Option<Abandoned>) -> Option<Error> {
        let mut parted_at: Option<Instant> = None;
        loop {
            while self.role == Role::Ios && self.room.state.lock().phone_is_paused {
                sleep(PACE).await;
            }
            let message = match timeout(SILENCE_LIMIT, receiver.next()).await {
                Err(_) => return Some(Error::Timeout { awaited: "message", limit: SILENCE_LIMIT }),
                Ok(Err(error)) => return Some(error),
                Ok(Ok(message)) => message,
            };
            let (mut session, mut state, mut counts) =
                (self.session.lock(), self.room.state.lock(), self.room.tally.0.lock());
            match message {
                ServerMessage::Relay { payload } => {
                    session.check(&payload, &self.nonce, &mut state.received[self.role as usize], &mut counts);
                }
                ServerMessage::RoomRegistered { .. } => {
                    self.is_registered.store(true, Relaxed);
                    state.unconfirmed = None;
                    state.tokens.show();
                    if let Some(predecessor) = predecessor.take() {
                        tokio::spawn(predecessor.expect_close(self.room.clone()));
                    }
                }
                ServerMessage::PeerJoined(keys) => {
                    let peer = keys.session_nonce.map(|nonce| nonce.as_str().to_owned());
                    let is_swap = self.role == Role::Mac && session.peer_nonce.is_some() && session.peer_nonce != peer;
                    counts.unannounced_phones += u64::from(is_swap);
                    counts.hasty_phones += u64::from(parted_at.take().is_some_and(|at| at.elapsed() < TIME_TO_STOP));
                    if self.role == Role::Ios {
                        state.phone_is_new = self.token.lock().is_some();
                    }
                    state.notices.introduced(self.role, peer.clone());
                    state.phone_is_paired |= self.role == Role::Ios;
                    state.phone_is_replaced &= self.role == Role::Mac;
                    *session = Session::with(peer);
                    if let Some(token) = self.token.lock().take() {
                        state.tokens.spend(token);
                        counts.token_joins += 1;
                    }
                }
                ServerMessage::PeerDisconnected { .. } => {
                    (*session, parted_at) = (Session::default(), (self.role == Role::Mac).then(Instant::now));
                }
                ServerMessage::Error { code: ErrorCode::AuthFailed | ErrorCode::StillRefused, message, .. } => {
                    self.count_refusal(&message, &mut state, &mut counts);
                    return None;
                }
                ServerMessage::Error { code: ErrorCode::RoomNotFound, .. } => return None,
                _ => {}
            }
        }
    }

    async fn count_close(&self, error: &Error) {
        let code = error.close_code().unwrap_or(1006);
        if self.role == Role::Mac || !second_phone::has_caused_close(self.room, self.opened_at, code).await {
            self.room
                .tally
                .count_close(code, format!("the {} of {} lost its socket: {error}", self.role, self.room.id));
        }
    }

    fn count_refusal(&self, message: &str, state: &mut State, counts: &mut Counts) {
        let token = *self.token.lock();
        let is_before_its_mac = self.unconfirmed.is_some_and(|rotation| {
            let was_in_it = token.map_or(rotation.has_new_secret, |token| token == rotation.token);
            was_in_it && message == UNKNOWN_CREDENTIAL && self.room.switches.may_have_lost(rotation.sent)
        });
        match token.map(|token| state.tokens.judge_refusal(token, message)) {
            Some(TokenFault::Replaced) => return,
            Some(TokenFault::SpentUnseen) => return counts.tokens_spent_unseen += 1,
            _ if is_before_its_mac => return counts.phones_before_their_macs += 1,
            Some(TokenFault::Wrong) => counts.good_tokens_refused += 1,
            None => counts.false_auth_failed += 1,
        }
        let rotated = state.unconfirmed.map(|rotation| rotation.sent.at.elapsed());
        println!("the {} of {} got {message:?}; its last rotation was {rotated:?} ago", self.role, self.room.id);
    }
}
