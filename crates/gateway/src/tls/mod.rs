//! Terminates TLS with a certificate that is reloaded from its files, while open sockets carry on.

mod cipher;
mod client_hello;
mod configs;
mod handshake;
mod records;
mod stream;

pub(crate) use stream::TlsStream;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use configs::Configs;

/// How often the files are read again. Comparing contents notices every way of replacing them, symlink swaps included.
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// Far above any real chain.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why a pair of files cannot be served. Never quotes their contents.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    /// A file is missing, or may not be read.
    #[error("cannot read {path:?}: {cause}")]
    Unreadable {
        /// The certificate or the key.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The certificate file holds something else.
    #[error("{0:?} holds no complete PEM certificate")]
    NoCertificate(PathBuf),
    /// The key file holds something else.
    #[error("{0:?} holds no complete, unencrypted PEM private key")]
    NoKey(PathBuf),
    /// The two files do not belong together.
    #[error("the key in {key:?} does not match the first certificate in {cert:?}")]
    Mismatch {
        /// The certificate file.
        cert: PathBuf,
        /// The key file.
        key: PathBuf,
    },
    /// Both files were read, but rustls refuses them.
    #[error("cannot use {cert:?} with {key:?}: {}", tofu_relay_tls::describe(.cause))]
    Unusable {
        /// The certificate file.
        cert: PathBuf,
        /// The key file.
        key: PathBuf,
        /// What rustls said.
        cause: rustls::Error,
    },
}

/// The public listener's certificate and key, which are reloaded when their files change.
#[derive(Clone)]
pub struct Tls {
    identity: Arc<Identity>,
    configs: Arc<Configs>,
}

impl Tls {
    /// Reads a PEM chain, leaf first, and its PEM key. They may be in the same file.
    pub fn load(cert: &Path, key: &Path) -> Result<Self, TlsError> {
        let identity = Arc::new(Identity {
            current: RwLock::new(Arc::new(read_pair(cert, key)?)),
            cert: cert.to_owned(),
            key: key.to_owned(),
            reported: Mutex::new(None),
        });
        Ok(Self { configs: Arc::new(Configs::new(identity.clone())), identity })
    }

    /// Runs the handshake on a new connection. The caller limits its time.
    pub(crate) async fn accept(&self, tcp: TcpStream) -> io::Result<Box<TlsStream>> {
        TlsStream::accept(tcp, &self.configs).await
    }

    /// For a listener of the caller's own. Every acceptor serves the newest certificate, however early it was taken.
    pub fn acceptor(&self) -> TlsAcceptor {
        self.configs.with_all_groups.clone().into()
    }

    /// Follows the files until it is dropped. While they are broken or half-written, the last good pair is served.
    pub async fn watch(self) {
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let identity = Arc::clone(&self.identity);
            match tokio::task::spawn_blocking(move || identity.reload()).await {
                Ok(Reload::Replaced) => tracing::info!(cert = ?self.identity.cert, "reloaded the TLS certificate"),
                Ok(Reload::Broke(cause)) => tracing::warn!("keeping the old TLS certificate: {cause}"),
                Ok(Reload::NoNews) | Err(_) => {}
            }
        }
    }
}

/// The pair being served, and where its successor will appear.
struct Identity {
    cert: PathBuf,
    key: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
    /// What is wrong with the files, so that it is said once.
    reported: Mutex<Option<String>>,
}

#[derive(Debug, PartialEq)]
enum Reload {
    NoNews,
    Replaced,
    Broke(String),
}

impl Identity {
    fn reload(&self) -> Reload {
        let pair = read_pair(&self.cert, &self.key).map_err(|error| error.to_string());
        let reported = std::mem::replace(&mut *self.reported.lock(), pair.as_ref().err().cloned());
        match pair {
            // The key matches the chain, so the same chain means the same key.
            Ok(pair) if pair.cert == self.current.read().cert => Reload::NoNews,
            Ok(pair) => {
                *self.current.write() = Arc::new(pair);
                Reload::Replaced
            }
            Err(cause) if reported.as_ref() == Some(&cause) => Reload::NoNews,
            Err(cause) => Reload::Broke(cause),
        }
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.current.read()))
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Identity").field("cert", &self.cert).finish_non_exhaustive()
    }
}

/// The cryptography behind every TLS connection of the relay.
pub fn crypto_provider() -> CryptoProvider {
    tofu_relay_tls::crypto_provider()
}

fn read_pair(cert: &Path, key: &Path) -> Result<CertifiedKey, TlsError> {
    let chain = CertificateDer::pem_slice_iter(&read(cert)?).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| TlsError::NoCertificate(cert.to_owned()))?;
    let private_key = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(|_| TlsError::NoKey(key.to_owned()))?;
    CertifiedKey::from_der(chain, private_key, &crypto_provider()).map_err(|cause| {
        let (cert, key) = (cert.to_owned(), key.to_owned());
        match cause {
            rustls::Error::InconsistentKeys(_) => TlsError::Mismatch { cert, key },
            cause => TlsError::Unusable { cert, key, cause },
        }
    })
}

