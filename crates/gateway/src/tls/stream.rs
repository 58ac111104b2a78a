//! The server's end of one TLS connection, on rustls's unbuffered API. An idle one holds no buffer.

use super::client_hello;
use super::configs::Configs;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{ConnectionState, EncodeError, EncodeTlsData, EncryptError, UnbufferedStatus, WriteTraffic};
use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

/// The most that one read decrypts, or one write encrypts.
const CHUNK_BYTES: usize = 256 << 10;
/// Room for the headers and tags of a chunk's records, and for a key update.
const OVERHEAD_BYTES: usize = 4 << 10;
/// The least that a read asks for, however small the caller's buffer is.
const SMALLEST_READ_BYTES: usize = 4 << 10;
/// The most that is kept of a handshake message in pieces, as in rustls's buffered API.
const MAX_UNDECRYPTED_BYTES: usize = 64 << 10;

thread_local! {
    /// Ciphertext on its way to or from the kernel.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; CHUNK_BYTES + OVERHEAD_BYTES]);
}

/// Reads and writes plaintext. A write takes no more until the kernel has the ciphertext of the one before.
pub struct TlsStream {
    tcp: TcpStream,
    session: UnbufferedServerConnection,
    /// Part of a record, or of a handshake message. rustls keeps offsets into it, so it must begin each call's input.
    undecrypted: Vec<u8>,
    /// Plaintext that the caller had no room for.
    unread: Vec<u8>,
    /// Ciphertext that the kernel had no room for.
    unsent: Vec<u8>,
    reading: Reading,
    has_sent_close: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Open,
    Ended,
    /// rustls must not be called again.
    Failed,
}

impl TlsStream {
    /// Runs the handshake. The caller limits its time.
    pub(super) async fn accept(mut tcp: TcpStream, configs: &Configs) -> io::Result<Box<Self>> {
        let mut hello = Vec::new();
        while client_hello::is_incomplete(&hello) {
            hello.reserve(SMALLEST_READ_BYTES);
            if tcp.read_buf(&mut hello).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        let session = UnbufferedServerConnection::new(configs.for_client(&hello)).map_err(io::Error::other)?;
        let (undecrypted, unread, unsent) = Default::default();
        let mut stream =
            Box::new(Self { tcp, session, undecrypted, unread, unsent, reading: Reading::Open, has_sent_close: false });
        stream.decrypt(&mut { hello }, &mut ReadBuf::new(&mut []));
        loop {
            stream.flush().await?;
            match stream.reading {
                Reading::Open | Reading::Ended if !stream.session.is_handshaking() => return Ok(stream),
                Reading::Open => poll_fn(|cx| stream.poll_records(cx, &mut ReadBuf::new(&mut []))).await?,
                Reading::Ended | Reading::Failed => return Err(ErrorKind::InvalidData.into()),
            }
        }
    }

    /// False only when a read would find nothing, and `cx` will be woken when that changes. It makes no system call.
    pub fn may_have_more(&self, cx: &mut Context<'_>) -> bool {
        !self.unread.is_empty() || self.reading != Reading::Open || self.tcp.poll_read_ready(cx).is_ready()
    }

    /// Ciphertext that waits for the kernel.
    pub fn backlog(&self) -> usize {
        self.unsent.len()
    }

    /// The memory that its buffers take.
    pub fn held_bytes(&self) -> usize {
        self.undecrypted.capacity() + self.unread.capacity() + self.unsent.capacity()
    }

    /// Reads from the kernel once, and decrypts every record that is whole.
    fn poll_records(&mut self, cx: &mut Context<'_>, plaintext: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        SCRATCH.with_borrow_mut(|scratch| {
            let kept = self.undecrypted.len();
            let end = plaintext.remaining().clamp(kept + SMALLEST_READ_BYTES, CHUNK_BYTES);
            let mut read = ReadBuf::new(&mut scratch[kept..end]);
            ready!(Pin::new(&mut self.tcp).poll_read(cx, &mut read))?;
            match read.filled().len() {
                // HTTP and WebSocket both frame their messages, so a missing close_notify cannot hide a cut.
                0 => self.reading = Reading::Ended,
                new => {
                    scratch[..kept].copy_from_slice(&self.undecrypted);
                    self.decrypt(&mut scratch[..kept + new], plaintext);
                }
            }
            Poll::Ready(Ok(()))
        })
    }

    fn decrypt(&mut self, records: &mut [u8], plaintext: &mut ReadBuf<'_>) {
        let (mut used, len) = (0, records.len());
        self.reading = loop {
            let UnbufferedStatus { discard, state } = self.session.process_tls_records(&mut records[used..]);
            used += discard;
            match state {
                Ok(ConnectionState::ReadTraffic(mut traffic)) => {
                    while let Some(Ok(record)) = traffic.next_record() {
                        let (fits, rest) = record.payload.split_at(record.payload.len().min(plaintext.remaining()));
                        plaintext.put_slice(fits);
                        self.unread.extend_from_slice(rest);
                        used += record.discard;
                    }
                }
                Ok(ConnectionState::EncodeTlsData(record)) => append(record, &mut self.unsent),
                Ok(ConnectionState::TransmitTlsData(transmit)) => transmit.done(),
                Ok(ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_))
                    if len - used <= MAX_UNDECRYPTED_BYTES =>
                {
                    break Reading::Open;
                }
                Ok(ConnectionState::PeerClosed | ConnectionState::Closed) => break Reading::Ended,
                _ => break Reading::Failed,
            }
        };
        // The alert that says why it failed.
        while self.session.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(alert)) = self.session.process_tls_records(&mut []).state
        {
            append(alert, &mut self.unsent);
        }
        self.undecrypted = if self.reading == Reading::Open { records[used..].to_vec() } else { Vec::new() };
    }

    /// Lets `encrypt` make records, and sends them behind those that wait.
    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        encrypt: impl FnOnce(&mut WriteTraffic<'_, ServerConnectionData>, &mut [u8]) -> Result<usize, EncryptError>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut *self).poll_flush(cx))?;
        let status = (self.reading != Reading::Failed).then(|| self.session.process_tls_records(&mut self.undecrypted));
        let Some(Ok(ConnectionState::WriteTraffic(mut traffic))) = status.map(|status| status.state) else {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        };
        SCRATCH.with_borrow_mut(|scratch| {
            let len = encrypt(&mut traffic, scratch).map_err(io::Error::other)?;
            let written = match Pin::new(&mut self.tcp).poll_write(cx, &scratch[..len]) {
                Poll::Ready(written) => written?,
                Poll::Pending => 0,
            };
            self.unsent = scratch[written..len].to_vec();
            Poll::Ready(Ok(()))
        })
    }
}

