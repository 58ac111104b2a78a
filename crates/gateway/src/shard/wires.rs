//! The switchboard's [`Outside`], made of real sockets, the store and pub/sub.

use super::client::Client;
use super::mailbox::Mailbox;
use super::{Command, store_calls};
use crate::node::Node;
use crate::socket::BufferPool;
use crate::switchboard::envelope::{self, Segment};
use crate::switchboard::{Note, Outside, StoreCall, WINDOW_BYTES};
use crate::telemetry::metrics;
use fastwebsockets::OpCode;
use foldhash::HashMap;
use std::mem;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, RoomId};
use tofu_relay_store::rooms::HangUp;
use tofu_relay_store::{AccountId, NodeId, SocketId};

/// An envelope that has reached this size is published without waiting for the end of the round.
const FULL_ENVELOPE_BYTES: usize = 128 << 10;

pub(super) struct Wires {
    pub node: Arc<Node>,
    pub mailbox: Arc<Mailbox>,
    pub clients: HashMap<SocketId, Box<Client>>,
    pub pool: BufferPool,
    pub unflushed: Vec<SocketId>,
    /// Macs that have sat down in this round.
    pub just_seated: Vec<SocketId>,
    /// Read once for each round.
    pub now: Instant,
    /// Advanced by each sweep.
    pub uptime: Duration,
    envelopes: Vec<(NodeId, Vec<u8>)>,
}

impl Wires {
    pub fn new(node: Arc<Node>, mailbox: Arc<Mailbox>) -> Self {
        let (clients, pool, unflushed, just_seated, uptime, envelopes) = Default::default();
        Self { node, mailbox, clients, pool, unflushed, just_seated, now: Instant::now(), uptime, envelopes }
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
        let is_flushed = client.socket.poll_flush(&mut Context::from_waker(&client.waker), &mut self.pool).is_ready();
        let has_shrunk = client.socket.backlog() < before;
        let was_backed_up = client.stalled_since.is_some() || before >= WINDOW_BYTES / 2;
        client.stalled_since =
            (!is_flushed).then(|| client.stalled_since.filter(|_| !has_shrunk).unwrap_or(self.uptime));
        if client.socket.is_finished() {
            self.remove(socket);
        } else if !was_being_read && client.is_being_read() {
            client.waker.wake_by_ref();
        }
        has_shrunk && was_backed_up
    }

    /// Hangs up.
    pub fn remove(&mut self, socket: SocketId) {
        if let Some(client) = self.clients.remove(&socket) {
            metrics().sockets(-1);
            if client.held_up_at.is_some() {
                self.node.fleet.held_up.lock().remove(&socket);
            }
        }
    }

    fn spawn_call(&self, call: StoreCall, hang_up: Option<HangUp>) {
        let (node, mailbox) = (self.node.clone(), self.mailbox.clone());
        tokio::spawn(async move {
            let answer = store_calls::make(&node, &call, hang_up.as_ref()).await;
            mailbox.post(Command::Answer(call.room, answer));
        });
    }

    pub fn publish_all(&mut self) {
        for (to, envelope) in self.envelopes.drain(..) {
            self.node.store.engine().publish(&to.inbox(), envelope);
        }
    }
}

impl Outside for Wires {
    #[inline]
    fn now(&self) -> Instant {
        self.now
    }

    fn tell(&mut self, to: SocketId, text: &[u8]) {
        self.queue(to, |client, pool| client.socket.reply(OpCode::Text, text, pool));
    }

    #[inline]
    fn forward(&mut self, to: SocketId, text: &[u8]) {
        self.queue(to, |client, pool| client.socket.send(OpCode::Text, text, pool));
    }

    #[inline]
    fn deliver(&mut self, to: SocketId, frames: &[u8]) {
        self.queue(to, |client, pool| client.socket.send_frames(frames, pool));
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
                client.wind_down(uptime);
            }
        });
    }

    fn is_listening(&self, to: SocketId) -> bool {
        self.clients.get(&to).is_some_and(|client| client.socket.is_listening())
    }

    fn set_rotating(&mut self, socket: SocketId, is_rotating: bool) {
        let mut rotating = self.node.fleet.rotating.lock();
        if is_rotating {
            rotating.insert(socket);
        } else {
            rotating.remove(&socket);
        }
    }

    fn resume(&mut self, socket: SocketId) {
        if let Some(client) = self.clients.get_mut(&socket) {
            client.is_paused = false;
            client.waker.wake_by_ref();
        }
    }

    fn call(&mut self, call: StoreCall) {
        self.spawn_call(call, None);
    }

    fn call_with_hang_up(&mut self, call: StoreCall, hang_up: HangUp) {
        self.spawn_call(call, Some(hang_up));
    }

    fn look_into_secret(&mut self, applicant: SocketId, mac: Option<(NodeId, SocketId)>) {
        let (node, mailbox) = (self.node.clone(), self.mailbox.clone());
        tokio::spawn(async move {
            let is_sure = node.is_sure_of_secret(mac).await;
            mailbox.post(Command::DoubtResolved { applicant, is_sure });
        });
    }

    fn publish(&mut self, to: NodeId, segment: Segment<&[u8]>) {
        let at = self.envelopes.iter().position(|(node, _)| *node == to).unwrap_or_else(|| {
            self.envelopes.push((to, Vec::new()));
            self.envelopes.len() - 1
        });
        envelope::append(&mut self.envelopes[at].1, segment);
        if self.envelopes[at].1.len() >= FULL_ENVELOPE_BYTES {
            self.node.store.engine().publish(&to.inbox(), self.envelopes.swap_remove(at).1);
        }
    }

    fn note(&mut self, room: &RoomId, socket: SocketId, account: Option<AccountId>, note: Note<'_>) {
        self.record(room, socket, account, note);
    }

    /// The store counts across nodes. A refusal that never reached the room has only this node's count.
    fn note_refused_register(
        &mut self,
        room: &RoomId,
        socket: SocketId,
        account: Option<AccountId>,
        reason: &'static str,
    ) -> u32 {
        let on_this_node = self.record_refusal(room, socket, account, reason);
        self.clients.get_mut(&socket).and_then(|client| client.times_refused.take()).unwrap_or(on_this_node)
    }
}
