//! One publishing connection, from its first message until it breaks.
//!
//! The caller writes straight to the socket, so a message costs one system call and wakes no task. The publisher's own
//! task connects, writes what the socket would not take at once, and reads the replies.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tofu_relay_tls::describe_any;
use tokio::io::{AsyncReadExt, AsyncWrite, ReadHalf, WriteHalf};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::dial::{Stream, in_time};
use super::shared::{SILENCE_LIMIT, Shared};
use super::url::Address;
use crate::engine::{MAX_PUBLISH_BACKLOG, PROBE_INTERVAL};

/// How long messages are dropped after a failure to connect, before one of them causes another try.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// What an empty backlog may keep after a burst.
const KEPT_BUFFER: usize = 256 << 10;

pub struct Publisher {
    state: Arc<Mutex<State>>,
    _task: JoinSet<()>,
}

#[derive(Default)]
struct State {
    command: &'static str,
    stream: Option<WriteHalf<Stream>>,
    /// Set when the connection has ended: the time from which another may be tried.
    replace_at: Option<Instant>,
    /// The start of the command that is being written. Kept for its allocation.
    head: Vec<u8>,
    backlog: VecDeque<u8>,
    /// Whether callers may write, which they may when the task has nothing left to write.
    flushed: bool,
    task: Option<Waker>,
    unanswered: usize,
}

impl Publisher {
    /// Starts to connect. Messages wait for that one attempt.
    pub fn open(shared: &Arc<Shared>, address: &Address) -> Self {
        let command = if shared.is_cluster { "SPUBLISH" } else { "PUBLISH" };
        let mut state = State { command, ..State::default() };
        if !shared.is_cluster {
            // Saves both sides a system call per message. If the ACL refuses it, replies are read and ignored.
            state.backlog.extend(redis::cmd("CLIENT").arg("REPLY").arg("OFF").get_packed_command());
        }
        let state = Arc::new(Mutex::new(state));
        Self { _task: shared.spawn(drive(shared.clone(), address.clone(), state.clone())), state }
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().replace_at.is_some()
    }

    /// Sends, queues or drops the message. Returns false, having done none of these, if a new publisher should take it.
    pub fn publish(&self, channel: &str, message: &[u8]) -> bool {
        let mut state = self.state.lock();
        match state.replace_at {
            Some(replace_at) => Instant::now() < replace_at,
            None => {
                state.publish(channel, message);
                true
            }
        }
    }
}

impl State {
    fn publish(&mut self, channel: &str, message: &[u8]) {
        self.head.clear();
        let Self { head, command, .. } = self;
        write!(
            head,
            "*3\r\n${}\r\n{command}\r\n${}\r\n{channel}\r\n${}\r\n",
            command.len(),
            channel.len(),
            message.len()
        )
        .expect("a vector takes any write");
        let mut parts = [IoSlice::new(&self.head), IoSlice::new(message), IoSlice::new(b"\r\n")];
        let mut parts = &mut parts[..];
        if self.backlog.len() + parts.iter().map(|part| part.len()).sum::<usize>() > MAX_PUBLISH_BACKLOG {
            return;
        }
        self.unanswered += 1;
        if let Some(stream) = self.stream.as_mut().filter(|_| self.flushed) {
            // Whatever does not succeed at once is left to the task, errors included.
            let mut context = Context::from_waker(Waker::noop());
            if let Poll::Ready(Ok(written)) = Pin::new(&mut *stream).poll_write_vectored(&mut context, parts) {
                IoSlice::advance_slices(&mut parts, written);
            }
            if parts.is_empty() && matches!(Pin::new(stream).poll_flush(&mut context), Poll::Ready(Ok(()))) {
                return;
            }
            self.flushed = false;
            self.task.iter().for_each(Waker::wake_by_ref);
        }
        parts.iter().for_each(|part| self.backlog.extend(&**part));
    }

    fn poll_write(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let Some(stream) = self.stream.as_mut().filter(|_| !self.flushed) else { return Poll::Ready(Ok(())) };
        while !self.backlog.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(context, self.backlog.as_slices().0))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.backlog.drain(..written),
            };
        }
        ready!(Pin::new(stream).poll_flush(context))?;
        self.backlog.shrink_to(KEPT_BUFFER);
        self.flushed = true;
        Poll::Ready(Ok(()))
    }
}

async fn drive(shared: Arc<Shared>, address: Address, state: Arc<Mutex<State>>) {
    let started = Instant::now();
    let connection = async {
        let (reader, writer) = tokio::io::split(in_time(shared.dialer.stream(&address)).await?);
        state.lock().stream = Some(writer);
        let write_backlog = poll_fn(|context| {
            let mut state = state.lock();
            state.task = Some(context.waker().clone());
            let _ = state.poll_write(context)?;
            Poll::Pending
        });
        tokio::select! {
            failed = write_backlog => failed,
            failed = read_replies(reader, &state, &shared) => failed,
        }
    };
    let Err(error) = connection.await;
    tracing::debug!(%address, error = %describe_any(&error), "the publishing connection ended");
    *state.lock() = State { replace_at: Some(started + RETRY_PAUSE), ..State::default() };
    shared.request_refresh();
}

/// Each reply is one line: a count of receivers, or an error, which starts with `-`.
async fn read_replies(mut reader: ReadHalf<Stream>, state: &Mutex<State>, shared: &Shared) -> io::Result<Infallible> {
    let (mut buffer, mut last_progress) = ([0; 4096], Instant::now());
    // A subscriber's probes cross only one of a cluster's publishers, so each of those watches its own replies.
    while !shared.is_cluster || last_progress.elapsed() < SILENCE_LIMIT {
        let replies = match timeout(PROBE_INTERVAL, reader.read(&mut buffer)).await {
            Ok(Ok(0)) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(length) => &buffer[..length?],
            Err(_silent) if state.lock().unanswered > 0 => continue,
            Err(_idle) => &[],
        };
        last_progress = Instant::now();
        if replies.contains(&b'-') {
            tracing::debug!("Redis refused a command of the publisher");
            shared.request_refresh();
        }
        let mut state = state.lock();
        state.unanswered = state.unanswered.saturating_sub(replies.iter().filter(|byte| **byte == b'\n').count());
    }
    Err(io::ErrorKind::TimedOut.into())
}
