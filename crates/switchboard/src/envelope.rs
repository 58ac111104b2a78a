//! How payloads travel between nodes: a version byte, then any number of segments as MessagePack arrays.

use serde::{Deserialize, Serialize};
use tofu_relay_store::{SocketId, Timestamp};

/// No notice begins with it. A node ignores a first byte that it does not know.
const VERSION: u8 = 1;

/// One introduction of two seats, named by the versions at which they sat down.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pair {
    /// When the Mac sat down.
    pub mac: Timestamp,
    /// When the phone sat down, or joined again.
    pub ios: Timestamp,
}

/// A piece of one direction's byte stream, with the acknowledgement for the other direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment<Data> {
    /// A socket of the receiving node.
    pub to: SocketId,
    /// A segment of an earlier pair is dropped.
    pub pair: Pair,
    /// Where both streams stand.
    pub control: Control,
    /// WebSocket frames, which may begin and end anywhere.
    pub data: Data,
}

/// A segment's header: offsets, acknowledgement and window, in bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Control {
    /// Where the data begins in the sender's stream.
    pub offset: u64,
    /// How often the sender has gone back to resend.
    pub round: u32,
    /// The sender wants an acknowledgement now.
    pub urgent: bool,
    /// The other stream has arrived up to here.
    pub received: u64,
    /// The other stream may be sent up to here.
    pub limit: u64,
    /// The other stream had a gap in this round.
    pub gap_in_round: Option<u32>,
}

impl<Data> Segment<Data> {
    /// The same segment, with its data converted.
    pub fn map<Other>(self, convert: impl FnOnce(Data) -> Other) -> Segment<Other> {
        Segment { to: self.to, pair: self.pair, control: self.control, data: convert(self.data) }
    }

    /// The same segment, with its data borrowed.
    pub fn as_slice(&self) -> Segment<&[u8]>
    where
        Data: AsRef<[u8]>,
    {
        Segment { to: self.to, pair: self.pair, control: self.control, data: self.data.as_ref() }
    }
}

/// Adds a segment to an envelope, which may be empty.
pub fn append(envelope: &mut Vec<u8>, segment: Segment<&[u8]>) {
    envelope.reserve(segment.data.len() + 96);
    if envelope.is_empty() {
        envelope.push(VERSION);
    }
    rmp_serde::encode::write(envelope, &segment.map(serde_bytes::Bytes::new)).expect("plain data packs into a Vec");
}

/// `None` if `message` is no envelope. A damaged one ends early, and the links resend what it held.
pub fn segments(message: &[u8]) -> Option<impl Iterator<Item = Segment<&[u8]>>> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(message.strip_prefix(&[VERSION])?);
    Some(std::iter::from_fn(move || Segment::deserialize(&mut reader).ok()))
}