fn append(mut record: EncodeTlsData<'_, ServerConnectionData>, unsent: &mut Vec<u8>) {
    // rustls tells a record's size only by refusing a buffer that is too small.
    let start = unsent.len();
    while let Err(EncodeError::InsufficientSize(needs)) = record.encode(&mut unsent[start..]) {
        unsent.resize(start + needs.required_size, 0);
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (stream, room) = (self.get_mut(), buffer.remaining());
        if !stream.unread.is_empty() {
            let rest = stream.unread.split_off(room.min(stream.unread.len()));
            buffer.put_slice(&mem::replace(&mut stream.unread, rest));
            return Poll::Ready(Ok(()));
        }
        // rustls limits how many records without data may come in a row.
        while room > 0 && buffer.remaining() == room {
            match stream.reading {
                Reading::Open => ready!(stream.poll_records(cx, buffer))?,
                Reading::Ended => break,
                Reading::Failed => return Poll::Ready(Err(ErrorKind::InvalidData.into())),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.get_mut().poll_send(cx, |traffic, records| traffic.encrypt(chunk, records)).map_ok(|()| chunk.len())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let stream = self.get_mut();
        while !stream.unsent.is_empty() {
            match ready!(Pin::new(&mut stream.tcp).poll_write(cx, &stream.unsent)) {
                Ok(written @ 1..) => stream.unsent = stream.unsent.split_off(written),
                failure => {
                    stream.unsent = Vec::new();
                    return Poll::Ready(Err(failure.err().unwrap_or(ErrorKind::WriteZero.into())));
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.has_sent_close {
            ready!(self.poll_send(cx, |traffic, record| traffic.queue_close_notify(record)))?;
            self.has_sent_close = true;
        }
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests;
