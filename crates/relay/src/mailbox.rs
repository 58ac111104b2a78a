//! How the rest of the node reaches a shard, and how a shard learns which sockets are ready.

use crate::accounts::AuthenticatedKey;
use crate::capacity::{SHARD_IDS, SocketPermit};
use crate::socket::WebSocket;
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use tofu_relay_protocol::{Close, Role, RoomId};
use tofu_relay_store::{NodeId, SocketId, Timestamp};
use tofu_relay_switchboard::envelope::Segment;
use tofu_relay_switchboard::message::{Body, Change, Message};
use tofu_relay_switchboard::{Answer, Roster};
use tokio::sync::oneshot;

/// Beyond this many waiting commands, messages and segments are dropped, as pub/sub itself may do. Every other kind is
/// bounded by the node's budget of sockets, or paced by a timer.
const MAX_WAITING_COMMANDS: usize = 1 << 17;

/// A socket that has just been upgraded.
pub struct Arrival {
    pub socket: WebSocket,
    pub room: RoomId,
    pub role: Option<Role>,
    pub address: IpAddr,
    /// `None` for a guest.
    pub key: Option<AuthenticatedKey>,
    pub permit: SocketPermit,
}

pub enum Command {
    Arrival(Box<Arrival>),
    Answer(RoomId, Answer),
    /// Whether the store is sure to have the secret that this socket's request is judged by.
    SecretChecked(SocketId, bool),
    Announce(Vec<NodeId>, Change),
    /// Tell these nodes and those of the roster, and report when all have acknowledged it.
    Broadcast(Vec<NodeId>, Change, oneshot::Sender<()>),
    Message(Message),
    Segment(Segment<Bytes>),
    Roster(Roster),
    Tick,
    /// This socket's key or quota may have ended.
    Review(SocketId),
    /// This socket gives way to another party's.
    Evict(SocketId),
    /// The node is over its budget of bytes, and by this shard's last count a socket here must go.
    CheckMemory,
    /// The change log has named this room.
    Reread(RoomId),
    /// As `Switchboard::catch_up` takes them.
    CatchUp {
        since: Timestamp,
        with_unrotated: bool,
    },
    ProbeLinks,
    BreakLinks,
    Drain(Close, Duration, oneshot::Sender<()>),
    ListUnstoredRotations(oneshot::Sender<Vec<RoomId>>),
}

impl Command {
    /// Whether it must not miss a rotation that has arrived, and so waits until this round has read the sockets.
    pub fn follows_reading(&self) -> bool {
        matches!(self, Self::Evict(_) | Self::Message(Message { body: Body::Barrier { .. }, .. }))
    }
}

#[derive(Default)]
pub struct Mailbox(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    mail: Mail,
    sleeper: Option<Waker>,
}

#[derive(Default)]
pub struct Mail {
    pub commands: Vec<Command>,
    pub ready: Vec<SocketId>,
    pub overflowed: bool,
}

impl Mail {
    fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.ready.is_empty()
    }

    fn push(&mut self, command: Command) {
        if self.commands.len() >= MAX_WAITING_COMMANDS && matches!(command, Command::Message(_) | Command::Segment(_)) {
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
    pub fn add(&self, change: impl FnOnce(&mut Mail)) {
        let mut contents = self.0.lock();
        change(&mut contents.mail);
        let sleeper = contents.sleeper.take();
        drop(contents);
        if let Some(sleeper) = sleeper {
            sleeper.wake();
        }
    }

    /// Swaps the mail for `empty`, so that neither side allocates.
    pub fn poll_take(&self, cx: &mut Context<'_>, empty: &mut Mail) -> Poll<()> {
        let mut contents = self.0.lock();
        if contents.mail.is_empty() {
            contents.sleeper = Some(cx.waker().clone());
            return Poll::Pending;
        }
        mem::swap(&mut contents.mail, empty);
        Poll::Ready(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().mail.is_empty()
    }
}

/// The mailboxes of a node's shards. Both seats of a room go to one shard, so forwarding takes no lock.
pub struct Shards {
    pub mailboxes: Vec<Arc<Mailbox>>,
    hasher: RandomState,
}

impl Shards {
    pub fn new(count: NonZeroUsize) -> Self {
        Self {
            mailboxes: (0..count.get().min(SHARD_IDS)).map(|_| Arc::default()).collect(),
            hasher: RandomState::new(),
        }
    }

    pub fn of_room(&self, room: &RoomId) -> &Mailbox {
        &self.mailboxes[self.index_of(room)]
    }

    pub fn index_of(&self, room: &RoomId) -> usize {
        self.hasher.hash_one(room) as usize % self.mailboxes.len()
    }

    /// For a socket of this node.
    pub fn of_socket(&self, socket: SocketId) -> &Mailbox {
        &self.mailboxes[shard_of(socket)]
    }

    /// The shard that sends and takes the notices which are about no room.
    pub fn first(&self) -> &Mailbox {
        &self.mailboxes[0]
    }

    pub fn broadcast(&self, command: impl Fn() -> Command) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(command()));
    }

    /// Takes one lock for each run of segments that go to one shard.
    pub fn deliver(&self, segments: impl Iterator<Item = Segment<Bytes>>) {
        let mut segments = segments.peekable();
        while let Some(first) = segments.next() {
            let shard = shard_of(first.to);
            let Some(mailbox) = self.mailboxes.get(shard) else { continue };
            mailbox.add(|mail| {
                mail.push(Command::Segment(first));
                while let Some(next) = segments.next_if(|next| shard_of(next.to) == shard) {
                    mail.push(Command::Segment(next));
                }
            });
        }
    }

    pub fn route(&self, message: Message) {
        let shard = match &message.body {
            Body::Notice(_, Change::Room { id, .. }) => return self.of_room(id).post(Command::Message(message)),
            Body::Notice(..) => 0,
            Body::Ack(id) => id.shard,
            Body::Barrier { mac, .. } => shard_of(*mac),
            Body::BarrierAck(id) => shard_of(id.socket),
        };
        if let Some(mailbox) = self.mailboxes.get(shard) {
            mailbox.post(Command::Message(message));
        }
    }

    /// Closes all sockets, spread over a time, and returns when their seats are empty.
    pub async fn drain(&self, close: Close, spread: Duration) {
        self.ask_all(|done| Command::Drain(close, spread, done)).await;
    }

    pub async fn unstored_rotations(&self) -> Vec<RoomId> {
        self.ask_all(Command::ListUnstoredRotations).await.concat()
    }

    async fn ask_all<T>(&self, command: impl Fn(oneshot::Sender<T>) -> Command) -> Vec<T> {
        let ask = |mailbox: &Arc<Mailbox>| {
            let (reply, answer) = oneshot::channel();
            mailbox.post(command(reply));
            answer
        };
        join_all(self.mailboxes.iter().map(ask)).await.into_iter().flatten().collect()
    }
}

pub fn shard_of(socket: SocketId) -> usize {
    socket.0 as usize % SHARD_IDS
}
