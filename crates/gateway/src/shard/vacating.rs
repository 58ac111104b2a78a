//! Empties a shard, room by room: for a drain, or because the node was taken for dead.

use super::Shard;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, RoomId};
use tokio::sync::oneshot;

pub(super) struct Vacating {
    pub close: Close,
    began: Instant,
    spread: Duration,
    total: usize,
    remaining: Vec<RoomId>,
    done: oneshot::Sender<()>,
}

impl Shard {
    pub(super) fn begin_vacating(&mut self, close: Close, spread: Duration, done: oneshot::Sender<()>) {
        // A drain is final, and nothing replaces it.
        if self.vacating.as_ref().is_none_or(|vacating| vacating.close != Close::Draining) {
            let remaining = self.board.room_ids();
            self.vacating =
                Some(Vacating { close, began: self.wires.now, spread, total: remaining.len(), remaining, done });
            self.go_on_vacating();
        }
    }

    pub(super) fn go_on_vacating(&mut self) {
        let Some(vacating) = &mut self.vacating else { return };
        let time_left = vacating.spread.saturating_sub(self.wires.now - vacating.began);
        let may_stay = vacating.total as u128 * time_left.as_micros() / (vacating.spread.as_micros() + 1);
        while vacating.remaining.len() as u128 > may_stay
            && let Some(room) = vacating.remaining.pop()
        {
            self.board.dismiss(&room, vacating.close, &mut self.wires);
        }
        // Only a process that is about to end must wait for closing handshakes.
        let has_sockets = vacating.close == Close::Draining && !self.wires.clients.is_empty();
        if let Some(vacating) = self.vacating.take_if(|_| !has_sockets && self.board.is_vacant()) {
            let _ = vacating.done.send(());
        }
    }
}
