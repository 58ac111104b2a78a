//! The server's TLS against rustls's own client, on real sockets.

mod openssl;

use super::*;
use crate::crypto_provider;
use crate::server::cipher::Cipher;
use crate::server::records::MAX_RECORDS_WITHOUT_DATA;
use futures_util::FutureExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ContentType, HandshakeKind, RootCertStore, SupportedProtocolVersion};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_rustls::{TlsConnector, client};

type Client = client::TlsStream<TcpStream>;

struct Server {
    configs: Configs,
    certificate: CertificateDer<'static>,
}

impl Server {
    fn new() -> Self {
        let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let (certificate, key) = (pair.cert.der().clone(), PrivateKeyDer::from(pair.signing_key));
        let identity = CertifiedKey::from_der(vec![certificate.clone()], key, &crypto_provider()).unwrap();
        Self { configs: Configs::new(Arc::new(SingleCertAndKey::from(identity)), None), certificate }
    }

    /// A client that sends key shares for its first post-quantum group and its first classical one.
    fn client(
        &self,
        version: &'static SupportedProtocolVersion,
        groups: &[&'static dyn SupportedKxGroup],
    ) -> ClientConfig {
        self.client_with(version, CryptoProvider { kx_groups: groups.to_vec(), ..crypto_provider() })
    }

    fn client_with(&self, version: &'static SupportedProtocolVersion, provider: CryptoProvider) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        let config = ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&[version]).unwrap();
        config.with_root_certificates(roots).with_no_client_auth()
    }

    /// A client for each cipher suite that the certificate can serve.
    fn clients_of_each_suite(&self) -> Vec<ClientConfig> {
        let suites = crypto_provider().cipher_suites.into_iter().filter(|suite| !format!("{suite:?}").contains("RSA"));
        let clients = Vec::from_iter(suites.map(|suite| {
            self.client_with(suite.version(), CryptoProvider { cipher_suites: vec![suite], ..crypto_provider() })
        }));
        assert_eq!(clients.len(), 6);
        clients
    }

    async fn connect(&self, config: impl Into<Arc<ClientConfig>>) -> (Client, Box<TlsStream>) {
        let (near, far) = sockets().await;
        self.connect_over(config, near, far).await
    }

    async fn connect_over(
        &self,
        config: impl Into<Arc<ClientConfig>>,
        near: TcpStream,
        far: TcpStream,
    ) -> (Client, Box<TlsStream>) {
        let connecting = TlsConnector::from(config.into()).connect("localhost".try_into().unwrap(), near);
        let (mut client, mut server) = tokio::try_join!(connecting, TlsStream::accept(far, &self.configs)).unwrap();
        // The client finds its tickets only by reading.
        echo(&mut client, &mut server, b"hello").await;
        (client, server)
    }
}

async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let far = listener.accept().await.unwrap().0;
    near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
    (near, far)
}

async fn pass(from: &mut (impl AsyncWrite + Unpin), to: &mut (impl AsyncRead + Unpin), bytes: &[u8]) {
    let mut arrived = vec![0; bytes.len()];
    let write = async { from.write_all(bytes).await.and(from.flush().await) };
    // In pieces that are no multiple of a record.
    let read = async {
        for piece in arrived.chunks_mut(5000) {
            to.read_exact(piece).await?;
        }
        Ok(())
    };
    tokio::try_join!(write, read).unwrap();
    assert!(arrived == bytes);
}

async fn echo(client: &mut Client, server: &mut TlsStream, bytes: &[u8]) {
    pass(client, server, bytes).await;
    pass(server, client, bytes).await;
}

#[tokio::test]
async fn the_clients_key_share_is_taken_whatever_else_it_supports() {
    let server = Server::new();
    for groups in [
        [X25519MLKEM768, X25519, SECP384R1],
        [X25519, SECP256R1, SECP384R1],
        [SECP256R1, SECP384R1, X25519],
        [SECP384R1, X25519, SECP256R1],
    ] {
        let (client, _) = server.connect(server.client(&TLS13, &groups)).await;
        let session = client.get_ref().1;
        assert_eq!(session.handshake_kind(), Some(HandshakeKind::Full));
        assert_eq!(session.negotiated_key_exchange_group().unwrap().name(), groups[0].name());
    }
    let (client, _) = server.connect(server.client(&TLS12, &[SECP384R1, X25519])).await;
    assert_eq!(client.get_ref().1.negotiated_key_exchange_group().unwrap().name(), X25519.name());
}

#[tokio::test]
async fn a_session_is_resumed_however_many_others_came_between() {
    let server = Server::new();
    let phones = [(&TLS13, X25519MLKEM768), (&TLS13, X25519), (&TLS12, X25519)];
    let phones = phones.map(|(version, group)| Arc::new(server.client(version, &[group])));
    for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
        for phone in &phones {
            assert_eq!(server.connect(phone.clone()).await.0.get_ref().1.handshake_kind(), Some(kind));
        }
        for _ in 0..300 {
            server.connect(server.client(&TLS13, &[X25519])).await;
        }
    }
}

