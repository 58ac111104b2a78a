//! The ways in which a client reaches one node, all with TLS or all without.

use rustls::pki_types::ServerName;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use tofu_relay_client::Endpoint;
use tofu_relay_testkit::{Certificates, PATIENCE, http, raw};
use tofu_relay_tls::Trust;
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

pub trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}
pub type Stream = Box<dyn Io>;

pub struct Target {
    pub address: SocketAddr,
    tls: Option<(Arc<Certificates>, TlsConnector)>,
}

impl Target {
    pub fn new(address: SocketAddr, certificates: Option<Arc<Certificates>>) -> Self {
        let tls = certificates.map(|certificates| {
            let pem = std::fs::read(&certificates.ca_file).expect("the CA file");
            let config = Trust::from_pem(&pem).expect("an authority").client_config().with_no_client_auth();
            (certificates, Arc::new(config).into())
        });
        Self { address, tls }
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", if self.is_tls() { "https" } else { "http" }, self.address)
    }

    /// For a client that keeps the rules.
    pub fn endpoint(&self, key: &str) -> Endpoint {
        let endpoint = Endpoint::new(&self.url("")).and_then(|it| it.with_key(key)).expect("a URL and a key");
        match &self.tls {
            Some((certificates, _)) => endpoint.with_ca_file(&certificates.ca_file).expect("the CA file"),
            None => endpoint,
        }
    }

    pub fn http_client(&self, from: Option<Ipv4Addr>) -> http::Client {
        http::client_trusting(self.tls.as_ref().map(|(certificates, _)| &**certificates), from.map(Into::into))
    }

    /// A connection on which the node expects HTTP next.
    pub async fn connect(&self, from: Option<Ipv4Addr>) -> io::Result<Stream> {
        let open = async {
            let tcp = match from {
                Some(from) => raw::connect_from(from, self.address).await?,
                None => TcpStream::connect(self.address).await?,
            };
            let Some((_, connector)) = &self.tls else { return Ok(Box::new(tcp) as Stream) };
            // Or the request would wait for the acknowledgement of the handshake's last message.
            tcp.set_nodelay(true)?;
            Ok(Box::new(connector.connect(ServerName::from(self.address.ip()), tcp).await?))
        };
        timeout(PATIENCE, open).await?
    }
}

/// Flushes too, because TLS keeps back what the kernel does not take at once.
pub async fn send(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}
