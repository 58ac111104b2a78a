//! A socket that has just been upgraded, on its way to its shard.

use crate::accounts::AuthenticatedKey;
use crate::capacity::SocketPermit;
use crate::socket::WebSocket;
use std::net::IpAddr;
use tofu_relay_protocol::{Role, RoomId};

pub struct Arrival {
    pub socket: WebSocket,
    pub room: RoomId,
    pub role: Option<Role>,
    pub address: IpAddr,
    /// `None` for a guest.
    pub key: Option<AuthenticatedKey>,
    pub permit: SocketPermit,
}
