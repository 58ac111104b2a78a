//! The tofu-relay server: HTTP, sockets, seats and links between nodes.
//!
//! A request comes in through `http`. A WebSocket goes on to the `shard` that its room hashes to, which does the I/O
//! for a [`switchboard`]: the pure state machine that seats sockets, introduces them and forwards payloads.

mod accounts;
mod api;
mod audit;
mod capacity;
mod config;
mod fleet;
mod gateway;
mod http;
mod inbox;
mod keyless;
mod node;
mod shard;
pub mod socket;
pub mod switchboard;
pub mod telemetry;
pub mod tls;

pub use accounts::{NewAccount, Tier, Tiers};
pub use config::{AdminToken, AuthMode, Config};
pub use gateway::{Gateway, StartError};
pub use ipnet::IpNet;
