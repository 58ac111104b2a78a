//! One WebSocket to a relay, speaking its messages and nothing more.

use crate::endpoint::{Endpoint, Stream, http_error, read_reply};
use crate::error::{Error, within};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{FutureExt, SinkExt, StreamExt};
use hyper::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use std::fmt;
use std::time::Duration;
use tofu_relay_protocol::{ClientMessage, MAX_DELIVERED_BATCH_BYTES, Role, RoomId, ServerMessage};
use tofu_relay_tls::describe_any;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::{CapacityError, ProtocolError};
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{self, CloseFrame, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message};

/// Small, because load tests open thousands of sockets. It grows for a larger message.
const READ_BUFFER_BYTES: usize = 4 << 10;

/// One WebSocket to a relay. Dropping it cuts the connection without a close frame.
pub struct Socket {
    sender: Sender,
    receiver: Receiver,
    time_limit: Duration,
}

impl Socket {
    /// Opens `/ws` for `room`. Without a `role`, the first register or join decides it.
    pub async fn connect(relay: &Endpoint, room: &RoomId, role: Option<Role>) -> Result<Self, Error> {
        let role = role.map(|role| format!("&role={role}")).unwrap_or_default();
        let path = format!("/ws?room_id={room}{role}");
        let (sink, stream) = within(relay.time_limit, "answer to the upgrade", upgrade(relay, &path)).await?.split();
        Ok(Self { sender: Sender(sink), receiver: Receiver { stream, closed: None }, time_limit: relay.time_limit })
    }

    /// See [`Sender::send`].
    pub async fn send(&mut self, message: &ClientMessage) -> Result<(), Error> {
        self.sender.send(message).await
    }

    /// See [`Sender::send_text`].
    pub async fn send_text(&mut self, text: impl Into<String>) -> Result<(), Error> {
        self.sender.send_text(text).await
    }

    /// See [`Sender::send_binary`].
    pub async fn send_binary(&mut self, bytes: impl Into<Vec<u8>>) -> Result<(), Error> {
        self.sender.send_binary(bytes).await
    }

    /// See [`Receiver::next`].
    pub async fn next(&mut self) -> Result<ServerMessage, Error> {
        self.receiver.next().await
    }

    /// See [`Receiver::next_text`].
    pub async fn next_text(&mut self) -> Result<String, Error> {
        self.receiver.next_text().await
    }

    /// Closes with 1000 and waits for the relay's close frame, discarding what comes before it.
    pub async fn close(mut self) -> Result<(), Error> {
        within(self.time_limit, "close frame", async {
            // If the relay has closed first, this fails and its close frame is there to read.
            let _ = self.sender.close().await;
            loop {
                match self.receiver.next_text().await {
                    Ok(_) => {}
                    Err(Error::Closed { .. }) => return Ok(()),
                    Err(error) => return Err(error),
                }
            }
        })
        .await
    }

    /// Two halves, for sending and receiving at once. The connection lasts until both are dropped.
    pub fn split(self) -> (Sender, Receiver) {
        (self.sender, self.receiver)
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").field("closed", &self.receiver.closed).finish_non_exhaustive()
    }
}

/// The sending half of a [`Socket`]. A send waits for as long as the relay pushes back.
pub struct Sender(SplitSink<WebSocketStream<Stream>, Message>);

impl Sender {
    /// Sends `message` as the real client would [`spell`] it.
    pub async fn send(&mut self, message: &ClientMessage) -> Result<(), Error> {
        self.send_text(spell(message)).await
    }

    /// Sends a text frame as it is given.
    pub async fn send_text(&mut self, text: impl Into<String>) -> Result<(), Error> {
        self.write(Message::text(text.into())).await
    }

    /// Sends a binary frame as it is given.
    pub async fn send_binary(&mut self, bytes: impl Into<Vec<u8>>) -> Result<(), Error> {
        self.write(Message::binary(bytes.into())).await
    }

    /// Sends a close frame with 1000. The receiving half sees the answer.
    pub async fn close(&mut self) -> Result<(), Error> {
        self.write(Message::Close(Some(CloseFrame { code: CloseCode::Normal, reason: "".into() }))).await
    }

