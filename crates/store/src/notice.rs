//! What scripts publish to a node's inbox. The first byte names the kind.

use crate::call::unpack_pair;
use crate::{AccountId, RoomState};
use serde::Deserialize;
use tofu_relay_protocol::RoomId;

/// A message that is published once and never acknowledged, so it may be lost.
#[derive(Debug, Clone)]
pub enum Notice {
    /// Starts with `R`.
    Room(Box<RoomNotice>),
    /// Starts with `A`.
    Account(AccountNotice),
    /// Another node is waiting to see this one renew its lease.
    RenewNow,
}

/// A room has changed, in which this node has or had a seat.
#[derive(Debug, Clone)]
pub struct RoomNotice {
    /// The room that changed.
    pub id: RoomId,
    /// The W3C `traceparent` of the call that changed it.
    pub trace: Option<String>,
    /// The whole room after the change, so that a later notice makes up for a lost one.
    pub state: RoomState,
}

/// An account's keys, tier or grant have changed.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct AccountNotice {
    /// The account to read again.
    pub account: AccountId,
    /// The change was the account's deletion.
    pub deleted: bool,
}

impl Notice {
    /// The one notice that a node publishes itself.
    pub const RENEW_NOW: &[u8] = b"N";

    /// `None` for a damaged notice, or one of a kind that this release does not know.
    pub fn read(message: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Heading {
            id: RoomId,
            trace: Option<String>,
        }

        match message.split_first()? {
            (b'R', rest) => {
                let (Heading { id, trace }, state) = unpack_pair(rest).ok()?;
                Some(Self::Room(Box::new(RoomNotice { id, trace, state })))
            }
            (b'A', rest) => rmp_serde::from_slice(rest).ok().map(Self::Account),
            (b'N', _) => Some(Self::RenewNow),
            _ => None,
        }
    }
}
