//! The server's end of one TLS connection. An idle one holds no buffer.

use super::configs::Configs;
use super::handshake::{self, Established};
use super::records::{self, Opened, Records};
use rustls::AlertDescription;
use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// The most that one read decrypts, or one write encrypts.
const CHUNK_BYTES: usize = 256 << 10;
/// Room for the headers and tags of a chunk's records, for key updates, and for session tickets.
const OVERHEAD_BYTES: usize = 4 << 10;
/// The least that a read asks for, however small the caller's buffer is.
const SMALLEST_READ_BYTES: usize = 4 << 10;

thread_local! {
    /// Ciphertext on its way to or from the kernel.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; CHUNK_BYTES + OVERHEAD_BYTES]);
}

/// Reads and writes plaintext. A write takes no more until the kernel has the ciphertext of the one before.
pub struct TlsStream<Tcp = TcpStream> {
    tcp: Tcp,
    records: Records,
    /// The beginning of a record.
    undecrypted: Vec<u8>,
    /// Plaintext that the caller had no room for.
    unread: Vec<u8>,
    /// Ciphertext that the kernel had no room for.
    unsent: Vec<u8>,
    /// They go out with the first write.
    tickets: Vec<u8>,
    reading: Reading,
    /// False after our alert, after a fatal one from the client, and after a failed write.
    may_write: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Open,
    Ended,
    Failed(AlertDescription),
}

impl TlsStream {
    /// False only when a read would find nothing, and `cx` will be woken when that changes. It makes no system call.
    pub fn may_have_more(&self, cx: &mut Context<'_>) -> bool {
        !self.unread.is_empty() || self.reading != Reading::Open || self.tcp.poll_read_ready(cx).is_ready()
    }
}

impl<Tcp: AsyncRead + AsyncWrite + Unpin> TlsStream<Tcp> {
    /// Runs the handshake. The caller limits its time.
    pub(super) async fn accept(mut tcp: Tcp, configs: &Configs) -> io::Result<Box<Self>> {
        let Established { records, early, tickets } = handshake::accept(&mut tcp, configs).await?;
        let mut stream = Box::new(Self {
            tcp,
            records,
            undecrypted: Vec::new(),
            unread: Vec::new(),
            unsent: Vec::new(),
            tickets,
            reading: Reading::Open,
            may_write: true,
        });
        stream.decrypt(&early, &mut ReadBuf::new(&mut []));
        Ok(stream)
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
                    self.decrypt(&scratch[..kept + new], plaintext);
                }
            }
            Poll::Ready(Ok(()))
        })
    }

    fn decrypt(&mut self, mut input: &[u8], plaintext: &mut ReadBuf<'_>) {
        self.reading = self.open_records(&mut input, plaintext).unwrap_or_else(Reading::Failed);
        self.undecrypted = if self.reading == Reading::Open { input.to_vec() } else { Vec::new() };
    }

    fn open_records(&mut self, input: &mut &[u8], plaintext: &mut ReadBuf<'_>) -> Result<Reading, AlertDescription> {
        while let Some(record) = records::whole_len(input)?.and_then(|len| input.split_off(..len)) {
            let fits = self.unread.is_empty() && record.len() <= plaintext.remaining();
            let mut spare = if fits { Vec::new() } else { vec![0; record.len()] };
            let out = if fits { plaintext.initialize_unfilled_to(record.len()) } else { &mut spare };
            match self.records.open(record, out)? {
                Opened::Data(len) if fits => plaintext.advance(len),
                Opened::Data(len) => self.unread.extend_from_slice(&spare[..len]),
                Opened::Close => return Ok(Reading::Ended),
                Opened::Abort => {
                    self.may_write = false;
                    return Ok(Reading::Ended);
                }
            }
        }
        Ok(Reading::Open)
    }

    /// Lets `seal` make records, and sends them behind those that wait.
    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        seal: impl FnOnce(&mut Records, &mut [u8]) -> Result<usize, AlertDescription>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut *self).poll_flush(cx))?;
        if !mem::take(&mut self.may_write) {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        SCRATCH.with_borrow_mut(|scratch| {
            let mut len = self.tickets.len();
            scratch[..len].copy_from_slice(&mem::take(&mut self.tickets));
            len +=
                seal(&mut self.records, &mut scratch[len..]).map_err(|_| io::Error::other("the TLS key is used up"))?;
            let written = match Pin::new(&mut self.tcp).poll_write(cx, &scratch[..len]) {
                Poll::Ready(written) => written?,
                Poll::Pending => 0,
            };
            (self.unsent, self.may_write) = (scratch[written..len].to_vec(), true);
            Poll::Ready(Ok(()))
        })
    }
}

impl<Tcp: AsyncRead + AsyncWrite + Unpin> AsyncRead for TlsStream<Tcp> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (stream, room) = (self.get_mut(), buffer.remaining());
        while room > 0 && buffer.remaining() == room {
            match stream.reading {
                _ if !stream.unread.is_empty() => {
                    let rest = stream.unread.split_off(room.min(stream.unread.len()));
                    buffer.put_slice(&mem::replace(&mut stream.unread, rest));
                }
                Reading::Open => ready!(stream.poll_records(cx, buffer))?,
                Reading::Ended => break,
                Reading::Failed(_) => return Poll::Ready(Err(ErrorKind::InvalidData.into())),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<Tcp: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TlsStream<Tcp> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Reading::Failed(_) = self.reading {
            // Only the alert may follow.
            return self.poll_shutdown(cx).map(|_| Err(ErrorKind::InvalidData.into()));
        }
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.get_mut().poll_send(cx, |records, out| records.seal(chunk, out)).map_ok(|()| chunk.len())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let stream = self.get_mut();
        while !stream.unsent.is_empty() {
            match ready!(Pin::new(&mut stream.tcp).poll_write(cx, &stream.unsent)) {
                Ok(written @ 1..) => stream.unsent = stream.unsent.split_off(written),
                failure => {
                    (stream.unsent, stream.may_write) = (Vec::new(), false);
                    return Poll::Ready(Err(failure.err().unwrap_or(ErrorKind::WriteZero.into())));
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.may_write {
            let alert = if let Reading::Failed(alert) = self.reading { alert } else { AlertDescription::CloseNotify };
            ready!(self.poll_send(cx, |records, out| records.seal_alert(alert, out)))?;
            self.may_write = false;
        }
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests;
