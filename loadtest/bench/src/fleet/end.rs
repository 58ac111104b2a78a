//! A Mac or a phone of the fleet. It reconnects as the real ones do, and checks the numbers of the payloads that it gets.

use super::generator::Generator;
use crate::client::{CloseCode, Closed};
use crate::rooms::{Refused, Role, Seat, Target};
use crate::storm::{ANSWER_LIMIT, FIRST_DELAY, LONGEST_DELAY};
use anyhow::{Context, Result};
use serde_json::Value;
use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, interval_at, sleep, sleep_until, timeout_at};

/// A real phone's comes ten times as often, which two cores cannot carry for this many.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(30);
/// In one room of so many, each end sends a payload at this interval. Half of those rooms have their ends routed apart.
const TYPING_SHARE: usize = 50;
const TYPING_INTERVAL: Duration = Duration::from_millis(500);

/// Where one socket stands.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// Its number, which it gives as its nonce. Zero while there is no socket.
    pub socket: u64,
    pub peer: Option<u64>,
    /// Since it was introduced to that peer.
    pub sent: u64,
    pub received: u64,
}

struct End<'a> {
    generator: &'a Generator,
    room: usize,
    role: Role,
    progress: &'a Cell<Progress>,
    seated: &'a Notify,
}

/// `room` counts from the generator's first.
pub async fn stay_connected(generator: Rc<Generator>, room: usize, role: Role, seated: Rc<Notify>) {
    let progress = &generator.progress[room][usize::from(role == Role::Phone)];
    let (end, mut delay) = (End { generator: &generator, room, role, progress, seated: &seated }, FIRST_DELAY);
    loop {
        let mut is_upgraded = false;
        let error = tokio::select! {
            Err(error) = end.connect(&mut is_upgraded) => Some(error),
            () = generator.drop_all.notified() => None,
        };
        progress.take();
        delay = if is_upgraded { FIRST_DELAY } else { LONGEST_DELAY.min(2 * delay) };
        match error.as_ref().map(|error| (error, error.downcast_ref(), error.downcast_ref())) {
            Some((_, Some(CloseCode(1001)), _)) => {
                generator.count("close 1001");
                continue;
            }
            Some((_, Some(CloseCode(1013)), _)) => generator.count("close 1013"),
            Some((_, _, Some(Refused(503)))) => generator.count("status 503"),
            Some((error, Some(_), _)) => generator.count_fault(format!("{error:#}")),
            Some((error, ..)) if error.is::<tokio::time::error::Elapsed>() => generator.count("timeouts"),
            Some((error, ..)) if error.is::<Closed>() || error.is::<io::Error>() => {
                generator.count("broken connections")
            }
            Some((error, ..)) => generator.count_fault(format!("{error:#}")),
            None => {}
        }
        sleep(delay).await;
    }
}

impl End<'_> {
    async fn connect(&self, is_upgraded: &mut bool) -> Result<Infallible> {
        let Self { generator, progress, .. } = self;
        let (room, give_up_at) = (generator.plan.first_room + self.room, Instant::now() + ANSWER_LIMIT);
        let is_apart = self.role == Role::Phone && room.is_multiple_of(2 * TYPING_SHARE);
        let (node, keys) = (generator.node_for((room, is_apart)), vec![generator.plan.keys[self.room].clone()]);
        let target = Target { macs: node, phones: node, keys, tls: None };
        let mut seat = timeout_at(give_up_at, Seat::connect(&target, room, self.role)).await??;
        *is_upgraded = true;
        generator.sockets.update(|count| count + 1);
        progress.set(Progress { socket: generator.sockets.get(), ..Progress::default() });
        seat.ask(&progress.get().socket.to_string())?;
        if self.role == Role::Mac {
            self.take(&timeout_at(give_up_at, seat.next()).await??)?;
        }

        let spread = |interval: Duration| Instant::now() + interval.mul_f64(rand::random());
        let mut typing = interval_at(spread(TYPING_INTERVAL), TYPING_INTERVAL);
        typing.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        let (mut heartbeat, mut is_answered) = (pin!(sleep_until(spread(HEARTBEAT_INTERVAL))), true);
        loop {
            tokio::select! {
                message = seat.next() => is_answered |= self.take(&message?)?,
                () = &mut heartbeat => {
                    if !std::mem::take(&mut is_answered) {
                        generator.count_fault("a heartbeat got no answer");
                    }
                    heartbeat.as_mut().reset(Instant::now() + HEARTBEAT_INTERVAL);
                    seat.send(r#"{"type":"heartbeat"}"#)?;
                }
                _ = typing.tick(), if room.is_multiple_of(TYPING_SHARE) => {
                    if let Progress { peer: Some(peer), sent, .. } = progress.get() && generator.is_typing.get() {
                        progress.update(|before| Progress { sent: sent + 1, ..before });
                        seat.send(&format!(r#"{{"type":"relay","payload":"{peer} {sent}"}}"#))?;
                    }
                }
            }
        }
    }

    /// Returns whether the message answers a heartbeat.
    fn take(&self, message: &Value) -> Result<bool> {
        let (text, mut now) = (|field: &str| message[field].as_str().unwrap_or_default(), self.progress.get());
        match text("type") {
            "heartbeat_ack" => return Ok(true),
            "room_registered" => self.seated.notify_one(),
            "peer_joined" => {
                self.seated.notify_one();
                (now.peer, now.sent, now.received) = (Some(text("session_nonce").trim_end_matches('=').parse()?), 0, 0);
            }
            "peer_disconnected" => now.peer = None,
            "relay" => {
                let (to, number) = text("payload").split_once(' ').context("a payload has no number")?;
                // Any other was sent before its sender had heard of this socket.
                if to.parse() == Ok(now.socket) {
                    self.generator.count("payloads");
                    if number.parse() != Ok(now.received) {
                        self.generator.count_fault("a payload was lost, repeated or reordered");
                    }
                    now.received = number.parse::<u64>()? + 1;
                }
            }
            _ if text("code") == "NO_PEER" => {}
            _ => self.generator.count_fault(message.to_string()),
        }
        self.progress.set(now);
        Ok(false)
    }
}
