//! A Mac's or a phone's socket, with the encrypted session that runs over it.

use crate::crypto::{Ephemeral, SessionKey};
use crate::error::{Error, within};
use crate::{Endpoint, Socket};
use serde::Serialize;
use serde_json::Value;
use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;
use tofu_relay_protocol::{ClientMessage, KeyText, PeerKeys, Role, RoomId, ServerMessage};

/// The most messages that are put aside while a heartbeat awaits its answer.
const MAX_BACKLOG: usize = 4096;

/// Made by [`Mac::register`](crate::Mac::register) or [`Phone::join`](crate::Phone::join). It carries payloads
/// from a handshake until the peer leaves or joins anew; then it is ready for the next handshake.
pub struct Connection {
    pub(crate) socket: Socket,
    pub(crate) ephemeral: Ephemeral,
    pub(crate) time_limit: Duration,
    session: Option<SessionKey>,
    /// A peer that has joined, and has had no handshake yet.
    pending_peer: Option<PeerKeys>,
    backlog: VecDeque<ServerMessage>,
}

impl Connection {
    pub(crate) async fn open(relay: &Endpoint, room: &RoomId, role: Role) -> Result<Self, Error> {
        Ok(Self {
            socket: Socket::connect(relay, room, Some(role)).await?,
            ephemeral: Ephemeral::random(),
            time_limit: relay.time_limit,
            session: None,
            pending_peer: None,
            backlog: VecDeque::new(),
        })
    }

    /// Encrypts a JSON object and sends it as one `relay`.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<(), Error> {
        let payload = self.seal(message)?;
        self.socket.send(&ClientMessage::Relay { payload }).await
    }

    /// Encrypts JSON objects and sends them as one `relay_batch`.
    pub async fn send_batch(&mut self, messages: &[impl Serialize]) -> Result<(), Error> {
        let payloads = messages.iter().map(|message| self.seal(message)).collect::<Result<_, _>>()?;
        self.socket.send(&ClientMessage::RelayBatch { payloads }).await
    }

    /// The peer's next object, whether it came alone or in a batch. Cancel-safe, and without a time limit.
    pub async fn receive(&mut self) -> Result<Value, Error> {
        loop {
            match self.next().await? {
                ServerMessage::Relay { payload } => {
                    let plaintext = self.session.as_ref().and_then(|key| key.open(&payload));
                    return plaintext.and_then(|json| serde_json::from_slice(&json).ok()).ok_or(Error::Undecryptable);
                }
                ServerMessage::RelayBatch { payloads } => {
                    for payload in payloads.into_iter().rev() {
                        self.backlog.push_front(ServerMessage::Relay { payload });
                    }
                }
                ServerMessage::PeerJoined(peer) => {
                    (self.session, self.pending_peer) = (None, Some(peer));
                    return Err(Error::PeerRejoined);
                }
                ServerMessage::PeerDisconnected { reason } => {
                    (self.session, self.pending_peer) = (None, None);
                    return Err(Error::PeerLeft(reason));
                }
                _ => {}
            }
        }
    }

    /// Sends a heartbeat and returns its answer's `mac_connected`. What arrives meanwhile is kept for `receive`.
    pub async fn heartbeat(&mut self) -> Result<bool, Error> {
        within(self.time_limit, "heartbeat_ack", async {
            self.socket.send(&ClientMessage::Heartbeat).await?;
            while self.backlog.len() < MAX_BACKLOG {
                match refusal_as_error(self.socket.next().await?)? {
                    ServerMessage::HeartbeatAck { mac_connected, .. } => return Ok(mac_connected),
                    other => self.backlog.push_back(other),
                }
            }
            Err(Error::Protocol(format!("{MAX_BACKLOG} unread messages came before the heartbeat_ack")))
        })
        .await
    }

    /// See [`Socket::close`].
    pub async fn close(self) -> Result<(), Error> {
        self.socket.close().await
    }

    /// Sends a register or a join. If the relay has closed the socket already, the next read says why.
    pub(crate) async fn ask_for_seat(&mut self, request: &ClientMessage) {
        let _ = self.socket.send(request).await;
    }

    pub(crate) async fn next(&mut self) -> Result<ServerMessage, Error> {
        match self.backlog.pop_front() {
            Some(message) => Ok(message),
            None => refusal_as_error(self.socket.next().await?),
        }
    }

    /// Waits for a peer, derives the session key, and returns the peer's public key.
    pub(crate) async fn start_session(&mut self) -> Result<KeyText, Error> {
        loop {
            if let Some(peer) = self.pending_peer.take() {
                self.session = Some(self.ephemeral.agree(&peer)?);
                return Ok(peer.public_key);
            }
            if let ServerMessage::PeerJoined(peer) = self.next().await? {
                self.pending_peer = Some(peer);
            }
        }
    }

    /// Leaves no session with a peer that has not proved itself.
    pub(crate) fn end_session(&mut self) {
        self.session = None;
    }

    fn seal(&self, message: &impl Serialize) -> Result<String, Error> {
        let key = self.session.as_ref().ok_or(Error::Handshake("there is no session with a peer"))?;
        let json = serde_json::to_vec(message).map_err(|error| Error::Config(format!("not JSON: {error}")))?;
        Ok(key.seal(&json))
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("socket", &self.socket).finish_non_exhaustive()
    }
}

fn refusal_as_error(message: ServerMessage) -> Result<ServerMessage, Error> {
    match message {
        ServerMessage::Error { code, message, .. } => Err(Error::Refused { code, message }),
        ServerMessage::QuotaExceeded(quota) => Err(Error::QuotaExceeded(Box::new(quota))),
        other => Ok(other),
    }
}
