//! The server's side of a TLS handshake, which rustls decides.

use super::configs::Configs;
use super::records::{self, Records};
use rustls::ProtocolVersion;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{ConnectionState, EncodeError, EncodeTlsData, UnbufferedStatus};
use std::io::{self, ErrorKind};
use std::mem;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const READ_BYTES: usize = 4 << 10;
/// The most that is kept of a handshake message in pieces, as in rustls's buffered API.
const MAX_INPUT_BYTES: usize = 64 << 10;
/// rustls tries all the early data that it has skipped again with each new record, so the cost grows with the square.
const MAX_RECORDS: usize = 128;

/// What a handshake leaves.
pub struct Established {
    pub records: Records,
    /// What was read beyond the handshake.
    pub early: Vec<u8>,
    /// Session tickets that have not been sent, because they can share a packet with the reply to `early`.
    pub tickets: Vec<u8>,
}

/// The caller limits its time.
pub async fn accept(tcp: &mut (impl AsyncRead + AsyncWrite + Unpin), configs: &Configs) -> io::Result<Established> {
    let (mut input, mut output, mut records) = (Vec::new(), Vec::new(), 1);
    // rustls is given one record at a time, so that it sees none of those behind the handshake.
    let mut given = read_record(tcp, &mut input, 0).await?;
    let mut session = UnbufferedServerConnection::new(configs.for_client(&input[..given])).map_err(io::Error::other)?;
    loop {
        let UnbufferedStatus { discard, state } = session.process_tls_records(&mut input[..given]);
        let wants_input = match state {
            Ok(ConnectionState::EncodeTlsData(record)) => {
                append(record, &mut output);
                false
            }
            Ok(ConnectionState::TransmitTlsData(transmit)) => {
                transmit.done();
                false
            }
            Ok(ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_)) => true,
            _ => break,
        };
        input.drain(..discard);
        given -= discard;
        if wants_input {
            let is_done = !session.is_handshaking();
            if !is_done || input.is_empty() || session.protocol_version() != Some(ProtocolVersion::TLSv1_3) {
                tcp.write_all(&mem::take(&mut output)).await?;
            }
            if is_done {
                let records = Records::new(session).ok_or(ErrorKind::InvalidData)?;
                return Ok(Established { records, early: input, tickets: output });
            }
            records += 1;
            if records > MAX_RECORDS {
                break;
            }
            given = read_record(tcp, &mut input, given).await?;
        }
    }
    // The alert that says why it failed.
    while session.wants_write()
        && let Ok(ConnectionState::EncodeTlsData(alert)) = session.process_tls_records(&mut []).state
    {
        append(alert, &mut output);
    }
    tcp.write_all(&output).await?;
    Err(ErrorKind::InvalidData.into())
}

/// Reads until the record that begins at `start` is whole, and returns where it ends.
async fn read_record(
    tcp: &mut (impl AsyncRead + AsyncWrite + Unpin),
    input: &mut Vec<u8>,
    start: usize,
) -> io::Result<usize> {
    loop {
        match records::whole_len(&input[start..]) {
            Ok(Some(len)) => return Ok(start + len),
            Ok(None) if input.len() < MAX_INPUT_BYTES => input.reserve(READ_BYTES),
            Ok(None) => return Err(ErrorKind::InvalidData.into()),
            // From the alert, a client that spoke plain HTTP can tell that this port wants TLS.
            Err(alert) => {
                return tcp.write_all(&records::plain_alert(alert)).await.and(Err(ErrorKind::InvalidData.into()));
            }
        }
        if tcp.take((MAX_INPUT_BYTES - input.len()) as u64).read_buf(input).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
}

fn append(mut record: EncodeTlsData<'_, ServerConnectionData>, output: &mut Vec<u8>) {
    // rustls tells a record's size only by refusing a buffer that is too small.
    let start = output.len();
    while let Err(EncodeError::InsufficientSize(needs)) = record.encode(&mut output[start..]) {
        output.resize(start + needs.required_size, 0);
    }
}
