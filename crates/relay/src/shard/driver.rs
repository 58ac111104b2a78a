//! The I/O driver: the switchboard's [`Outside`], made of real sockets, the store and pub/sub.

use super::client::Client;
use super::decision::Asker;
use super::store_calls;
use crate::accounts::AuthenticatedKey;
use crate::capacity::Party;
use crate::mailbox::{Command, Mailbox};
use crate::node::Node;
use crate::socket::BufferPool;
use crate::telemetry::metrics;
use fastwebsockets::OpCode;
use foldhash::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, RoomId};
use tofu_relay_store::{AccountId, Address, NodeId, SocketId, Timestamp};
use tofu_relay_switchboard::envelope::{self, Segment};
use tofu_relay_switchboard::message::{self, Message};
use tofu_relay_switchboard::{Note, Outside, StoreCall, WINDOW_BYTES};

/// A batch that has reached this size is published without waiting for the end of the round.
const FULL_BATCH_BYTES: usize = 128 << 10;

pub(super) struct Driver {
    pub node: Arc<Node>,
    pub mailbox: Arc<Mailbox>,
    pub clients: HashMap<SocketId, Box<Client>>,
    pub pool: BufferPool,
    pub unflushed: Vec<SocketId>,
    /// Macs that have sat down in this round.
    pub just_seated: Vec<SocketId>,
    /// Sockets whose first burst waits for a pong or for its time to be up. Each tick flushes them.
    pub awaiting_first_pong: HashSet<SocketId>,
    /// Read once for each round.
    pub now: Instant,
    /// Advanced by each sweep.
    pub uptime: Duration,
    messages: Batches,
    segments: Batches,
}

/// What this round has for each node, so that it takes one publish.
#[derive(Default)]
struct Batches(Vec<(NodeId, Vec<u8>)>);

impl Batches {
    /// Returns the batch if it is full.
    #[inline]
    fn append(&mut self, to: NodeId, append: impl FnOnce(&mut Vec<u8>)) -> Option<Vec<u8>> {
        let at = self.0.iter().position(|(node, _)| *node == to).unwrap_or_else(|| {
            self.0.push((to, Vec::new()));
            self.0.len() - 1
        });
        append(&mut self.0[at].1);
        (self.0[at].1.len() >= FULL_BATCH_BYTES).then(|| self.0.swap_remove(at).1)
    }
}

impl Driver {
    pub fn new(node: Arc<Node>, mailbox: Arc<Mailbox>) -> Self {
        let (clients, pool, unflushed, just_seated, awaiting_first_pong, uptime, messages, segments) =
            Default::default();
        let now = Instant::now();
        Self {
            node,
            mailbox,
            clients,
            pool,
            unflushed,
            just_seated,
            awaiting_first_pong,
            now,
            uptime,
            messages,
            segments,
        }
    }

    /// Lets `write` queue something for the socket, which is flushed before the round ends.
    #[inline]
    pub fn queue(&mut self, to: SocketId, write: impl FnOnce(&mut Client, &mut BufferPool)) {
        if let Some(client) = self.clients.get_mut(&to) {
            write(client, &mut self.pool);
            if !mem::replace(&mut client.is_unflushed, true) {
                self.unflushed.push(to);
            }
        }
    }

    /// Returns whether a backlog shrank that may have been holding its sender up.
    #[inline]
    pub fn flush(&mut self, socket: SocketId) -> bool {
        let Some(client) = self.clients.get_mut(&socket) else { return false };
        client.is_unflushed = false;
        let (before, was_being_read) = (client.socket.backlog(), client.is_being_read());
        let has_confirmed = client.socket.queue.release(self.now, &mut self.pool);
        let _ = client.socket.poll_flush(&mut Context::from_waker(&client.waker), &mut self.pool);
        let after = client.socket.backlog();
        let was_backed_up = client.stalled_since.is_some() || before >= WINDOW_BYTES / 2;
        // A write may only have reached a proxy's buffer.
        let has_progressed = if client.socket.queue.is_paced() { has_confirmed } else { after < before };
        client.stalled_since =
            (after > 0).then(|| client.stalled_since.filter(|_| !has_progressed).unwrap_or(self.uptime));
        if client.socket.queue.awaits_first_pong() {
            self.awaiting_first_pong.insert(socket);
        }
        if client.socket.is_finished() {
            self.remove(socket);
        } else if !was_being_read && client.is_being_read() {
            client.waker.wake_by_ref();
        }
        after < before && was_backed_up
    }

    /// Hangs up.
    pub fn remove(&mut self, socket: SocketId) {
        if self.clients.remove(&socket).is_some() {
            metrics().sockets.add(-1);
        }
    }

    /// Notices go first, so that a node knows of a pair before its payloads come.
    pub fn publish_all(&mut self) {
        for (to, batch) in self.messages.0.drain(..).chain(self.segments.0.drain(..)) {
            self.node.store.engine().publish(&to.inbox(), batch);
        }
    }
}