    async fn write(&mut self, message: Message) -> Result<(), Error> {
        self.0.send(message).await.map_err(|error| Error::Lost(describe_any(&error)))
    }
}

/// The receiving half of a [`Socket`].
pub struct Receiver {
    stream: SplitStream<WebSocketStream<Stream>>,
    closed: Option<(u16, String)>,
}

impl Receiver {
    /// The next message, or [`Error::Closed`] from the relay's close frame on. Cancel-safe, and without a time limit.
    pub async fn next(&mut self) -> Result<ServerMessage, Error> {
        let text = self.next_text().await?;
        // serde's own complaint could quote a payload.
        serde_json::from_str(&text)
            .map_err(|_| Error::Protocol(format!("a message of {} bytes is none that a relay sends", text.len())))
    }

    /// Like [`next`](Self::next), but gives the message as the relay wrote it.
    pub async fn next_text(&mut self) -> Result<String, Error> {
        loop {
            if let Some((code, reason)) = self.closed.clone() {
                return Err(Error::Closed { code, reason });
            }
            let read = self.stream.next().await.ok_or_else(|| Error::Lost("the socket has ended".into()))?;
            match read.map_err(read_error)? {
                Message::Text(text) => return Ok(text.as_str().to_owned()),
                Message::Binary(_) => return Err(Error::Protocol("the relay sent a binary frame".into())),
                Message::Close(frame) => {
                    let frame = frame.unwrap_or(CloseFrame { code: CloseCode::Status, reason: "".into() });
                    self.closed = Some((frame.code.into(), frame.reason.as_str().to_owned()));
                    // The answering close frame is only written by a further read.
                    let _ = self.stream.next().now_or_never();
                }
                Message::Ping(_) | Message::Pong(_) | Message::Frame(_) => {}
            }
        }
    }
}

/// `message` as the real client writes it: `type` not first, `/` as `\/`, and `""` for a nonce or key that it lacks.
pub fn spell(message: &ClientMessage) -> String {
    let mut json = serde_json::to_value(message).expect("a message has only string keys");
    if let ClientMessage::RegisterRoom(_) | ClientMessage::JoinRoom(_) = message {
        for name in ["session_nonce", "ephemeral_key"] {
            if json[name].is_null() {
                json[name] = "".into();
            }
        }
    }
    json.to_string().replace('/', r"\/")
}

/// Through hyper, because tungstenite's own handshake keeps only the part of a refusal's body that came with its head.
async fn upgrade(relay: &Endpoint, path: &str) -> Result<WebSocketStream<Stream>, Error> {
    let key = generate_key();
    let request = relay
        .request(Method::GET, path)
        .header(CONNECTION, "Upgrade")
        .header(UPGRADE, "websocket")
        .header(SEC_WEBSOCKET_VERSION, "13")
        .header(SEC_WEBSOCKET_KEY, &key);
    let response = relay.exchange(request).await?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(Error::Upgrade(read_reply(response).await));
    }
    if response.headers().get(SEC_WEBSOCKET_ACCEPT).is_none_or(|accept| *accept != derive_accept_key(key.as_bytes())) {
        return Err(Error::Protocol("Sec-WebSocket-Accept is missing or wrong".into()));
    }
    let upgraded = hyper::upgrade::on(response).await.map_err(http_error)?;
    let parts = upgraded.downcast::<TokioIo<Stream>>().expect("hyper gives back the stream that it was given");
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER_BYTES)
        .write_buffer_size(0)
        .max_message_size(Some(MAX_DELIVERED_BATCH_BYTES))
        .max_frame_size(Some(MAX_DELIVERED_BATCH_BYTES));
    let (stream, early) = (parts.io.into_inner(), parts.read_buf.to_vec());
    Ok(WebSocketStream::from_partially_read(stream, early, protocol::Role::Client, Some(config)).await)
}

fn read_error(error: tungstenite::Error) -> Error {
    match error {
        tungstenite::Error::Capacity(CapacityError::MessageTooLong { size, max_size }) => {
            Error::TooLarge { size, limit: max_size }
        }
        tungstenite::Error::Io(error) => Error::Lost(describe_any(&error)),
        tungstenite::Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => {
            Error::Lost("it ended without a close frame".into())
        }
        other => Error::Protocol(other.to_string()),
    }
}
