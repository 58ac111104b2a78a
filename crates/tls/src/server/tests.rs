//! Loading and reloading a pair of files.

use std::fs;
use std::path::PathBuf;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio_rustls::{TlsConnector, client, server};

use super::files::{RELOAD_INTERVAL, Reload};
use super::*;
use crate::crypto_provider;
use tokio_rustls::TlsAcceptor;

/// A new self-signed pair, in a folder of its own.
struct Issued {
    folder: tempfile::TempDir,
    cert: PathBuf,
    key: PathBuf,
    der: CertificateDer<'static>,
}

fn issue() -> Issued {
    issue_for("localhost")
}

fn issue_for(name: &str) -> Issued {
    let pair = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let (cert, key) = (folder.path().join("tls.crt"), folder.path().join("tls.key"));
    fs::write(&cert, pair.cert.pem()).unwrap();
    fs::write(&key, pair.signing_key.serialize_pem()).unwrap();
    Issued { folder, cert, key, der: pair.cert.der().clone() }
}

fn reload(tls: &Tls) -> Reload {
    let Source::Files(files) = &*tls.source else { panic!("it has no files") };
    files.reload(&tls.served)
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
    assert_eq!(reload(&tls), Reload::NoNews);

    let chain = fs::read(&new.cert).unwrap();
    for written in [&chain[..chain.len() / 2], &chain] {
        fs::write(&old.cert, written).unwrap();
        assert!(matches!(reload(&tls), Reload::Broke(_)));
        assert_eq!(reload(&tls), Reload::NoNews);
        connect(&tls.acceptor(), &old).await.unwrap();
    }

    fs::copy(&new.key, &old.key).unwrap();
    assert_eq!(reload(&tls), Reload::Replaced);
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

impl Tls {
    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.configs.with_all_groups.clone().into()
    }
}