#[tokio::test]
async fn after_bulk_data_and_a_key_update_it_holds_no_buffer() {
    let server = Server::new();
    let (mut client, mut stream) = server.connect(server.client(&TLS13, &[X25519])).await;
    assert_eq!(stream.held_bytes(), 0);
    // More than the kernel takes at once.
    let bytes = Vec::from_iter((0..=250).cycle().take(12 << 20));
    client.get_mut().1.refresh_traffic_keys().unwrap();
    echo(&mut client, &mut stream, &bytes).await;
    assert_eq!(stream.held_bytes(), 0);
}

#[tokio::test]
async fn messages_in_small_records_and_records_in_single_bytes_arrive() {
    let server = Server::new();
    for version in [&TLS12, &TLS13] {
        let mut config = server.client(version, &[X25519]);
        config.max_fragment_size = Some(32);
        let ((near, left), (right, far)) = (sockets().await, sockets().await);
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (left.into_split(), right.into_split());
        tokio::spawn(async move { tokio::io::copy(&mut from_server, &mut to_client).await });
        tokio::spawn(async move {
            while let Ok(byte) = from_client.read_u8().await {
                to_server.write_u8(byte).await.unwrap();
                tokio::task::yield_now().await;
            }
        });
        let (mut client, mut stream) = server.connect_over(config, near, far).await;
        echo(&mut client, &mut stream, &[7; 300]).await;
    }
}

