//! Opens connections: the redis crate's, and the publisher's bare stream.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, ErrorKind, FromRedisValue, ProtocolVersion, PushInfo, RedisConnectionInfo, RedisError,
    RedisResult, Value,
};
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;

use super::url::{Address, Login};

/// The longest wait for a connection, its TLS handshake and its login, or for a question about the topology.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a connection idles before TCP probes it, and the time between probes.
const KEEPALIVE: Duration = Duration::from_secs(10);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Stream = Box<dyn Duplex>;

/// What a server says of itself. Every user may ask, whatever its ACL.
pub struct Hello {
    pub version: String,
    /// `standalone`, `sentinel` or `cluster`.
    pub mode: String,
    pub is_primary: bool,
}

/// A connection whose I/O runs on a task of its own.
pub struct Connection {
    pub redis: MultiplexedConnection,
    /// Ends that task when dropped. Left alone, it would wait for ever for a silent server's replies.
    _driver: JoinSet<()>,
}

#[derive(Clone)]
pub struct Dialer {
    pub login: Login,
    pub tls: Option<TlsConnector>,
}

impl Dialer {
    /// A logged-in connection, and the future that does its I/O and calls `on_push`, until the connection closes.
    pub async fn connect_with_driver(
        &self,
        address: &Address,
        on_push: impl Fn(PushInfo) + Send + Sync + 'static,
    ) -> RedisResult<(MultiplexedConnection, BoxFuture<'static, ()>)> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None).set_push_sender(move |push| {
            on_push(push);
            Ok::<(), ()>(())
        });
        // The crate's own TLS cannot be given a verifier, so it gets a stream that is open already.
        let settings = self.settings();
        let open = async { MultiplexedConnection::new_with_config(&settings, self.open(address).await?, config).await };
        in_time(open).await.map(|(redis, driver)| (redis, driver.boxed()))
    }

    pub async fn connect(
        &self,
        address: &Address,
        on_push: impl Fn(PushInfo) + Send + Sync + 'static,
    ) -> RedisResult<Connection> {
        let (redis, driver) = self.connect_with_driver(address, on_push).await?;
        Ok(Connection { redis, _driver: JoinSet::from_iter([driver]) })
    }

    fn settings(&self) -> RedisConnectionInfo {
        // Only in RESP3 does the crate push messages, and the news of a closed connection.
        let mut settings = RedisConnectionInfo::default()
            .set_protocol(ProtocolVersion::RESP3)
            .set_db(self.login.db.into())
            .set_skip_set_lib_name();
        if let Some(username) = &self.login.username {
            settings = settings.set_username(username);
        }
        if let Some(password) = &self.login.password {
            settings = settings.set_password(password);
        }
        settings
    }

    /// Asks one question on a connection of its own.
    pub async fn ask<T: FromRedisValue>(&self, address: &Address, command: &Cmd) -> RedisResult<T> {
        in_time(async { command.query_async(&mut self.connect(address, drop).await?.redis).await }).await
    }

    pub async fn hello(&self, address: &Address) -> RedisResult<Hello> {
        let fields: HashMap<String, Value> = self.ask(address, redis::cmd("HELLO").arg(3)).await?;
        let text = |name| fields.get(name).and_then(|value| redis::from_redis_value_ref::<String>(value).ok());
        Ok(Hello {
            version: text("version").unwrap_or_default(),
            mode: text("mode").unwrap_or_default(),
            is_primary: text("role").as_deref() == Some("master"),
        })
    }

    /// A logged-in stream, for publishing. Pub/sub ignores the database number.
    pub async fn stream(&self, address: &Address) -> io::Result<Stream> {
        let mut stream = self.open(address).await?;
        if let Some(password) = &self.login.password {
            let username = self.login.username.as_deref().unwrap_or("default");
            stream.write_all(&redis::cmd("AUTH").arg(username).arg(password).get_packed_command()).await?;
            stream.flush().await?;
            let mut reply = [0; 5];
            stream.read_exact(&mut reply).await?;
            if reply != *b"+OK\r\n" {
                return Err(io::Error::other("the user name or password was refused"));
            }
        }
        Ok(stream)
    }

    async fn open(&self, address: &Address) -> io::Result<Stream> {
        let tcp = TcpStream::connect((address.host.as_str(), address.port)).await?;
        tcp.set_nodelay(true)?;
        SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
        let Some(tls) = &self.tls else { return Ok(Box::new(tcp)) };
        let name = ServerName::try_from(address.host.clone()).map_err(io::Error::other)?;
        Ok(Box::new(tls.connect(name, tcp).await?))
    }
}

/// One line that says why a server cannot be used, and what to do.
pub fn explain(address: &Address, error: &RedisError) -> String {
    let cause = describe(error);
    if is_refused_login(error) {
        format!("Redis at {address} refused the login; check the user name and password in the URL")
    } else if error.code() == Some("NOPROTO") {
        format!(
            "Redis at {address} has RESP3 turned off, and the relay needs it; turn it on in the database's settings"
        )
    } else if error.kind() == ErrorKind::RESP3NotSupported || cause.contains("unknown command 'HELLO'") {
        format!("Redis at {address} is too old or has RESP3 turned off; use Redis 7.0 or later, or Valkey, with RESP3")
    } else if let Some(failure) = tofu_relay_tls::cause(error) {
        format!("TLS with Redis at {address} failed: {cause}; {}", tls_advice(failure))
    } else if error.code().is_some() {
        format!("Redis at {address} refused the connection: {cause}; check the URL and the user's ACL")
    } else {
        format!("cannot reach Redis at {address}: {cause}; check that it runs there, and whether it wants TLS (rediss)")
    }
}

fn tls_advice(failure: &rustls::Error) -> &'static str {
    match failure {
        rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }) => {
            "put a host that it names in the URL, or have the cluster or the sentinels announce one"
        }
        rustls::Error::InvalidCertificate(_) => "check the server's certificate, and the URL's ca_file",
        rustls::Error::AlertReceived(_) => "check the server's TLS settings, and the URL's cert_file and key_file",
        _ => "check that this is its TLS port, or start the URL with redis://",
    }
}

/// An error on one line.
pub fn describe(error: &RedisError) -> String {
    one_line(&match (error.code(), error.detail()) {
        (Some(code), Some(detail)) => format!("{code} {detail}"),
        _ if error.kind() == ErrorKind::Parse => "what answers is not Redis".into(),
        _ => tofu_relay_tls::describe_any(error),
    })
}

/// A server that does not know a command quotes its arguments, so those are cut off.
pub fn one_line(text: &str) -> String {
    text.split(", with args beginning").next().unwrap_or_default().replace(char::is_control, " ")
}

pub fn is_refused_login(error: &RedisError) -> bool {
    error.kind() == ErrorKind::AuthenticationFailed || matches!(error.code(), Some("NOAUTH" | "WRONGPASS"))
}

pub async fn in_time<T, E: From<io::Error>>(work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    tokio::time::timeout(CONNECT_TIMEOUT, work).await.map_err(|_| io::Error::from(io::ErrorKind::TimedOut))?
}
