//! What a shard checks about once a second, so that no message has to touch a timer or a shared counter.

use super::Shard;
use super::client::Client;
use crate::config::Config;
use crate::telemetry::metrics;
use std::mem;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, MAX_MESSAGE_BYTES};
use tofu_relay_switchboard::{Path, TICK, WINDOW_BYTES};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A reader that takes nothing for this long, while data waits, is closed.
const STALL_LIMIT: Duration = Duration::from_secs(10);
/// How long a window waits for the pongs of a phone that the relay itself is not reading.
const LATE_PONG_LIMIT: Duration = Duration::from_secs(2);
/// How long a closing handshake may take. A paused reader has this long to find out why it was closed.
const CLOSING_LIMIT: Duration = Duration::from_secs(30);
/// After backpressure, a client may still have data in its own buffers for this long, though its socket reads dry.
const CATCHING_UP: Duration = Duration::from_secs(2);
/// Flow control keeps one peer's payloads well below this. Only a stream of new peers can reach it.
const BACKLOG_LIMIT_BYTES: usize = 2 * (MAX_MESSAGE_BYTES + WINDOW_BYTES);

pub(super) struct Sweeper {
    interval: Duration,
    heartbeat_timeout: Duration,
    swept_at: Instant,
    /// Memory is also counted whenever this much has come in, since a second's worth can exceed the budget.
    intake_between_counts: usize,
    pub intake: usize,
    /// Messages and bytes, by path.
    forwarded: [(u64, u64); 2],
    pub reported_bytes: usize,
    reported_rooms: usize,
}

impl Sweeper {
    pub fn new(config: &Config) -> Self {
        Self {
            interval: (config.limits.heartbeat_timeout / 10).clamp(TICK, SWEEP_INTERVAL),
            heartbeat_timeout: config.limits.heartbeat_timeout,
            swept_at: Instant::now(),
            intake_between_counts: config.limits.max_buffered_bytes / 8 / config.shards.get(),
            intake: 0,
            forwarded: Default::default(),
            reported_bytes: 0,
            reported_rooms: 0,
        }
    }

    #[inline]
    pub fn count_intake(&mut self, bytes: usize) {
        self.intake += bytes;
    }

    #[inline]
    pub fn count_forwarded(&mut self, path: Path, bytes: usize) {
        let tally = &mut self.forwarded[path as usize];
        *tally = (tally.0 + 1, tally.1 + bytes as u64);
    }

    #[inline]
    pub fn is_memory_check_due(&self) -> bool {
        self.intake > self.intake_between_counts
    }

    /// A time is noted as that of the sweep before it, so it may be one interval early.
    fn is_older(&self, time: Duration, limit: Duration, uptime: Duration) -> bool {
        uptime >= time + limit + self.interval
    }

    /// Whether the client has taken nothing for `limit`, beyond the time that its link needs for what is in flight.
    fn is_stalled(&self, client: &Client, limit: Duration, uptime: Duration) -> bool {
        client
            .stalled_since
            .is_some_and(|since| self.is_older(since, limit + client.socket.queue.transit_time(), uptime))
    }

    /// Suspends flow control while a client's pongs may be behind its own payloads. Returns whether it did so just now.
    fn review_flow_control(&self, client: &mut Client, elapsed: Duration, uptime: Duration) -> bool {
        let is_sending = client.socket.handle_elapsed(elapsed);
        let is_held_up = client.held_up_at.is_some() || !client.is_being_read();
        if !is_sending && !is_held_up {
            client.socket.queue.set_suspended(false);
            return false;
        }
        // What is let out cannot be taken back, so a phone that only sends keeps its window until it would be closed.
        let limit = if is_held_up { LATE_PONG_LIMIT } else { STALL_LIMIT };
        let suspends = client.socket.queue.is_paced() && (client.is_mac || self.is_stalled(client, limit, uptime));
        if suspends {
            client.socket.queue.set_suspended(true);
        }
        suspends
    }

    fn verdict(&self, client: &Client, uptime: Duration) -> Option<Close> {
        if let Some(fault) = client.account_fault() {
            Some(fault)
        } else if self.is_stalled(client, STALL_LIMIT, uptime) || client.socket.backlog() > BACKLOG_LIMIT_BYTES {
            Some(Close::SlowReader)
        } else {
            self.is_older(client.heard_at, self.heartbeat_timeout, uptime).then_some(Close::HeartbeatTimeout)
        }
    }
}

impl Shard {
    pub(super) fn sweep_if_due(&mut self) {
        let elapsed = self.driver.now - self.sweeper.swept_at;
        if elapsed + TICK / 2 < self.sweeper.interval {
            return;
        }
        self.sweeper.swept_at = self.driver.now;
        // Time in which this process was frozen is not the clients' fault.
        let elapsed = elapsed.min(2 * self.sweeper.interval);
        self.driver.uptime += elapsed;
        self.review_sockets(elapsed);
        self.check_memory();

        self.driver.pool.clear();
        self.board.shrink();
        if self.driver.clients.len() < self.driver.clients.capacity() / 8 {
            self.driver.clients.shrink_to_fit();
        }
        for (path, (messages, bytes)) in
            [Path::Local, Path::Remote].into_iter().zip(mem::take(&mut self.sweeper.forwarded))
        {
            metrics().forwarded(path.as_str(), messages, bytes);
        }
        metrics().tasks.set(tokio::runtime::Handle::current().metrics().num_alive_tasks() as u64);
        self.driver.node.cluster.set_rereading(self.index, self.board.is_catching_up());
        let rooms = self.board.room_count();
        metrics().rooms.add(rooms as i64 - mem::replace(&mut self.sweeper.reported_rooms, rooms) as i64);
    }

    fn review_sockets(&mut self, elapsed: Duration) {
        let uptime = self.driver.uptime;
        let (mut to_flush, mut to_close, mut to_remove) = (Vec::new(), Vec::new(), Vec::new());
        for (&socket, client) in &mut self.driver.clients {
            if !client.socket.is_open() {
                to_remove.extend((uptime > client.heard_at + CLOSING_LIMIT).then_some(socket));
                continue;
            }
            if !client.is_being_read() {
                (client.heard_at, client.received_at) = (uptime, uptime);
                client.held_up_at = client.held_up_at.and(Some(uptime));
            }
            client.held_up_at.take_if(|at| uptime > *at + CATCHING_UP);
            if self.sweeper.review_flow_control(client, elapsed, uptime) {
                // The next sweep sees whether it has taken any of what that lets out.
                to_flush.push(socket);
            } else {
                to_close.extend(self.sweeper.verdict(client, uptime).map(|close| (socket, close)));
            }
        }
        to_flush.into_iter().for_each(|socket| self.driver.queue(socket, |_, _| {}));
        to_close.into_iter().for_each(|(socket, close)| self.close(socket, close));
        to_remove.into_iter().for_each(|socket| self.driver.remove(socket));
    }
}
