//! A client that runs a real handshake in memory, and then holds the keys to make any record.

use crate::cipher::{Cipher, HEADER_BYTES};
use crate::configs::Configs;
use crate::stream::TlsStream;
use crate::{crypto_provider, poll, records};
use rustls::client::{ClientConnectionData, Resumption, UnbufferedClientConnection};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::kx_group::X25519;
use rustls::kernel::KernelConnection;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::unbuffered::{ConnectionState, UnbufferedStatus};
use rustls::{ClientConfig, ContentType, ProtocolVersion, RootCertStore};
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

pub type Server = Box<TlsStream<DuplexStream>>;

/// Less than a large reply, so that the server's writes are cut short too.
const PIPE_BYTES: usize = 48 << 10;

/// The server's, and a client's for each cipher suite that its key can serve.
static CONFIGS: LazyLock<(Configs, Vec<Arc<ClientConfig>>)> = LazyLock::new(|| {
    let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(pair.cert.der().clone()).unwrap();
    let identity = CertifiedKey::from_der(vec![pair.cert.into()], pair.signing_key.into(), &crypto_provider());
    let suites = crypto_provider().cipher_suites.into_iter().filter(|suite| !format!("{suite:?}").contains("RSA"));
    let clients = suites.map(|suite| {
        let provider = CryptoProvider { cipher_suites: vec![suite], kx_groups: vec![X25519], ..crypto_provider() };
        let config = ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&[suite.version()]);
        let mut config = config.unwrap().with_root_certificates(roots.clone()).with_no_client_auth();
        (config.enable_secret_extraction, config.resumption) = (true, Resumption::disabled());
        Arc::new(config)
    });
    (Configs::new(Arc::new(SingleCertAndKey::from(identity.unwrap())), None), clients.collect())
});

pub struct Client {
    pub pipe: DuplexStream,
    pub is_tls13: bool,
    secrets: KernelConnection<ClientConnectionData>,
    sending: Cipher,
    receiving: Cipher,
    undecrypted: Vec<u8>,
}

pub fn connect(suite: u8) -> (Client, Server) {
    let ((mut pipe, far), (configs, clients)) = (tokio::io::duplex(PIPE_BYTES), &*CONFIGS);
    let config = clients[usize::from(suite) % clients.len()].clone();
    let mut session = UnbufferedClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
    let (mut accepting, mut input) = (pin!(TlsStream::accept(far, configs)), Vec::new());
    let mut server = None;
    loop {
        let UnbufferedStatus { discard, state } = session.process_tls_records(&mut input);
        let mut is_blocked = false;
        match state.unwrap() {
            ConnectionState::EncodeTlsData(mut record) => {
                let mut out = [0; 1024];
                let len = record.encode(&mut out).unwrap();
                poll(pipe.write_all(&out[..len])).unwrap().unwrap();
            }
            ConnectionState::TransmitTlsData(transmit) => transmit.done(),
            ConnectionState::BlockedHandshake => is_blocked = true,
            _ => break,
        }
        input.drain(..discard);
        if is_blocked {
            server = poll(accepting.as_mut());
            take_all(&mut pipe, &mut input);
        }
    }
    let server = server.or_else(|| poll(accepting)).unwrap().unwrap();
    let (keys, secrets) = session.dangerous_into_kernel_connection().unwrap();
    let is_tls13 = secrets.protocol_version() == ProtocolVersion::TLSv1_3;
    let [sending, receiving] = [keys.tx, keys.rx].map(|keys| Cipher::new(keys, is_tls13).unwrap());
    (Client { pipe, is_tls13, secrets, sending, receiving, undecrypted: Vec::new() }, server)
}

impl Client {
    /// Only TLS 1.3 has padding.
    pub fn seal(&mut self, kind: u8, content: &[u8], padding: usize) -> Vec<u8> {
        let mut record = vec![0; HEADER_BYTES + content.len() + padding + 32];
        let len = if self.is_tls13 && padding > 0 {
            // The cipher puts the type last, so a type of zero is the last byte of the padding.
            self.sending.seal(0.into(), &[content, &[kind], &vec![0; padding - 1]].concat(), &mut record)
        } else {
            self.sending.seal(kind.into(), content, &mut record)
        };
        record.truncate(len.unwrap());
        record
    }

    pub fn update_sending_key(&mut self) {
        self.sending = Cipher::new(self.secrets.update_tx_secret().unwrap(), true).unwrap();
    }

    /// The whole records that the server has sent, but for session tickets. Each must decrypt.
    pub fn receive(&mut self) -> Vec<(ContentType, Vec<u8>)> {
        take_all(&mut self.pipe, &mut self.undecrypted);
        let mut opened = Vec::new();
        while let Some(len) = records::whole_len(&self.undecrypted).unwrap() {
            let mut out = vec![0; len];
            let (kind, content) = self.receiving.open(self.undecrypted.drain(..len).as_slice(), &mut out).unwrap();
            match (kind, content) {
                (ContentType::Handshake, [4, ..]) => continue,
                (ContentType::Handshake, _) => {
                    self.receiving = Cipher::new(self.secrets.update_rx_secret().unwrap(), true).unwrap();
                }
                _ => {}
            }
            opened.push((kind, content.to_vec()));
        }
        opened
    }
}

fn take_all(pipe: &mut DuplexStream, into: &mut Vec<u8>) {
    while let Some(Ok(1..)) = poll(pipe.read_buf(into)) {}
}
