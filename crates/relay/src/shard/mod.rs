//! One task that serves all sockets of its share of the rooms. It does the I/O for a switchboard, in rounds: take the
//! mail, read ready sockets once each, write each socket once, publish once to each node.

mod client;
mod decision;
mod drain;
mod driver;
mod eviction;
mod notes;
mod peers;
mod reading;
mod ready;
mod registration;
mod store_calls;
mod sweep;
mod waker;

use crate::accounts::Tiers;
use crate::mailbox::{Arrival, Command, Mail, Mailbox};
use crate::node::Node;
use crate::socket::READ_BUFFER_BYTES;
use crate::telemetry::metrics;
use client::Client;
use drain::Drain;
use driver::Driver;
use ready::Deferred;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;
use sweep::Sweeper;
use tofu_relay_switchboard::message::{Body, Message};
use tofu_relay_switchboard::{Switchboard, TICK, Visitor};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use waker::SocketWaker;

/// Large buffers begin on a page. AMD's Zen 3 copies ten times slower to an address that is a few bytes further into
/// its page than the source, as a message's place in a write buffer would often be.
const READ_BUFFER_OFFSET: usize = 2304;

struct Shard {
    board: Switchboard,
    driver: Driver,
    sweeper: Sweeper,
    deferred: Deferred,
    drain: Option<Drain>,
    /// Who waits for which notice to be acknowledged.
    broadcasts: VecDeque<(u64, oneshot::Sender<()>)>,
    index: usize,
}

pub fn spawn_all(node: &Arc<Node>, tasks: &mut JoinSet<()>) {
    for (index, mailbox) in node.shards.mailboxes.iter().enumerate() {
        let shard = Shard {
            board: Switchboard::new(node.cluster.id, index, node.shards.mailboxes.len()),
            driver: Driver::new(node.clone(), mailbox.clone()),
            sweeper: Sweeper::new(&node.config),
            deferred: Deferred::default(),
            drain: None,
            broadcasts: VecDeque::new(),
            index,
        };
        // It yields by itself. Tokio's own budget would cut a round short after 128 sockets.
        tasks.spawn(tokio::task::unconstrained(shard.run(mailbox.clone())));
    }
    let node = node.clone();
    tasks.spawn(async move {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            node.shards.broadcast(|| Command::Tick);
        }
    });
}

impl Shard {
    async fn run(mut self, mailbox: Arc<Mailbox>) {
        let mut mail = Mail::default();
        let buffer = &mut vec![0; READ_BUFFER_OFFSET + READ_BUFFER_BYTES][READ_BUFFER_OFFSET..];
        loop {
            let without_mail = if self.deferred.is_empty() { Poll::Pending } else { Poll::Ready(()) };
            poll_fn(|cx| if mailbox.poll_take(cx, &mut mail).is_ready() { Poll::Ready(()) } else { without_mail })
                .await;
            self.driver.now = Instant::now();
            if mem::take(&mut mail.overflowed) {
                mail.commands.push(Command::ProbeLinks);
            }
            for command in mail.commands.extract_if(.., |command| !command.follows_reading()) {
                self.handle(command);
            }
            // Before `peer_joined` is written, so that a close which is here already is not taken for the answer to it.
            for socket in mem::take(&mut self.driver.just_seated) {
                self.serve(socket, buffer);
            }
            self.flush();
            self.read_ready(&mut mail.ready, buffer);
            for command in mail.commands.drain(..) {
                // The round may not have reached it.
                if let Command::Evict(socket)
                | Command::Message(Message { body: Body::Barrier { mac: socket, .. }, .. }) = command
                {
                    self.read_and_forward(socket, buffer);
                }
                self.handle(command);
            }
            self.board.transmit(&mut self.driver);
            self.driver.publish_all();
            self.report_acks();
            if !mailbox.is_empty() || !self.deferred.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn handle(&mut self, command: Command) {
        let Self { board, driver, .. } = self;
        match command {
            Command::Arrival(arrival) => self.admit(*arrival),
            Command::Answer(room, answer) => board.answer(&room, answer, driver),
            Command::SecretChecked(socket, is_sure) => board.finish_rotation_check(socket, is_sure, driver),
            Command::Announce(nodes, change) => board.announce(&nodes, &change, driver),
            Command::Broadcast(nodes, change, done) => {
                self.broadcasts.push_back((board.broadcast(nodes, &change, driver), done))
            }
            Command::Message(message) => self.receive_message(message),
            Command::Segment(segment) => {
                self.sweeper.count_intake(segment.data.len());
                board.segment(segment.as_slice(), driver);
            }
            Command::Roster(roster) => board.set_roster(roster, driver),
            Command::Tick => {
                board.tick(driver);
                mem::take(&mut driver.awaiting_first_pong)
                    .into_iter()
                    .for_each(|socket| driver.queue(socket, |_, _| {}));
                self.sweep_if_due();
                self.continue_draining();
            }
            Command::Review(socket) => self.review(socket),
            Command::Evict(socket) => self.evict(socket),
            Command::CheckMemory => self.check_memory(),
            Command::Reread(room) => board.reread(&room, driver),
            Command::CatchUp { since, with_unrotated } => board.catch_up(since, with_unrotated, driver),
            Command::ProbeLinks => board.probe_links(driver),
            Command::BreakLinks => board.break_links(driver),
            Command::Drain(close, spread, done) => self.begin_draining(close, spread, done),
            Command::ListUnstoredRotations(reply) => _ = reply.send(board.unstored_rotations()),
        }
    }

    fn admit(&mut self, arrival: Arrival) {
        let socket = arrival.permit.socket();
        let meter = arrival.key.as_ref().map(|key| &key.meter);
        let config = &self.driver.node.config;
        let visitor = Visitor {
            socket,
            role: arrival.role,
            account: meter.map(|meter| meter.id),
            max_sessions: meter.map_or_else(|| config.tiers.get(Tiers::DEFAULT), |meter| meter.tier()).sessions,
        };
        self.board.admit(arrival.room.clone(), visitor);
        let client = Client::new(arrival, SocketWaker::new(socket, self.driver.mailbox.clone()), self.driver.uptime);
        client.waker.wake_by_ref();
        let is_evicted = client.permit.is_evicted();
        self.driver.clients.insert(socket, Box::new(client));
        metrics().sockets.add(1);

        if let Some(drain) = &self.drain {
            self.close(socket, drain.close);
        }
        // Either command may have come before this shard knew the socket.
        if is_evicted { self.evict(socket) } else { self.review(socket) }
    }

    /// Writes to every socket that has been given something.
    fn flush(&mut self) {
        while let Some(socket) = self.driver.unflushed.pop() {
            if self.driver.flush(socket) {
                self.board.drained(socket, &mut self.driver);
            }
        }
    }
}
