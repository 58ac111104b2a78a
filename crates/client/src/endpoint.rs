//! Where a relay is and how to reach it: TCP, TLS and one HTTP exchange.

use crate::error::{Error, HttpReply, within};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HOST, HeaderValue, RETRY_AFTER};
use hyper::http::request;
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, ServerName};
use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tofu_relay_protocol::RoomId;
use tofu_relay_tls::{Trust, describe_any};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use url::{Host, Position, Url};

/// How long the real client waits for `room_registered`. Here it bounds each step that awaits an answer.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(10);
/// The most of an HTTP body that is kept.
const MAX_BODY_BYTES: usize = 64 << 10;

static SYSTEM_TLS: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| tls_config(Trust::system()));

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}
pub(crate) type Stream = Box<dyn Io>;

/// A relay's base URL, with the key and the time limit to use there.
#[derive(Debug, Clone)]
pub struct Endpoint {
    url: Url,
    authorization: Option<HeaderValue>,
    custom_tls: Option<Arc<ClientConfig>>,
    pub(crate) time_limit: Duration,
}

impl Endpoint {
    /// `base_url` is `ws`, `wss`, `http` or `https`, and may end in a path prefix or a slash.
    pub fn new(base_url: &str) -> Result<Self, Error> {
        let bad = |why: &str| Error::Config(format!("the relay's URL {why}; it looks like wss://relay.example.com"));
        let url = Url::parse(base_url).map_err(|error| bad(&format!("is not valid ({error})")))?;
        if !matches!(url.scheme(), "ws" | "wss" | "http" | "https") {
            return Err(bad("must start with ws://, wss://, http:// or https://"));
        }
        if !url.username().is_empty() || url.password().is_some() || !url[Position::AfterPath..].is_empty() {
            return Err(bad("may not hold a user, a password, a query or a fragment"));
        }
        Ok(Self { url, authorization: None, custom_tls: None, time_limit: DEFAULT_TIME_LIMIT })
    }

    /// Presents `key` as a bearer token. Without one the client is a guest.
    pub fn with_key(self, key: &str) -> Result<Self, Error> {
        let mut header = HeaderValue::try_from(format!("Bearer {}", key.trim()))
            .map_err(|_| Error::Config("the key holds a control character".into()))?;
        header.set_sensitive(true);
        Ok(Self { authorization: Some(header), ..self })
    }

    /// Trusts the certificates in this PEM file instead of the system's: authorities, or the relay's own certificate.
    pub fn with_ca_file(self, path: &Path) -> Result<Self, Error> {
        let pem =
            std::fs::read(path).map_err(|error| Error::Config(format!("cannot read the CA file {path:?}: {error}")))?;
        let trust = Trust::from_pem(&pem)
            .ok_or_else(|| Error::Config(format!("the CA file {path:?} holds no PEM certificate")))?;
        Ok(Self { custom_tls: Some(tls_config(trust)), ..self })
    }

    /// Bounds connecting, and each later step that awaits an answer. The default is 10 s.
    pub fn with_time_limit(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }

    /// Whether the URL starts with `wss` or `https`.
    pub fn is_tls(&self) -> bool {
        matches!(self.url.scheme(), "wss" | "https")
    }

    /// `GET`s a path of the HTTP API, such as `/readyz`.
    pub async fn get(&self, path: &str) -> Result<HttpReply, Error> {
        self.call(Method::GET, path).await
    }

    /// Erases a room with its pin, and closes its sockets.
    pub async fn forget_room(&self, room: &RoomId) -> Result<(), Error> {
        let reply = self.call(Method::DELETE, &format!("/api/rooms/{room}?forget=true")).await?;
        if reply.status == 200 { Ok(()) } else { Err(Error::Api(reply)) }
    }