fn read(path: &Path) -> Result<Vec<u8>, TlsError> {
    let mut contents = Vec::new();
    let cause = match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut contents)) {
        Ok(length) if length as u64 <= MAX_FILE_BYTES => return Ok(contents),
        Ok(_) => io::Error::other(format!("it is larger than {MAX_FILE_BYTES} bytes")),
        Err(cause) => cause,
    };
    Err(TlsError::Unreadable { path: path.to_owned(), cause })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rustls::{ClientConfig, RootCertStore};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
    use tokio_rustls::{TlsConnector, client, server};

    use super::*;

    /// A new self-signed pair, in a folder of its own.
    struct Issued {
        folder: tempfile::TempDir,
        cert: PathBuf,
        key: PathBuf,
        der: CertificateDer<'static>,
    }

    fn issue() -> Issued {
        let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let (cert, key) = (folder.path().join("tls.crt"), folder.path().join("tls.key"));
        fs::write(&cert, pair.cert.pem()).unwrap();
        fs::write(&key, pair.signing_key.serialize_pem()).unwrap();
        Issued { folder, cert, key, der: pair.cert.der().clone() }
    }

    async fn connect(
        acceptor: &TlsAcceptor,
        trusted: &Issued,
    ) -> io::Result<(client::TlsStream<DuplexStream>, server::TlsStream<DuplexStream>)> {
        let mut roots = RootCertStore::empty();
        roots.add(trusted.der.clone()).unwrap();
        let mut config = ClientConfig::builder_with_provider(Arc::new(crypto_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let (near, far) = tokio::io::duplex(1 << 16);
        let connecting = TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), near);
        tokio::try_join!(connecting, acceptor.accept(far))
    }

    #[test]
    fn a_bad_pair_is_refused_by_its_cause() {
        let (ours, other) = (issue(), issue());
        let refusal = |cert: &Path, key: &Path| Tls::load(cert, key).err().unwrap();
        let missing = ours.folder.path().join("missing");
        assert!(matches!(refusal(&ours.cert, &missing), TlsError::Unreadable { path, .. } if path == missing));
        assert!(matches!(refusal(&ours.key, &ours.key), TlsError::NoCertificate(_)));
        assert!(matches!(refusal(&ours.cert, &ours.cert), TlsError::NoKey(_)));
        assert!(matches!(refusal(&ours.cert, &other.key), TlsError::Mismatch { .. }));
        fs::write(&other.cert, "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n").unwrap();
        assert!(refusal(&other.cert, &other.key).to_string().ends_with("the certificate is malformed"));
        fs::write(&other.cert, vec![b'\n'; 2 << 20]).unwrap();
        assert!(refusal(&other.cert, &other.key).to_string().contains("larger than"));
    }

    #[tokio::test]
    async fn a_half_written_pair_is_reported_once_and_never_served() {
        let (old, new) = (issue(), issue());
        let tls = Tls::load(&old.cert, &old.key).unwrap();
        assert_eq!(tls.identity.reload(), Reload::NoNews);

        let chain = fs::read(&new.cert).unwrap();
        for written in [&chain[..chain.len() / 2], &chain] {
            fs::write(&old.cert, written).unwrap();
            assert!(matches!(tls.identity.reload(), Reload::Broke(_)));
            assert_eq!(tls.identity.reload(), Reload::NoNews);
            connect(&tls.acceptor(), &old).await.unwrap();
        }

        fs::copy(&new.key, &old.key).unwrap();
        assert_eq!(tls.identity.reload(), Reload::Replaced);
        connect(&tls.acceptor(), &new).await.unwrap();
    }

    #[cfg(unix)]
    #[tokio::test]
    async fn a_symlink_swap_renews_the_certificate_and_keeps_open_sockets() {
        let (old, new) = (issue(), issue());
        let mount = tempfile::tempdir().unwrap();
        let (live, staged) = (mount.path().join("..data"), mount.path().join("..data_tmp"));
        std::os::unix::fs::symlink(old.folder.path(), &live).unwrap();
        let tls = Tls::load(&live.join("tls.crt"), &live.join("tls.key")).unwrap();
        let acceptor = tls.acceptor();
        tokio::spawn(tls.watch());
        let (mut client, mut server) = connect(&acceptor, &old).await.unwrap();
        assert_eq!(client.get_ref().1.alpn_protocol(), Some(&b"http/1.1"[..]));

        std::os::unix::fs::symlink(new.folder.path(), &staged).unwrap();
        fs::rename(staged, live).unwrap();
        let renewed = async {
            while connect(&acceptor, &new).await.is_err() {
                tokio::time::sleep(RELOAD_INTERVAL / 10).await;
            }
        };
        tokio::time::timeout(RELOAD_INTERVAL * 15, renewed).await.unwrap();

        client.write_u8(7).await.unwrap();
        client.flush().await.unwrap();
        assert_eq!(server.read_u8().await.unwrap(), 7);
    }
}
