//! How the rest of the node reaches a shard, and how a shard learns which sockets are ready.

use super::Arrival;
use crate::switchboard::envelope::Segment;
use crate::switchboard::{Answer, Roster};
use bytes::Bytes;
use parking_lot::Mutex;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use tofu_relay_protocol::{Close, RoomId};
use tofu_relay_store::SocketId;
use tofu_relay_store::notice::RoomNotice;
use tokio::sync::oneshot;

/// The low bits of a socket's id name its shard.
pub(super) const MAX_SHARDS: usize = 256;
/// Beyond this many waiting commands, notices and segments are dropped, as pub/sub itself may do. Every other kind is
/// bounded by the node's budget of sockets, or paced by a timer.
const MAX_WAITING_COMMANDS: usize = 1 << 17;

pub enum Command {
    Arrival(Box<Arrival>),
    Answer(RoomId, Answer),
    /// Comes just before the answer that refuses this socket's `register_room`.
    TimesRefused(SocketId, u32),
    DoubtResolved {
        applicant: SocketId,
        is_sure: bool,
    },
    Notice(Box<RoomNotice>),
    Segment(Segment<Bytes>),
    Roster(Roster),
    Tick,
    /// Keys or quotas have changed: look at every socket now.
    Review,
    CatchUp,
    BreakLinks,
    /// Report when this round is over.
    RollCall(oneshot::Sender<()>),
    /// Close all sockets, spread over a time, and report when their seats are empty.
    Vacate(Close, Duration, oneshot::Sender<()>),
}

#[derive(Default)]
pub struct Mailbox(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    mail: Mail,
    sleeper: Option<Waker>,
}

#[derive(Default)]
pub(super) struct Mail {
    pub commands: Vec<Command>,
    pub ready: Vec<SocketId>,
    pub overflowed: bool,
}

impl Mail {
    fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.ready.is_empty()
    }

    fn push(&mut self, command: Command) {
        if self.commands.len() >= MAX_WAITING_COMMANDS && matches!(command, Command::Notice(_) | Command::Segment(_)) {
            self.overflowed = true;
        } else {
            self.commands.push(command);
        }
    }
}

impl Mailbox {
    pub fn post(&self, command: Command) {
        self.add(|mail| mail.push(command));
    }

    #[inline]
    fn add(&self, change: impl FnOnce(&mut Mail)) {
        let mut contents = self.0.lock();
        change(&mut contents.mail);
        let sleeper = contents.sleeper.take();
        drop(contents);
        if let Some(sleeper) = sleeper {
            sleeper.wake();
        }
    }

    /// Swaps the mail for `empty`, so that neither side allocates.
    pub(super) fn poll_take(&self, cx: &mut Context<'_>, empty: &mut Mail) -> Poll<()> {
        let mut contents = self.0.lock();
        if contents.mail.is_empty() {
            contents.sleeper = Some(cx.waker().clone());
            return Poll::Pending;
        }
        mem::swap(&mut contents.mail, empty);
        Poll::Ready(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().mail.is_empty()
    }
}

/// Wakes a shard for one socket. It takes the place of a task, at a fraction of the memory.
pub(super) struct Doorbell {
    socket: SocketId,
    has_rung: AtomicBool,
    mailbox: Arc<Mailbox>,
}

impl Doorbell {
    pub fn new(socket: SocketId, mailbox: Arc<Mailbox>) -> Arc<Self> {
        Arc::new(Self { socket, has_rung: AtomicBool::new(false), mailbox })
    }

    /// Call it before polling the socket, so that no later wake-up is missed.
    #[inline]
    pub fn answer(&self) {
        self.has_rung.swap(false, Ordering::AcqRel);
    }
}

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.has_rung.swap(true, Ordering::AcqRel) {
            self.mailbox.add(|mail| mail.ready.push(self.socket));
        }
    }
}

/// The mailboxes of a node's shards. Both seats of a room go to one shard, so forwarding takes no lock.
pub struct Shards {
    pub(super) mailboxes: Vec<Arc<Mailbox>>,
    hasher: RandomState,
}

impl Shards {
    pub fn new(count: NonZeroUsize) -> Self {
        Self {
            mailboxes: (0..count.get().min(MAX_SHARDS)).map(|_| Arc::default()).collect(),
            hasher: RandomState::new(),
        }
    }

    pub fn of_room(&self, room: &RoomId) -> &Mailbox {
        &self.mailboxes[self.hasher.hash_one(room) as usize % self.mailboxes.len()]
    }

    pub fn broadcast(&self, command: impl Fn() -> Command) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(command()));
    }

    /// Takes one lock for each run of segments that go to one shard.
    pub fn deliver(&self, segments: impl Iterator<Item = Segment<Bytes>>) {
        let shard_of = |segment: &Segment<Bytes>| segment.to.0 as usize % MAX_SHARDS;
        let mut segments = segments.peekable();
        while let Some(first) = segments.next() {
            let shard = shard_of(&first);
            let Some(mailbox) = self.mailboxes.get(shard) else { continue };
            mailbox.add(|mail| {
                mail.push(Command::Segment(first));
                while let Some(next) = segments.next_if(|next| shard_of(next) == shard) {
                    mail.push(Command::Segment(next));
                }
            });
        }
    }

    pub async fn vacate(&self, close: Close, spread: Duration) {
        self.await_reports(|done| Command::Vacate(close, spread, done)).await;
    }

    /// Returns once every socket that is ready now has been read.
    pub async fn roll_call(&self) {
        self.await_reports(Command::RollCall).await;
    }

    async fn await_reports(&self, command: impl Fn(oneshot::Sender<()>) -> Command) {
        let order = |mailbox: &Arc<Mailbox>| {
            let (done, report) = oneshot::channel();
            mailbox.post(command(done));
            report
        };
        for report in self.mailboxes.iter().map(order).collect::<Vec<_>>() {
            let _ = report.await;
        }
    }
}