#[tokio::test]
async fn what_comes_before_a_close_or_a_bad_record_is_read() {
    let server = Server::new();
    for is_clean in [true, false] {
        let (mut client, mut stream) = server.connect(server.client(&TLS13, &[X25519])).await;
        client.write_all(b"last").await.unwrap();
        if is_clean {
            client.shutdown().await.unwrap();
        } else {
            client.get_mut().0.write_all(&[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()).await.unwrap();
        }
        let mut arrived = Vec::new();
        assert_eq!((stream.read_to_end(&mut arrived).await.is_ok(), &arrived[..]), (is_clean, &b"last"[..]));

        if is_clean {
            stream.shutdown().await.unwrap();
        }
        assert!(stream.write(b"more").await.is_err());
        let ending = client.read(&mut [0]).await.map_err(|error| error.to_string());
        assert_eq!(ending, if is_clean { Ok(0) } else { Err("received fatal alert: BadRecordMac".into()) });
    }
}

#[tokio::test]
async fn plain_http_gets_an_alert() {
    let (mut near, far) = sockets().await;
    near.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    assert!(TlsStream::accept(far, &Server::new().configs).await.is_err());
    assert_eq!(near.read_u16().await.unwrap().to_be_bytes(), [21, 3]);
}

#[tokio::test]
async fn a_handshake_of_too_many_records_or_bytes_is_refused() {
    let server = Server::new();
    let large = [&[22, 3, 1, 0x40, 0][..], &[0; 0x4000]].concat();
    for rest in [[22, 3, 1, 0, 1, 0].repeat(200), large.repeat(4)] {
        let (mut near, far) = sockets().await;
        let bytes = [&[22, 3, 1, 0, 4, 1, 0, 0xff, 0xff][..], &rest].concat();
        let send = async { near.write_all(&bytes).await.and(near.shutdown().await) };
        let (_, accepted) = tokio::join!(send, TlsStream::accept(far, &server.configs));
        assert_eq!(accepted.err().unwrap().kind(), ErrorKind::InvalidData);
    }
}

#[tokio::test]
async fn nothing_is_sent_after_the_clients_fatal_alert() {
    let server = Server::new();
    let (mut client, mut stream) = server.connect(server.client(&TLS13, &[X25519])).await;
    stream.tcp.write_all(&[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()).await.unwrap();
    assert!(client.read_u8().await.is_err() && stream.read_u8().await.is_err());
    assert!(stream.write(b"more").await.is_err());
}

#[tokio::test]
async fn every_cipher_suite_carries_data_of_any_length() {
    let server = Server::new();
    for config in server.clients_of_each_suite() {
        let (mut client, mut stream) = server.connect(config).await;
        // Zeros at the end must not be taken for padding.
        for len in (1..40).chain([16_383, 16_384, 16_385, CHUNK_BYTES, CHUNK_BYTES + 1]) {
            echo(&mut client, &mut stream, &vec![0; len]).await;
        }
    }
}

#[tokio::test]
async fn a_record_that_is_changed_cut_or_repeated_gives_no_data() {
    let (server, mut random) = (Server::new(), StdRng::seed_from_u64(1));
    for config in server.clients_of_each_suite().into_iter().map(Arc::new) {
        for case in 0..100 {
            let (client, mut stream) = server.connect(config.clone()).await;
            let (mut tcp, mut session) = client.into_inner();
            let [first, second] = [b"first", b"later"].map(|text| {
                let mut record = Vec::new();
                io::Write::write_all(&mut session.writer(), text).unwrap();
                session.write_tls(&mut record).unwrap();
                record
            });
            let mut next = second.clone();
            match case {
                0 => next = first.clone(),
                1 => next = [&[23, 3, 3, 0, 0][..], &second].concat(),
                // Every byte in turn, the header's too.
                _ if case - 2 < next.len() => next[case - 2] ^= random.random_range(1..=255),
                _ => {
                    next[4] = random.random_range(..second[4]);
                    next.truncate(5 + usize::from(next[4]));
                }
            }
            tcp.write_all(&[first, next].concat()).await.and(tcp.shutdown().await).unwrap();
            let mut arrived = Vec::new();
            let _ = stream.read_to_end(&mut arrived).await;
            assert_eq!(arrived, b"first", "case {case}");
        }
    }
}

#[tokio::test]
async fn a_key_is_replaced_before_its_limit_or_the_connection_ends() {
    let server = Server::new();
    let (mut client, mut stream) = server.connect(server.client(&TLS13, &[X25519])).await;
    stream.records.records_per_key = 5;
    echo(&mut client, &mut stream, &[1; 1 << 20]).await;
    assert!(stream.records.sending.records() < 5);

    let (_client, mut stream) = server.connect(server.client(&TLS12, &[X25519])).await;
    stream.records.records_per_key = 5;
    assert!(stream.write_all(&[1; 1 << 20]).await.is_err() && stream.write_all(b"more").await.is_err());
    assert!(stream.records.sending.records() < 5);
}

#[tokio::test]
async fn a_request_for_a_key_update_is_met_and_a_flood_of_them_is_refused() {
    let server = Server::new();
    let (mut client, mut stream) = server.connect(server.client(&TLS13, &[X25519])).await;
    for _ in 0..2 * MAX_RECORDS_WITHOUT_DATA {
        client.get_mut().1.refresh_traffic_keys().unwrap();
        echo(&mut client, &mut stream, b"x").await;
        assert_eq!(stream.records.sending.records(), 1);
    }
    for _ in 0..2 * MAX_RECORDS_WITHOUT_DATA {
        client.get_mut().1.refresh_traffic_keys().unwrap();
    }
    client.write_all(b"x").await.and(client.flush().await).unwrap();
    assert_eq!(stream.read_u8().await.unwrap_err().kind(), ErrorKind::InvalidData);
}

#[tokio::test]
async fn key_updates_without_data_are_refused_however_slowly_they_come() {
    let server = Server::new();
    let (mut client, mut stream) = server.connect(server.client(&TLS13, &[X25519])).await;
    for count in 1..=MAX_RECORDS_WITHOUT_DATA + 1 {
        client.get_mut().1.refresh_traffic_keys().unwrap();
        client.flush().await.unwrap();
        stream.tcp.peek(&mut [0]).await.unwrap();
        let read = tokio::task::unconstrained(stream.read_u8()).now_or_never();
        let expected = (count > MAX_RECORDS_WITHOUT_DATA).then_some(ErrorKind::InvalidData);
        assert_eq!(read.map(|read| read.unwrap_err().kind()), expected, "update {count}");
    }
}

#[tokio::test]
async fn only_empty_records_in_a_row_count_against_a_client() {
    let server = Server::new();
    for version in [&TLS12, &TLS13] {
        let mut config = server.client(version, &[X25519]);
        config.enable_secret_extraction = true;
        let (client, mut stream) = server.connect(config).await;
        // rustls sends no empty records.
        let (mut tcp, session) = client.into_inner();
        let mut cipher = Cipher::new(session.dangerous_extract_secrets().unwrap().tx, version == &TLS13).unwrap();
        let (most, mut bytes, mut record) = (usize::from(MAX_RECORDS_WITHOUT_DATA), Vec::new(), [0; 64]);
        for (empty_records, data) in [(most, "a"), (most, "b"), (1, "c"), (most + 1, "d")] {
            for content in std::iter::repeat_n("", empty_records).chain([data]) {
                let len = cipher.seal(ContentType::ApplicationData, content.as_bytes(), &mut record).unwrap();
                bytes.extend(&record[..len]);
            }
        }
        tcp.write_all(&bytes).await.and(tcp.shutdown().await).unwrap();
        let mut arrived = Vec::new();
        assert_eq!(stream.read_to_end(&mut arrived).await.unwrap_err().kind(), ErrorKind::InvalidData);
        assert_eq!(arrived, b"abc");
    }
}

#[tokio::test]
async fn a_request_that_comes_with_the_handshake_gets_tickets_with_its_reply() {
    let server = Server::new();
    let config = Arc::new(server.client(&TLS13, &[X25519]));
    for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
        let (near, far) = sockets().await;
        let connector = TlsConnector::from(config.clone());
        let connecting = connector.connect_with("localhost".try_into().unwrap(), near, |session| {
            io::Write::write_all(&mut session.writer(), b"?").unwrap();
        });
        let (mut client, mut stream) = tokio::try_join!(connecting, TlsStream::accept(far, &server.configs)).unwrap();
        assert!(!stream.tickets.is_empty() && stream.read_u8().await.unwrap() == b'?');
        echo(&mut client, &mut stream, &vec![1; CHUNK_BYTES]).await;
        assert_eq!((client.get_ref().1.handshake_kind(), stream.tickets.capacity()), (Some(kind), 0));
    }
}
