//! The hot path: one read from one socket, and its messages to the switchboard.

use super::Shard;
use crate::socket::{Event, Filled, Message};
use crate::telemetry::metrics;
use std::task::{Context, Poll};
use tofu_relay_protocol::{Close, ErrorCode, Inbound, Invalid, LeaveReason, ServerMessage, parse_strictly, recognise};
use tofu_relay_store::SocketId;
use tofu_relay_switchboard::{Note, Outside};

impl Shard {
    /// Reads a socket that has woken the shard, once.
    pub(super) fn serve(&mut self, socket: SocketId, buffer: &mut [u8]) {
        let Some(client) = self.driver.clients.get_mut(&socket) else { return };
        client.socket_waker.reset();
        client.is_dry = client.is_being_read();
        let (was_open, is_stalled) = (client.socket.is_open(), client.stalled_since.is_some());
        if client.is_being_read() {
            let (counted, has_been_told_all) = (client.socket.unread_bytes(), client.socket.backlog() == 0);
            match client.socket.poll_fill(&mut Context::from_waker(&client.waker), buffer) {
                Poll::Pending => {}
                Poll::Ready(Filled::Bytes(input)) => {
                    let credits = client.credits_left();
                    client.received_at = self.driver.uptime;
                    self.sweeper.count_intake(input.len() - counted);
                    self.take_messages(socket, input, credits);
                }
                Poll::Ready(Filled::Ended) if was_open => self.hear_closing(socket, None, has_been_told_all),
                Poll::Ready(Filled::Ended) => {}
            }
        }
        if is_stalled || !was_open {
            self.driver.queue(socket, |_, _| {});
        }
    }

    fn take_messages(&mut self, socket: SocketId, mut input: &mut [u8], credits: u64) {
        let mut forwarded = 0;
        let mut pause = false;
        loop {
            let Some(client) = self.driver.clients.get_mut(&socket) else { return };
            client.is_paused = pause && client.socket.is_open();
            let (limit, has_been_told_all) = (client.message_limit(), client.socket.backlog() == 0);
            let event = client.is_being_read().then(|| client.socket.next(&mut input, limit, &mut self.driver.pool));
            let Some(event) = event.flatten() else {
                client.socket.keep(input);
                if let Some(payer) = client.payer.as_ref().filter(|_| forwarded > 0) {
                    payer.charge(forwarded);
                }
                if client.is_paused && forwarded > 0 {
                    client.held_up_at = Some(self.driver.uptime);
                    if client.is_mac {
                        // Its pongs are behind its payloads. If both ends waited for theirs, neither would be read again.
                        client.socket.queue.set_suspended(true);
                    }
                }
                client.is_dry = client.is_being_read();
                if client.is_being_read() && client.socket.has_more(&mut Context::from_waker(&client.waker)) {
                    client.is_dry = false;
                    client.waker.wake_by_ref();
                }
                // The socket layer answers pings by itself.
                if client.socket.backlog() > 0 || client.socket.queue.has_pong() {
                    self.driver.queue(socket, |_, _| {});
                }
                break;
            };
            // Messages during the closing handshake must not prolong it.
            if !client.socket.is_open()
                && let Event::Message(message) = &event
            {
                if !client.has_dead_key()
                    && let Ok(Ok(Inbound::Register(register))) = interpret(message)
                {
                    self.board.receive_while_closing(socket, *register, &mut self.driver);
                }
                continue;
            }
            if !matches!(event, Event::Pong(_)) {
                client.heard_at = self.driver.uptime;
            }
            match event {
                Event::SignOfLife => {}
                Event::Pong(tag) => self.board.pong(socket, tag, &self.driver),
                // What it sent since its key died was dropped.
                Event::CloseAnswered if client.has_dead_key() => {}
                Event::CloseAnswered => self.board.hear_close_frame(socket, &mut self.driver),
                Event::Closing(None) => {
                    self.board.hear_close_frame(socket, &mut self.driver);
                    self.hear_closing(socket, None, has_been_told_all);
                }
                Event::Closing(fault) => self.hear_closing(socket, fault, false),
                Event::Message(message) => match interpret(&message) {
                    Err(close) => self.close(socket, close),
                    Ok(Ok(Inbound::Relay | Inbound::RelayBatch)) if forwarded == credits => pause = true,
                    Ok(inbound) => {
                        let handled = self.board.receive(socket, inbound, &message.data, &mut self.driver);
                        pause = handled.pause;
                        if let Some(path) = handled.forwarded {
                            forwarded += 1;
                            self.sweeper.count_forwarded(path, message.data.len());
                        }
                    }
                },
            }
        }
        if forwarded == credits {
            self.close(socket, Close::QuotaExceeded);
        }
    }

    /// The client has closed or vanished, or the socket layer has closed it for `fault`.
    fn hear_closing(&mut self, socket: SocketId, fault: Option<Close>, is_hang_up: bool) {
        if let Some(fault) = fault {
            metrics().closed(fault.code());
        }
        let uptime = self.driver.uptime;
        self.driver.queue(socket, |client, _| client.begin_closing(uptime));
        if is_hang_up {
            self.board.hang_up(socket, &mut self.driver);
        } else {
            self.board.depart(socket, LeaveReason::ClientLeft, &mut self.driver);
        }
    }

    /// Closes a socket for a reason that the switchboard does not see, behind the message that explains it.
    pub(super) fn close(&mut self, socket: SocketId, close: Close) {
        let Some(client) = self.driver.clients.get(&socket).filter(|client| client.socket.is_open()) else { return };
        let mut reason = LeaveReason::ClientLeft;
        match (close, &client.payer) {
            (Close::HeartbeatTimeout, _) => {
                let error = ServerMessage::error(ErrorCode::HeartbeatTimeout, "No message arrived in time");
                self.driver.tell(socket, error.to_json().as_bytes());
                reason = LeaveReason::Timeout;
            }
            (Close::RoomLimit, _) => {
                let error = ServerMessage::error(ErrorCode::RoomLimit, "This account is at its room limit");
                self.driver.tell(socket, error.to_json().as_bytes());
            }
            (Close::SlowReader, _) => reason = LeaveReason::Timeout,
            (Close::QuotaExceeded, Some(payer)) => {
                let (room, account, quota) =
                    (client.room.clone(), payer.id, payer.quota(self.driver.node.cluster.now()));
                self.driver.note(&room, socket, Some(account), Note::Refused("quota"));
                self.driver.tell(socket, ServerMessage::QuotaExceeded(quota).to_json().as_bytes());
            }
            _ => {}
        }
        self.driver.close(socket, close);
        self.board.depart(socket, reason, &mut self.driver);
    }
}

/// What the fast path recognises is ASCII, so it needs no second pass for UTF-8.
#[inline]
fn interpret(message: &Message<'_>) -> Result<Result<Inbound, Invalid>, Close> {
    match recognise(&message.data) {
        Some(inbound) => Ok(Ok(inbound)),
        None => message.check_text().map(|()| parse_strictly(&message.data)),
    }
}
