//! What the gateway serves a client on.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use tofu_relay_tls::server::TlsStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// A client's connection.
pub enum Transport {
    /// Without TLS.
    Plain(TcpStream),
    /// Boxed, so that a plain socket stays small.
    Tls(Box<TlsStream>),
}

macro_rules! on_either {
    ($transport:ident.$method:ident($($argument:expr),*)) => {
        match $transport.get_mut() {
            Transport::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Transport::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl Transport {
    /// False only when a read would find nothing, and `cx` will be woken when that changes. It makes no system call.
    pub(super) fn may_have_more(&self, cx: &mut Context<'_>) -> bool {
        match self {
            Self::Plain(stream) => stream.poll_read_ready(cx).is_ready(),
            Self::Tls(stream) => stream.may_have_more(cx),
        }
    }

    /// Bytes that it has taken, and the kernel has not.
    #[inline]
    pub(super) fn backlog(&self) -> usize {
        if let Self::Tls(stream) = self { stream.backlog() } else { 0 }
    }

    /// The memory that its buffers take.
    pub(super) fn held_bytes(&self) -> usize {
        if let Self::Tls(stream) = self { stream.held_bytes() } else { 0 }
    }
}

impl AsyncRead for Transport {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        on_either!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_either!(self.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_either!(self.poll_shutdown(cx))
    }
}
