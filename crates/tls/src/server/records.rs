//! The records of a connection after its handshake: data, alerts and key updates. It has no I/O.
//!
//! rustls hands its keys over for this, and derives the later ones. Its own record layer would keep its handshake state
//! for each socket, and copy each byte four times.

use super::cipher::{Cipher, HEADER_BYTES, MAX_CONTENT_BYTES};
use rustls::AlertDescription::{CloseNotify, UserCanceled};
use rustls::kernel::KernelConnection;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::{AlertDescription, ContentType, SupportedCipherSuite};

/// The largest record that any version allows.
const MAX_BODY_BYTES: usize = MAX_CONTENT_BYTES + 2048;
/// The message's type and length. One more byte says whether the peer is asked to update its key too.
const KEY_UPDATE: [u8; 4] = [24, 0, 0, 1];
/// In a row. They cost time, and count towards no other limit.
pub const MAX_RECORDS_WITHOUT_DATA: u8 = 32;
const WARNING: u8 = 1;
const FATAL: u8 = 2;

/// The length of the first record, once all of it is there. Bytes that are not TLS are refused from their first five.
pub fn whole_len(bytes: &[u8]) -> Result<Option<usize>, AlertDescription> {
    let [kind, major, _, high, low, ref body @ ..] = *bytes else { return Ok(None) };
    match usize::from(u16::from_be_bytes([high, low])) {
        _ if major != 3 || matches!(kind.into(), ContentType::Unknown(_)) => Err(AlertDescription::DecodeError),
        len if len > MAX_BODY_BYTES => Err(AlertDescription::RecordOverflow),
        len => Ok((len <= body.len()).then_some(HEADER_BYTES + len)),
    }
}

/// The record of a fatal alert before there are keys.
pub fn plain_alert(alert: AlertDescription) -> [u8; 7] {
    [ContentType::Alert.into(), 3, 3, 0, 2, FATAL, alert.into()]
}

/// What a client's record held.
#[derive(Debug, PartialEq, Eq)]
pub enum Opened {
    /// So many bytes. An empty record and a key update have none.
    Data(usize),
    /// The client sends no more, but may still read.
    Close,
    /// Any other alert. Nothing more may be sent either.
    Abort,
}

/// An error is fatal, and is the alert to send.
pub struct Records {
    secrets: KernelConnection<ServerConnectionData>,
    pub(super) sending: Cipher,
    receiving: Cipher,
    /// More than this many would weaken the cipher.
    pub(super) records_per_key: u64,
    owes_key_update: bool,
    records_without_data: u8,
}

impl Records {
    /// `session` must have finished its handshake, and have been given no record beyond that.
    pub fn new(session: UnbufferedServerConnection) -> Option<Self> {
        let (keys, secrets) = session.dangerous_into_kernel_connection().ok()?;
        let (is_tls13, suite) = match secrets.negotiated_cipher_suite() {
            SupportedCipherSuite::Tls13(suite) => (true, &suite.common),
            SupportedCipherSuite::Tls12(suite) => (false, &suite.common),
        };
        let (sending, receiving) = (Cipher::new(keys.tx, is_tls13)?, Cipher::new(keys.rx, is_tls13)?);
        let records_per_key = suite.confidentiality_limit;
        Some(Self { secrets, sending, receiving, records_per_key, owes_key_update: false, records_without_data: 0 })
    }

    /// Takes a whole record. Its data is put at the start of `out`, which is at least as long as the record.
    pub fn open(&mut self, record: &[u8], out: &mut [u8]) -> Result<Opened, AlertDescription> {
        let len = match self.receiving.open(record, out)? {
            (ContentType::ApplicationData, data) => data.len(),
            (ContentType::Alert, &[_, alert]) if matches!(alert.into(), CloseNotify | UserCanceled) => {
                return Ok(Opened::Close);
            }
            (ContentType::Alert, _) => return Ok(Opened::Abort),
            (ContentType::Handshake, [head @ .., wants_ours @ (0 | 1)]) if *head == KEY_UPDATE => {
                // rustls refuses this for TLS 1.2.
                let next = self.secrets.update_rx_secret().ok().and_then(|keys| Cipher::new(keys, true));
                self.receiving = next.ok_or(AlertDescription::UnexpectedMessage)?;
                self.owes_key_update |= *wants_ours == 1;
                0
            }
            // That includes renegotiation, and a key update that is split over records.
            _ => return Err(AlertDescription::UnexpectedMessage),
        };
        match len {
            0 if self.records_without_data == MAX_RECORDS_WITHOUT_DATA => {
                return Err(AlertDescription::UnexpectedMessage);
            }
            0 => self.records_without_data += 1,
            _ => self.records_without_data = 0,
        }
        Ok(Opened::Data(len))
    }

    /// Writes records at the start of `out`, and returns their length.
    pub fn seal(&mut self, data: &[u8], out: &mut [u8]) -> Result<usize, AlertDescription> {
        let mut len = 0;
        for content in data.chunks(MAX_CONTENT_BYTES) {
            // The last record under a key is the update, or an alert.
            if self.owes_key_update || self.sending.records() + 1 >= self.records_per_key {
                len += self.update_sending_key(&mut out[len..])?;
            }
            len += self.sending.seal(ContentType::ApplicationData, content, &mut out[len..])?;
        }
        Ok(len)
    }

    /// Writes the record that ends the connection.
    pub fn seal_alert(&mut self, alert: AlertDescription, out: &mut [u8]) -> Result<usize, AlertDescription> {
        let level = if alert == CloseNotify { WARNING } else { FATAL };
        self.sending.seal(ContentType::Alert, &[level, alert.into()], out)
    }

    /// TLS 1.2 has no updates, so such a connection ends here.
    fn update_sending_key(&mut self, out: &mut [u8]) -> Result<usize, AlertDescription> {
        let next = self.secrets.update_tx_secret().ok().and_then(|keys| Cipher::new(keys, true));
        let next = next.ok_or(AlertDescription::InternalError)?;
        let len = self.sending.seal(ContentType::Handshake, &[&KEY_UPDATE[..], &[0]].concat(), out)?;
        (self.sending, self.owes_key_update) = (next, false);
        Ok(len)
    }
}
