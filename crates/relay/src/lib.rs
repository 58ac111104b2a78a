//! The data plane of tofu-relay: listeners, sockets, shards, membership, limits, usage and telemetry.
//!
//! A WebSocket comes in through `http`, and goes on to the `shard` that its room hashes to, which does the I/O for a
//! [`Switchboard`](tofu_relay_switchboard::Switchboard). Every other request goes to the [`Routes`] that the gateway was
//! started with, which see the node only through a [`Handle`].

mod access;
mod accounts;
mod audit;
mod capacity;
mod cluster;
mod config;
mod gateway;
mod handle;
pub mod http;
mod inbox;
mod keyless;
mod mailbox;
mod node;
mod notifier;
mod public_url;
mod repeats;
mod rereads;
mod shard;
pub mod socket;
mod store_health;
pub mod telemetry;
mod upkeep;

pub use accounts::{Failures, KeyFault, KeyHolder, Tier, Tiers, rfc3339};
pub use capacity::{FairQueue, Party, network_of};
pub use config::{AuthMode, Config, Limits};
pub use gateway::{Gateway, Listeners, StartError};
pub use handle::{Handle, Status};
pub use http::Routes;
pub use ipnet::IpNet;
pub use public_url::PublicUrl;
