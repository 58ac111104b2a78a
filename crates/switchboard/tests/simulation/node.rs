//! What a switchboard sees of the simulated world.

use crate::client::Client;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Close, RoomId};
use tofu_relay_store::{AccountId, NodeId, SocketId, Timestamp};
use tofu_relay_switchboard::envelope::{self, Segment};
use tofu_relay_switchboard::frame;
use tofu_relay_switchboard::message::{self, Message};
use tofu_relay_switchboard::{Note, Outside, StoreCall};

pub enum Output {
    Call(StoreCall),
    CheckStore(SocketId),
    Ping(SocketId, u64),
    Publish(NodeId, Vec<u8>),
}

pub struct Surroundings {
    pub now: Instant,
    /// By socket id.
    pub clients: Vec<Client>,
    pub outputs: Vec<Output>,
    pub is_traced: bool,
}

impl Surroundings {
    fn open(&mut self, socket: SocketId) -> Option<&mut Client> {
        Some(&mut self.clients[socket.0 as usize]).filter(|client| client.is_open)
    }

    pub fn trace(&self, what: std::fmt::Arguments<'_>) {
        if self.is_traced {
            println!("{what}");
        }
    }
}

impl Outside for Surroundings {
    fn now(&self) -> Instant {
        self.now
    }

    fn tell(&mut self, to: SocketId, text: &[u8]) {
        self.trace(format_args!("    socket {} is told {}", to.0, text.escape_ascii()));
        let now = self.now;
        if let Some(client) = self.open(to) {
            client.hear(serde_json::from_slice(text).unwrap(), now);
        }
    }

    fn tell_ahead(&mut self, to: SocketId, text: &[u8]) {
        self.tell(to, text);
    }

    fn holds_back(&self, _: SocketId) -> bool {
        false
    }

    fn to_roster_time(&self, _: &RoomId, time: Timestamp) -> Timestamp {
        time
    }

    fn forward(&mut self, to: SocketId, text: &[u8]) {
        if let Some(client) = self.open(to) {
            client.hear_payload(text);
        }
    }

    fn deliver(&mut self, to: SocketId, mut frames: &[u8]) {
        while !frames.is_empty() {
            let (head_len, len) = frame::lengths(frames).expect("whole frames");
            let (text, rest) = frames[head_len..].split_at(len as usize);
            self.forward(to, text);
            frames = rest;
        }
    }

    fn ping(&mut self, to: SocketId, tag: u64) {
        if let Some((ping, _)) = self.open(to).and_then(|client| client.output_stop.as_mut()) {
            ping.get_or_insert(tag);
        }
        self.outputs.push(Output::Ping(to, tag));
    }

    fn silence(&self, of: SocketId) -> Duration {
        let client = &self.clients[of.0 as usize];
        client.spoke_at.filter(|_| !client.is_paused).map_or(Duration::ZERO, |at| self.now - at)
    }

    fn backlog(&self, of: SocketId) -> usize {
        Some(&self.clients[of.0 as usize]).filter(|client| client.is_open).map_or(0, |client| client.backlog)
    }

    fn close(&mut self, socket: SocketId, close: Close) {
        self.trace(format_args!("    socket {} is closed: {close:?}", socket.0));
        if let Some(client) = self.open(socket) {
            (client.is_open, client.closed_with) = (false, Some(close));
        }
    }

    fn is_listening(&self, to: SocketId) -> bool {
        self.clients[to.0 as usize].sends_while_closing
    }

    fn is_read_dry(&self, socket: SocketId) -> bool {
        let client = &self.clients[socket.0 as usize];
        !client.is_open || client.to_do.is_empty()
    }

    fn resume(&mut self, socket: SocketId) {
        self.clients[socket.0 as usize].is_paused = false;
    }

    fn call(&mut self, call: StoreCall) {
        self.outputs.push(Output::Call(call));
    }

    fn check_store(&mut self, applicant: SocketId) {
        self.outputs.push(Output::CheckStore(applicant));
    }

    fn publish(&mut self, to: NodeId, segment: Segment<&[u8]>) {
        let mut message = Vec::new();
        envelope::append(&mut message, segment);
        self.outputs.push(Output::Publish(to, message));
    }

    fn send(&mut self, to: NodeId, message: &Message) {
        let mut batch = Vec::new();
        message::append(&mut batch, message);
        self.outputs.push(Output::Publish(to, batch));
    }

    fn note(&mut self, _: &RoomId, socket: SocketId, _: Option<AccountId>, note: Note) {
        // A phone that sits down alone is told nothing.
        self.clients[socket.0 as usize].is_seated |= matches!(note, Note::Seated { .. });
        self.clients[socket.0 as usize].is_parked |= matches!(note, Note::Parked);
    }
}
