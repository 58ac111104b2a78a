//! What a room's ends share with each other, and with the faults.

use crate::notices::Notices;
use crate::rooms::{Sent, Switches};
use crate::tally::Tally;
use crate::tokens::Tokens;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Instant;
use tofu_relay_client::Endpoint;
use tofu_relay_protocol::RoomId;

pub struct Shared {
    pub id: RoomId,
    pub endpoints: Vec<Endpoint>,
    pub tally: Arc<Tally>,
    pub switches: Arc<Switches>,
    pub state: Mutex<State>,
    /// When a forgotten token last seated the second phone. It is locked while that phone waits for an answer.
    pub second_phone_seated_at: tokio::sync::Mutex<Option<Instant>>,
}

/// Arrays are by role.
#[derive(Default)]
pub struct State {
    /// The number of the last payload that each end sent, and the highest that it received.
    pub sent: [u64; 2],
    pub received: [u64; 2],
    /// Set by a fault: the phone reads nothing while the Mac sends large payloads.
    pub phone_is_paused: bool,
    /// Set by a fault: the end does this once.
    pub orders: [Option<Order>; 2],
    pub secret: u64,
    pub tokens: Tokens,
    pub notices: Notices,
    /// The Mac's last rotation, until it registers again.
    pub unconfirmed: Option<Rotation>,
    /// The phone that is seated has spent a token.
    pub phone_is_new: bool,
    pub phone_is_paired: bool,
    /// The second phone has taken its seat, and it has not met its Mac since.
    pub phone_is_replaced: bool,
}

#[derive(Clone, Copy)]
pub struct Rotation {
    pub sent: Sent,
    pub has_new_secret: bool,
    pub token: usize,
}

#[derive(Clone, Copy)]
pub enum Order {
    Reconnect,
    SendGarbage,
}

impl Shared {
    pub fn new(number: usize, endpoints: Vec<Endpoint>, tally: Arc<Tally>, switches: Arc<Switches>) -> Self {
        Self {
            id: format!("CHAOS{number}").parse().expect("a room id"),
            endpoints,
            tally,
            switches,
            state: Mutex::default(),
            second_phone_seated_at: Default::default(),
        }
    }
}
