//! One task that serves all sockets of its share of the rooms. It does the I/O for a switchboard, in rounds: take the
//! mail, read each ready socket once, write each socket once, publish once to each node.

mod client;
mod mailbox;
mod notes;
mod reading;
mod registration;
mod store_calls;
mod sweep;
mod vacating;
mod wires;

pub use client::Arrival;
pub use mailbox::{Command, Shards};

use crate::node::Node;
use crate::socket::READ_BUFFER_BYTES;
use crate::switchboard::{Switchboard, TICK, Visitor};
use crate::telemetry::{continue_trace, metrics};
use crate::{AuthMode, Tiers};
use client::Client;
use mailbox::{Doorbell, MAX_SHARDS, Mail, Mailbox};
use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};
use sweep::Sweeper;
use tofu_relay_protocol::Close;
use tofu_relay_store::SocketId;
use tofu_relay_store::notice::RoomNotice;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use vacating::Vacating;
use wires::Wires;

/// A long round gives way this often. Tokio may poll no timer or socket meanwhile, so the lease could run out.
const LONGEST_TURN: Duration = Duration::from_millis(10);

struct Shard {
    board: Switchboard,
    wires: Wires,
    sweeper: Sweeper,
    vacating: Option<Vacating>,
    roll_calls: Vec<oneshot::Sender<()>>,
    next_socket: SocketId,
}

pub fn spawn_all(node: &Arc<Node>, tasks: &mut JoinSet<()>) {
    for (index, mailbox) in node.shards.mailboxes.iter().enumerate() {
        let shard = Shard {
            board: Switchboard::new(node.fleet.id, node.shards.mailboxes.len()),
            wires: Wires::new(node.clone(), mailbox.clone()),
            sweeper: Sweeper::new(&node.config),
            vacating: None,
            roll_calls: Vec::new(),
            next_socket: SocketId(index as u64),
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
        let mut buffer = vec![0; READ_BUFFER_BYTES];
        loop {
            poll_fn(|cx| mailbox.poll_take(cx, &mut mail)).await;
            self.wires.now = Instant::now();
            if mem::take(&mut mail.overflowed) {
                mail.commands.push(Command::CatchUp);
            }
            for command in mail.commands.drain(..) {
                self.obey(command);
            }
            // Before `peer_joined` is written, so that a close which is here already is not taken for the answer to it.
            for socket in mem::take(&mut self.wires.just_seated) {
                self.serve(socket, &mut buffer);
            }
            self.flush();
            let mut turn_began = self.wires.now;
            for socket in mail.ready.drain(..) {
                if turn_began.elapsed() > LONGEST_TURN {
                    tokio::task::yield_now().await;
                    turn_began = Instant::now();
                }
                self.serve(socket, &mut buffer);
                // At once, while the bytes are still in the cache.
                self.flush();
                if self.sweeper.is_memory_check_due() {
                    self.check_memory();
                }
            }
            self.board.transmit(&mut self.wires);
            self.wires.publish_all();
            for done in self.roll_calls.drain(..) {
                let _ = done.send(());
            }
            if !mailbox.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    fn obey(&mut self, command: Command) {
        let Self { board, wires, .. } = self;
        match command {
            Command::Arrival(arrival) => self.welcome(*arrival),
            Command::Answer(room, answer) => board.answer(&room, answer, wires),
            Command::TimesRefused(socket, times) => {
                if let Some(client) = wires.clients.get_mut(&socket) {
                    client.times_refused = Some(times);
                }
            }
            Command::DoubtResolved { applicant, is_sure } => board.resolve_doubt(applicant, is_sure, wires),
            Command::Notice(notice) => {
                let RoomNotice { id, trace, state } = *notice;
                let span = tracing::info_span!("notice", room = %id);
                if let Some(trace) = trace {
                    continue_trace(&span, &trace);
                }
                span.in_scope(|| board.notice(id, state, wires));
            }
            Command::Segment(segment) => {
                self.sweeper.count_intake(segment.data.len());
                board.segment(segment.as_slice(), wires);
            }
            Command::Roster(roster) => board.set_roster(roster, wires),
            Command::Tick => {
                board.tick(wires);
                self.sweep_if_due();
                self.go_on_vacating();
            }
            Command::Review => self.review_sockets(),
            Command::CatchUp => board.catch_up(wires),
            Command::BreakLinks => board.break_links(wires),
            Command::RollCall(done) => self.roll_calls.push(done),
            Command::Vacate(close, spread, done) => self.begin_vacating(close, spread, done),
        }
    }

    fn welcome(&mut self, arrival: Arrival) {
        let socket = self.next_socket;
        self.next_socket.0 += MAX_SHARDS as u64;
        let tab = arrival.pass.as_ref().map(|pass| &pass.tab);
        let config = &self.wires.node.config;
        let visitor = Visitor {
            socket,
            role: arrival.role,
            account: tab.map(|tab| tab.id),
            may_register: tab.is_some() || config.auth == AuthMode::Open,
            max_sessions: tab.map_or_else(|| config.tiers.get(Tiers::DEFAULT), |tab| tab.tier()).sessions,
        };
        self.board.admit(arrival.room.clone(), visitor);
        let client = Client::new(arrival, Doorbell::new(socket, self.wires.mailbox.clone()), self.wires.uptime);
        client.waker.wake_by_ref();
        let is_over_quota = client.credits_left() == 0;
        self.wires.clients.insert(socket, Box::new(client));
        metrics().sockets(1);

        if let Some(vacating) = &self.vacating {
            self.close(socket, vacating.close);
        } else if is_over_quota {
            self.close(socket, Close::QuotaExceeded);
        }
    }

    /// Writes to every socket that has been given something.
    fn flush(&mut self) {
        while let Some(socket) = self.wires.unflushed.pop() {
            if self.wires.flush(socket) {
                self.board.drained(socket, &mut self.wires);
            }
        }
    }
}
