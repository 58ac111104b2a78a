//! A shard's part in the messages between nodes: what the switchboard leaves to its caller.

use super::Shard;
use crate::cluster::Reread;
use crate::telemetry::continue_trace;
use tofu_relay_switchboard::message::{Body, Change, Message};
use tracing::Span;

impl Shard {
    pub(super) fn receive_message(&mut self, message: Message) {
        let node = &self.driver.node;
        let mut span = Span::none();
        match &message.body {
            Body::Notice(_, Change::Room { id, trace, .. }) => {
                span = tracing::info_span!("notice", room = %id);
                trace.iter().for_each(|trace| continue_trace(&span, trace));
            }
            Body::Notice(_, Change::Account { id, endings }) => {
                node.endings.add(endings);
                node.recheck(*id);
            }
            Body::Notice(_, Change::Anything) => node.reread(Reread::Rooms),
            Body::Ack(_) | Body::Barrier { .. } | Body::BarrierAck(_) => {}
        }
        span.in_scope(|| self.board.receive_message(message, &mut self.driver));
    }

    /// Tells those who wait for a broadcast that it has been acknowledged.
    pub(super) fn report_acks(&mut self) {
        while let Some((_, done)) =
            self.broadcasts.pop_front_if(|(sequence, done)| done.is_closed() || self.board.is_acknowledged(*sequence))
        {
            let _ = done.send(());
        }
    }
}
