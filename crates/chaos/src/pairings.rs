//! First pairings, one after another, each by a Mac of two connections. Only the one that pairs learns the new secret.

use crate::end::{RECONNECT_PAUSE, UNKNOWN_CREDENTIAL};
use crate::messages::{application, with_token};
use crate::rooms::{Sent, Switches};
use crate::tally::Tally;
use parking_lot::Mutex;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tofu_relay_client::{Endpoint, Error, Socket};
use tofu_relay_protocol::{ClientMessage, ErrorCode, Role, RoomId, ServerMessage};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

const OLD_SECRET: u64 = 0;
const NEW_SECRET: u64 = 1;
const TOKEN: usize = 0;
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(30);
/// Twenty refusals in a minute would close the socket.
const ROOM_RETRY_PAUSE: Duration = Duration::from_secs(4);
/// Time for the connection with the old secret to be closed, to come back, and to be answered.
const AFTERMATH: Duration = Duration::from_secs(2);

/// Pairs rooms until sending is switched off. It does not return from a pairing that is stuck.
pub async fn keep_pairing(endpoints: Vec<Endpoint>, tally: Arc<Tally>, switches: Arc<Switches>) {
    while !switches.no_sending.load(Relaxed) {
        let id = format!("PAIRING{:x}", rand::random::<u64>()).parse().expect("a room id");
        let (state, was_parked) = Default::default();
        let pairing = Pairing { id, endpoints: &endpoints, tally: &tally, switches: &switches, state, was_parked };
        tokio::select! {
            () = pairing.connection(Duration::ZERO) => {}
            () = pairing.connection(RECONNECT_PAUSE) => {}
            () = pairing.phone() => {}
        }
    }
}

struct Pairing<'a> {
    id: RoomId,
    endpoints: &'a [Endpoint],
    tally: &'a Tally,
    switches: &'a Switches,
    state: Mutex<Rotation>,
    was_parked: Notify,
}

/// Where the Mac's one rotation stands.
#[derive(Clone, Copy, Default, PartialEq)]
enum Rotation {
    #[default]
    NotMade,
    Sent(Sent),
    /// Its socket was cut on purpose, or the other connection has replaced it.
    MayBeLost,
    /// The Mac has registered with the new secret.
    Confirmed,
}

/// Why one of the Mac's sockets ends.
enum Ending {
    Closed(Error),
    LostWithRotation,
    Refused(String),
}

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self::Closed(error)
    }
}