impl Outside for Driver {
    #[inline]
    fn now(&self) -> Instant {
        self.now
    }

    fn tell(&mut self, to: SocketId, text: &[u8]) {
        self.queue(to, |client, pool| client.socket.reply(OpCode::Text, text, pool));
    }

    fn tell_ahead(&mut self, to: SocketId, text: &[u8]) {
        self.queue(to, |client, pool| client.socket.reply_ahead(OpCode::Text, text, pool));
    }

    fn holds_back(&self, from: SocketId) -> bool {
        self.clients.get(&from).is_some_and(|client| client.socket.queue.holds_back())
    }

    #[inline]
    fn forward(&mut self, to: SocketId, text: &[u8]) {
        let now = self.now;
        self.queue(to, |client, pool| client.socket.forward(text, now, pool));
    }

    #[inline]
    fn deliver(&mut self, to: SocketId, frames: &[u8]) {
        let now = self.now;
        self.queue(to, |client, pool| client.socket.forward_frames(frames, now, pool));
    }

    fn ping(&mut self, to: SocketId, tag: u64) {
        self.queue(to, |client, pool| client.socket.ping(tag, pool));
    }

    fn silence(&self, of: SocketId) -> Duration {
        self.clients.get(&of).map_or(Duration::ZERO, |client| self.uptime - client.received_at)
    }

    #[inline]
    fn backlog(&self, of: SocketId) -> usize {
        self.clients.get(&of).filter(|client| client.socket.is_open()).map_or(0, |client| client.socket.backlog())
    }

    fn close(&mut self, socket: SocketId, close: Close) {
        let uptime = self.uptime;
        self.queue(socket, |client, pool| {
            if client.socket.is_open() {
                let (room, code, reason) = (&client.room, close.code(), close.reason());
                let _span = tracing::info_span!("close", code, reason).entered();
                tracing::debug!(%room, code, reason, "closing a socket");
                metrics().closed(code);
                if client.permit.is_seated() {
                    // A rotation may cross this close.
                    client.socket.close_but_listen(close, pool);
                } else {
                    client.socket.close(close, pool);
                }
                client.begin_closing(uptime);
            }
        });
    }

    fn is_listening(&self, to: SocketId) -> bool {
        self.clients.get(&to).is_some_and(|client| client.socket.is_listening())
    }

    fn is_read_dry(&self, socket: SocketId) -> bool {
        let client = self.clients.get(&socket).filter(|client| client.socket.is_listening());
        client.is_none_or(|client| client.is_dry && client.is_being_read() && client.held_up_at.is_none())
    }

    fn to_roster_time(&self, room: &RoomId, time: Timestamp) -> Timestamp {
        self.node.cluster.to_lease_time(room, time)
    }

    fn resume(&mut self, socket: SocketId) {
        if let Some(client) = self.clients.get_mut(&socket) {
            client.is_paused = false;
            client.waker.wake_by_ref();
        }
    }

    fn call(&mut self, call: StoreCall) {
        let (node, mailbox) = (self.node.clone(), self.mailbox.clone());
        let client = call.asker.and_then(|(socket, _)| self.clients.get_mut(&socket));
        let account = call.asker.and_then(|(_, account)| account);
        let party = client.as_ref().map(|client| client.permit.party()).or(account.map(Party::Account));
        let asker = Asker {
            party: party.unwrap_or(Party::Node),
            address: client.as_ref().map(|client| Address(client.address)),
            key_id: client.as_ref().and_then(|client| client.key.as_ref()).map(AuthenticatedKey::family),
            has_place: client.and_then(|client| client.key.as_mut()).is_some_and(AuthenticatedKey::has_place),
        };
        tokio::spawn(async move {
            let answer = store_calls::make(&node, asker, &call).await;
            mailbox.post(Command::Answer(call.room, answer));
        });
    }

    fn check_store(&mut self, applicant: SocketId) {
        let (node, mailbox) = (self.node.clone(), self.mailbox.clone());
        tokio::spawn(async move {
            mailbox.post(Command::SecretChecked(applicant, node.cluster.has_steady_store().await));
        });
    }

    fn publish(&mut self, to: NodeId, segment: Segment<&[u8]>) {
        if let Some(full) = self.segments.append(to, |batch| envelope::append(batch, segment)) {
            self.node.store.engine().publish(&to.inbox(), full);
        }
    }

    fn send(&mut self, to: NodeId, message: &Message) {
        if to == self.node.cluster.id {
            self.node.shards.route(message.clone());
        } else if let Some(full) = self.messages.append(to, |batch| message::append(batch, message)) {
            self.node.store.engine().publish(&to.inbox(), full);
        }
    }

    fn note(&mut self, room: &RoomId, socket: SocketId, account: Option<AccountId>, note: Note) {
        self.record(room, socket, account, note);
    }
}
