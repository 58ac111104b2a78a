//! Everything that can go wrong between a client and its peer, typed so that callers can tell the causes apart.

use std::time::Duration;
use std::{fmt, io};
use tofu_relay_protocol::{ErrorCode, LeaveReason, Quota};

/// Characters of a reply's body that an error shows.
const SHOWN_BODY_CHARS: usize = 200;

/// Text that came from the network is shown quoted and escaped, so it is safe to print.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL, key or CA file cannot be used.
    #[error("{0}")]
    Config(String),
    /// Nothing listens on that port.
    #[error("the connection was refused")]
    ConnectionRefused,
    /// The name did not resolve, or there is no route.
    #[error("cannot connect: {0}")]
    Unreachable(io::Error),
    /// The relay's certificate failed verification.
    #[error("{}", tofu_relay_tls::describe_certificate(.0))]
    Certificate(rustls::CertificateError),
    /// Any other failure of the TLS handshake.
    #[error("TLS failed: {0}")]
    Tls(String),
    /// A step took longer than the endpoint's [time limit](crate::Endpoint::with_time_limit).
    #[error("no {awaited} within {limit:?}")]
    Timeout {
        /// What did not come, such as `room_registered`.
        awaited: &'static str,
        /// How long the client waited.
        limit: Duration,
    },
    /// The upgrade got another status than 101.
    #[error("the upgrade was answered with {0}")]
    Upgrade(HttpReply),
    /// A call of the HTTP API got another status than 200.
    #[error("the API answered with {0}")]
    Api(HttpReply),
    /// The relay sent a close frame. The code is 1005 if it held none.
    #[error("closed with {code} {reason:?}")]
    Closed {
        /// The close frame's status code.
        code: u16,
        /// The close frame's text, which may be empty.
        reason: String,
    },
    /// The connection ended without a close frame, or took no more writes.
    #[error("the connection was lost: {0}")]
    Lost(String),
    /// A message from the relay was over the real client's limit, 1,048,576 bytes.
    #[error("a message of {size} bytes is over this client's limit of {limit}")]
    TooLarge {
        /// Its bytes, as far as they were known.
        size: usize,
        /// The most bytes that the client takes.
        limit: usize,
    },
    /// The other side broke HTTP, WebSocket or the relay's protocol.
    #[error("protocol violation: {0}")]
    Protocol(String),

    // A `Socket` hands the next four over as messages. A `Connection` makes errors of them.
    /// The relay sent an `error` message.
    #[error("the relay said {code:?}: {message:?}")]
    Refused {
        /// What a client acts on.
        code: ErrorCode,
        /// The cause in English, for a person.
        message: String,
    },
    /// The relay sent `quota_exceeded`, and closes the socket next.
    #[error("the quota is spent: {} of {} credits, until {:?}", .0.usage, .0.limit, .0.resets_at)]
    QuotaExceeded(Box<Quota>),
    /// The relay sent `peer_disconnected`. The connection stays open for the next handshake.
    #[error("the peer left ({0:?})")]
    PeerLeft(LeaveReason),
    /// The session is over; the next handshake starts a new one.
    #[error("the peer joined anew")]
    PeerRejoined,

    /// A payload was not JSON sealed with this session's key, or there is no session.
    #[error("a payload could not be decrypted")]
    Undecryptable,
    /// The peer did not prove itself, or broke the handshake's rules.
    #[error("the handshake failed: {0}")]
    Handshake(&'static str),
}

impl Error {
    /// The status of a refused upgrade or API call.
    pub fn status(&self) -> Option<u16> {
        if let Self::Upgrade(reply) | Self::Api(reply) = self { Some(reply.status) } else { None }
    }

    /// The code with which the relay closed the socket.
    pub fn close_code(&self) -> Option<u16> {
        if let Self::Closed { code, .. } = self { Some(*code) } else { None }
    }

    /// The code of the relay's `error` message.
    pub fn error_code(&self) -> Option<ErrorCode> {
        if let Self::Refused { code, .. } = self { Some(*code) } else { None }
    }
}

/// The answer to an HTTP request, or to an upgrade that was refused.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HttpReply {
    /// Any HTTP status, a success included.
    pub status: u16,
    /// `None` unless `Retry-After` gave a number of seconds.
    pub retry_after: Option<Duration>,
    /// At most its first 64 KiB.
    pub body: String,
}

impl HttpReply {
    /// The `error` field of a refusal by the relay itself. A proxy's page has none.
    pub fn error_code(&self) -> Option<String> {
        self.field("error")
    }

    fn field(&self, name: &str) -> Option<String> {
        Some(serde_json::from_str::<serde_json::Value>(&self.body).ok()?[name].as_str()?.to_owned())
    }
}

impl fmt::Display for HttpReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP {}", self.status)?;
        let message = self.field("message");
        let text: String = message.as_ref().unwrap_or(&self.body).trim().chars().take(SHOWN_BODY_CHARS).collect();
        if text.is_empty() { Ok(()) } else { write!(f, " {text:?}") }
    }
}

pub(crate) async fn within<T>(
    limit: Duration,
    awaited: &'static str,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Error::Timeout { awaited, limit }))
}
