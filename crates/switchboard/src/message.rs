//! What nodes tell each other, payloads aside. On the wire: a version byte, then any number of MessagePack maps.

use serde::{Deserialize, Serialize};
use std::time::Duration;
use tofu_relay_protocol::RoomId;
use tofu_relay_store::endings::Entry;
use tofu_relay_store::{AccountId, NodeId, RoomState, SocketId};

/// A node ignores a first byte that it does not know.
const VERSION: u8 = 2;

/// One message from a node to another, or to itself. It may be lost, repeated or overtaken.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub(crate) from: NodeId,
    /// What it says.
    pub body: Body,
}

/// The kinds of [`Message`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    /// It is sent again until it is acknowledged.
    Notice(NoticeId, Change),
    /// Acknowledges a notice.
    Ack(NoticeId),
    /// Asks the node that has this Mac's socket to confirm that it holds no rotation which the store lacks.
    Barrier {
        /// A socket of the receiving node.
        mac: SocketId,
        /// Who asks.
        id: BarrierId,
        /// The Mac must also have answered a ping that went out within this time, for its rotation may be in the network.
        pong_within: Option<Duration>,
    },
    /// The confirmation.
    BarrierAck(BarrierId),
}

/// Names a notice among those of its node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoticeId {
    /// The shard that sent it.
    pub shard: usize,
    pub(crate) sequence: u64,
}

/// The request whose credential is in question.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct BarrierId {
    /// The socket that made it.
    pub socket: SocketId,
    pub(crate) sequence: u32,
}

/// What a notice tells. Hearing of one twice does no harm.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// A room has changed, in which the receiver has or had a socket.
    Room {
        /// The room that changed.
        id: RoomId,
        /// The whole room after the change, so that a later notice makes up for a lost one.
        state: Box<RoomState>,
        /// The W3C `traceparent` of the call that changed it.
        trace: Option<String>,
    },
    /// An account's keys, tier or grant have changed.
    Account {
        /// The account to read again.
        id: AccountId,
        /// What the change adds to the journal of ended access.
        endings: Vec<Entry>,
    },
    /// Stands for notices that were dropped: any room may have changed.
    Anything,
}

/// Adds a message to a batch, which may be empty.
pub fn append(batch: &mut Vec<u8>, message: &Message) {
    if batch.is_empty() {
        batch.push(VERSION);
    }
    rmp_serde::encode::write_named(batch, message).expect("plain data packs into a Vec");
}

/// `None` if `batch` is of another kind. A damaged one ends early, and what it held is sent again.
pub fn messages(batch: &[u8]) -> Option<impl Iterator<Item = Message>> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(batch.strip_prefix(&[VERSION])?);
    Some(std::iter::from_fn(move || Message::deserialize(&mut reader).ok()))
}