impl Pairing<'_> {
    /// Also returns the node's index.
    async fn connect(&self, role: Role) -> (Socket, usize) {
        loop {
            let node = rand::random_range(0..self.endpoints.len());
            match Socket::connect(&self.endpoints[node], &self.id, Some(role)).await {
                Ok(socket) => return (socket, node),
                Err(error) => self.tally.0.lock().false_401 += u64::from(error.status() == Some(401)),
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    /// Returns only if the pairing is lost.
    async fn connection(&self, mut pause: Duration) {
        let (mut secret, mut _half_open) = (OLD_SECRET, None);
        loop {
            sleep(pause).await;
            let (mut socket, node) = self.connect(Role::Mac).await;
            let Err(ending) = self.serve(&mut socket, node, &mut secret).await;
            let mut state = self.state.lock();
            let is_cut = !matches!(&ending, Ending::Closed(error) if error.close_code() != Some(4001));
            if is_cut && secret == NEW_SECRET && *state != Rotation::Confirmed {
                *state = Rotation::MayBeLost;
            }
            pause = RECONNECT_PAUSE;
            match ending {
                Ending::Closed(error) if error.close_code() == Some(1001) => pause = Duration::ZERO,
                Ending::Closed(_) => {}
                Ending::LostWithRotation => _half_open = rand::random_bool(0.5).then_some(socket),
                Ending::Refused(message) => return self.count_lost(&format!("Mac with secret {secret}"), &message),
            }
        }
    }

    async fn serve(&self, socket: &mut Socket, node: usize, secret: &mut u64) -> Result<Infallible, Ending> {
        let register = |secret| application(&self.id, Role::Mac, secret, "mac");
        let is_pairing = || *self.state.lock() == Rotation::NotMade;
        socket.send(&if is_pairing() { with_token(register(*secret), TOKEN) } else { register(*secret) }).await?;
        let mut is_seated = false;
        loop {
            let Ok(message) = timeout(HEARTBEAT_INTERVAL, socket.next()).await else {
                socket.send(&ClientMessage::Heartbeat).await?;
                continue;
            };
            match message? {
                ServerMessage::RoomRegistered { .. } if *secret == NEW_SECRET => {
                    *self.state.lock() = Rotation::Confirmed
                }
                ServerMessage::RoomRegistered { .. } => {
                    // Only a parked socket gets the second answer without the first.
                    socket.send(&payload("anyone there?")).await?;
                    socket.send(&ClientMessage::Heartbeat).await?;
                }
                ServerMessage::Error { code: ErrorCode::NoPeer, .. } => is_seated = true,
                ServerMessage::HeartbeatAck { .. } if !is_seated => self.was_parked.notify_one(),
                ServerMessage::PeerJoined(_) => {
                    is_seated = true;
                    if *secret == NEW_SECRET {
                        socket.send(&payload("welcome back")).await?;
                    } else if is_pairing() {
                        socket.send(&payload("challenge")).await?;
                        socket.send(&payload("new secret")).await?;
                    }
                }
                ServerMessage::Relay { .. } if is_pairing() => {
                    (*secret, *self.state.lock()) = (NEW_SECRET, Rotation::Sent(Sent { node, at: Instant::now() }));
                    if self.switches.is_losing_rotations.load(Relaxed) {
                        self.tally.0.lock().rotations_lost += 1;
                        return Err(Ending::LostWithRotation);
                    }
                    socket.send(&register(NEW_SECRET)).await?;
                    socket.send(&payload("rotated")).await?;
                }
                ServerMessage::Error { code: ErrorCode::StillRefused, .. }
                    if *secret == OLD_SECRET && !is_pairing() => {}
                ServerMessage::Error { message, .. } => return Err(Ending::Refused(message)),
                _ => {}
            }
        }
    }

    /// A person takes longer to scan the code than two connections take to settle.
    async fn phone(&self) {
        self.was_parked.notified().await;
        let mut was_cut_off = false;
        while *self.state.lock() == Rotation::NotMade {
            match self.join(with_token(application(&self.id, Role::Ios, OLD_SECRET, "phone"), TOKEN)).await {
                Some(Err(message)) if was_cut_off && message == "Pairing token already used" => {
                    return self.tally.0.lock().pairings_interrupted += 1;
                }
                Some(Err(message)) => return self.count_lost("phone with the token", &message),
                _ => was_cut_off = true,
            }
        }
        loop {
            let before = *self.state.lock();
            match self.join(application(&self.id, Role::Ios, NEW_SECRET, "phone")).await {
                Some(Ok(())) => break,
                Some(Err(message))
                    if message == UNKNOWN_CREDENTIAL
                        && (self.may_be_lost(before) || self.may_be_lost(*self.state.lock())) =>
                {
                    self.tally.0.lock().phones_before_their_macs += 1;
                }
                Some(Err(message)) => return self.count_lost("phone with the new secret", &message),
                None => {}
            }
        }
        sleep(AFTERMATH).await;
        self.tally.0.lock().pairings += 1;
    }

    /// Returns once the Mac has rotated or welcomed it, or with the text of a refusal. `None` if its session ended.
    async fn join(&self, join: ClientMessage) -> Option<Result<(), String>> {
        sleep(RECONNECT_PAUSE).await;
        let (mut socket, _) = self.connect(Role::Ios).await;
        socket.send(&join).await.ok()?;
        let is_by_token = matches!(&join, ClientMessage::JoinRoom(join) if join.secret_hash.is_none());
        loop {
            match socket.next().await.ok()? {
                ServerMessage::Relay { payload: text } if text == "new secret" => {
                    socket.send(&payload("saved")).await.ok()?
                }
                ServerMessage::Relay { payload } if payload == "rotated" || payload == "welcome back" => {
                    return Some(Ok(()));
                }
                ServerMessage::PeerDisconnected { .. } if is_by_token && *self.state.lock() != Rotation::NotMade => {
                    return None;
                }
                ServerMessage::Error { code: ErrorCode::AuthFailed, message, .. } => return Some(Err(message)),
                ServerMessage::Error { code: ErrorCode::RoomNotFound, .. } => {
                    sleep(ROOM_RETRY_PAUSE).await;
                    socket.send(&join).await.ok()?;
                }
                _ => {}
            }
        }
    }

    fn may_be_lost(&self, rotation: Rotation) -> bool {
        rotation == Rotation::MayBeLost || matches!(rotation, Rotation::Sent(sent) if self.switches.may_have_lost(sent))
    }

    fn count_lost(&self, who: &str, message: &str) {
        println!("the {who} of {} got {message:?}", self.id);
        self.tally.0.lock().pairings_lost += 1;
    }
}

fn payload(text: &str) -> ClientMessage {
    ClientMessage::Relay { payload: text.into() }
}
