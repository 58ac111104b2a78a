//! Empties a shard, room by room: because the node is stopping, or because the node was taken for dead.

use super::Shard;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, RoomId};
use tokio::sync::oneshot;

pub(super) struct Drain {
    pub close: Close,
    began: Instant,
    spread: Duration,
    total: usize,
    remaining: Vec<RoomId>,
    done: oneshot::Sender<()>,
}

impl Shard {
    pub(super) fn begin_draining(&mut self, close: Close, spread: Duration, done: oneshot::Sender<()>) {
        // The drain of a node that is stopping is final.
        if self.drain.as_ref().is_none_or(|drain| drain.close != Close::Draining) {
            let remaining = self.board.room_ids();
            self.drain = Some(Drain { close, began: self.driver.now, spread, total: remaining.len(), remaining, done });
            self.continue_draining();
        }
    }

    pub(super) fn continue_draining(&mut self) {
        let Some(drain) = &mut self.drain else { return };
        let time_left = drain.spread.saturating_sub(self.driver.now - drain.began);
        let may_stay = drain.total as u128 * time_left.as_micros() / (drain.spread.as_micros() + 1);
        while drain.remaining.len() as u128 > may_stay
            && let Some(room) = drain.remaining.pop()
        {
            self.board.dismiss(&room, drain.close, &mut self.driver);
        }
        // Only a process that is about to end must wait for closing handshakes.
        let has_sockets = drain.close == Close::Draining && !self.driver.clients.is_empty();
        if let Some(drain) = self.drain.take_if(|_| !has_sockets && self.board.is_vacant()) {
            let _ = drain.done.send(());
        }
    }
}
