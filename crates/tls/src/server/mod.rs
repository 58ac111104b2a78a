//! Terminates TLS with a certificate from files or from an ACME authority. Replacing it disturbs no open socket.

pub mod acme;
mod apple;
mod certificate;
mod cipher;
mod client_hello;
mod configs;
mod files;
mod handshake;
mod outbound;
mod records;
mod served;
mod stream;

pub use apple::apple_refusal;
pub use certificate::TlsError;
pub use outbound::Outbound;
pub use stream::TlsStream;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::net::TcpStream;
use tokio::sync::Notify;

use acme::Acme;
use certificate::Certificate;
use configs::Configs;
use files::Files;
use served::{CHALLENGE_PROTOCOL, Served};

/// The public listener's certificate and key, which are reloaded when their files change.
#[derive(Clone)]
pub struct Tls {
    source: Arc<Source>,
    served: Arc<Served>,
    configs: Arc<Configs>,
    reload: Arc<Notify>,
}

enum Source {
    Files(Files),
    Acme(Box<Acme>),
}

impl Tls {
    /// Reads a PEM chain, leaf first, and its PEM key. They may be in the same file.
    pub fn load(cert: &Path, key: &Path) -> Result<Self, TlsError> {
        let served = Served { current: Some(Certificate::read(cert, key)?).into(), ..Served::default() };
        Ok(Self::new(Source::Files(Files { cert: cert.to_owned(), key: key.to_owned() }), served, None))
    }

    /// Serves the stored certificate, if there is one. [`watch`](Self::watch) gets and renews it.
    pub fn automatic(acme: Acme) -> Self {
        let served = acme.stored();
        Self::new(Source::Acme(Box::new(acme)), served, Some(CHALLENGE_PROTOCOL))
    }

    fn new(source: Source, served: Served, other_protocol: Option<&[u8]>) -> Self {
        let served = Arc::new(served);
        let configs = Arc::new(Configs::new(served.clone(), other_protocol));
        Self { source: Arc::new(source), served, configs, reload: Arc::default() }
    }

    /// Runs the handshake on a new connection. The caller limits its time.
    pub async fn accept(&self, tcp: TcpStream) -> io::Result<Box<TlsStream>> {
        TlsStream::accept(tcp, &self.configs).await
    }

    /// Follows the files until it is dropped. While they are broken or half-written, the last good pair is served.
    pub async fn watch(self) {
        let following = async {
            match &*self.source {
                Source::Files(files) => files.keep_reloading(&self.served, &self.reload).await,
                Source::Acme(acme) => acme.keep_renewing(&self.served, &self.reload).await,
            }
        };
        tokio::join!(following, self.served.keep_warning());
    }

    /// Has [`watch`](Self::watch) read the files now, or repeat a failed order as soon as the authority allows.
    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Whether there is a certificate that has not expired.
    pub fn is_valid(&self) -> bool {
        self.served.is_valid()
    }

    /// A sentence with the faults and their remedies, if Apple's devices refuse the certificate.
    pub fn apple_refusal(&self) -> Option<String> {
        self.served.apple_refusal()
    }

    /// What is wrong and why, if the certificate is missing, is refused by Apple's devices, has expired or soon will.
    pub fn concern(&self) -> Option<String> {
        self.served.concern()
    }

    /// From when, and until when, the certificate is valid.
    pub fn validity(&self) -> Option<(SystemTime, SystemTime)> {
        self.served.validity().map(|validity| (validity.from, validity.until))
    }

    /// The name of an automatic certificate.
    pub fn domain(&self) -> Option<&str> {
        match &*self.source {
            Source::Files(_) => None,
            Source::Acme(acme) => Some(acme.domain()),
        }
    }

    /// The host name in the certificate, if it has exactly one.
    pub fn only_name(&self) -> Option<String> {
        self.served.current.read().as_ref()?.only_name.clone()
    }

    /// Whether the certificate is for this host.
    pub fn covers(&self, host: &str) -> bool {
        self.served.current.read().as_ref().is_some_and(|certificate| certificate.covers(host))
    }
}

#[cfg(test)]
mod tests;