    /// The chain that the relay shows in a handshake, leaf first, if it is trusted. Without TLS it is empty.
    pub async fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        if !self.is_tls() {
            return Ok(Vec::new());
        }
        let stream = within(self.time_limit, "TLS handshake", self.open_tls()).await?;
        Ok(stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec())
    }

    async fn call(&self, method: Method, path: &str) -> Result<HttpReply, Error> {
        let exchange = async { Ok(read_reply(self.exchange(self.request(method, path)).await?).await) };
        within(self.time_limit, "HTTP reply", exchange).await
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> request::Builder {
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url.path().trim_end_matches('/')))
            .header(HOST, &self.url[Position::BeforeHost..Position::AfterPort]);
        self.authorization.iter().fold(request, |request, key| request.header(AUTHORIZATION, key))
    }

    /// Sends one request on a connection of its own.
    pub(crate) async fn exchange(&self, request: request::Builder) -> Result<Response<Incoming>, Error> {
        let request =
            request.body(Empty::<Bytes>::new()).map_err(|error| Error::Config(format!("bad request: {error}")))?;
        let stream = TokioIo::new(self.open().await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.map_err(http_error)?;
        // The task ends with the upgrade, or when the sender and the reply are dropped.
        tokio::spawn(connection.with_upgrades());
        sender.send_request(request).await.map_err(http_error)
    }

    async fn open(&self) -> Result<Stream, Error> {
        // Boxed, or every plain connection's future would have room for the TLS state too.
        Ok(if self.is_tls() { Box::new(Box::pin(self.open_tls()).await?) } else { Box::new(self.open_tcp().await?) })
    }

    async fn open_tcp(&self) -> Result<TcpStream, Error> {
        let port = self.url.port_or_known_default().expect("these schemes have a default port");
        let tcp = TcpStream::connect((self.host(), port)).await.map_err(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused => Error::ConnectionRefused,
            _ => Error::Unreachable(error),
        })?;
        tcp.set_nodelay(true).map_err(|error| Error::Lost(error.to_string()))?;
        Ok(tcp)
    }

    async fn open_tls(&self) -> Result<TlsStream<TcpStream>, Error> {
        let tcp = self.open_tcp().await?;
        let name = ServerName::try_from(self.host()).map_err(|error| Error::Tls(error.to_string()))?;
        let config = self.custom_tls.clone().unwrap_or_else(|| SYSTEM_TLS.clone());
        TlsConnector::from(config).connect(name, tcp).await.map_err(tls_error)
    }

    fn host(&self) -> String {
        match self.url.host().expect("these schemes have a host") {
            Host::Ipv6(address) => address.to_string(),
            host => host.to_string(),
        }
    }
}

/// The status matters most, so a body that breaks off is kept as far as it came.
pub(crate) async fn read_reply(response: Response<Incoming>) -> HttpReply {
    let (head, mut incoming) = response.into_parts();
    let mut body = Vec::new();
    while body.len() < MAX_BODY_BYTES
        && let Some(Ok(frame)) = incoming.frame().await
    {
        body.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
    body.truncate(MAX_BODY_BYTES);
    let seconds = head.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    HttpReply {
        status: head.status.as_u16(),
        retry_after: seconds.map(Duration::from_secs),
        body: String::from_utf8_lossy(&body).into_owned(),
    }
}

pub(crate) fn http_error(error: hyper::Error) -> Error {
    if error.is_parse() {
        Error::Protocol(format!("the reply is not HTTP: {error}"))
    } else if let Some(cause) = tofu_relay_tls::cause(&error) {
        // In TLS 1.3, a server's refusal of the client comes only with the first read.
        Error::Tls(tofu_relay_tls::describe(cause))
    } else {
        Error::Lost(error.to_string())
    }
}

fn tls_error(error: io::Error) -> Error {
    match tofu_relay_tls::cause(&error) {
        Some(rustls::Error::InvalidCertificate(why)) => Error::Certificate(why.clone()),
        _ => Error::Tls(describe_any(&error)),
    }
}

fn tls_config(trust: Trust) -> Arc<ClientConfig> {
    Arc::new(trust.client_config().with_no_client_auth())
}
