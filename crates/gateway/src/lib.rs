//! The tofu-relay server: HTTP, sockets, seats and links between nodes.
//!
//! A request comes in through `http`. A WebSocket goes on to the `shard` that its room hashes to, which does the I/O
//! for a [`switchboard`]: the pure state machine that seats sockets, introduces them and forwards payloads.
//!
//! A module imports only from those to its right:
//!
//! ```text
//! gateway → http, upkeep → access → shard → config → accounts → sign_in → cluster → switchboard, store, capacity, audit → socket → tls, telemetry
//! ```

#![deny(missing_docs)]

mod access;
mod accounts;
#[doc(hidden)]
pub mod admin_api;
mod audit;
mod capacity;
mod cluster;
mod config;
mod gateway;
mod http;
#[doc(hidden)]
pub mod mac_steps;
mod public_url;
#[doc(hidden)]
pub mod refusals;
mod shard;
#[doc(hidden)]
pub mod sign_in;
pub mod socket;
mod store_health;
pub mod switchboard;
pub mod telemetry;
pub mod tls;
mod upkeep;

pub use accounts::{NewAccount, Tier, Tiers};
pub use config::{AdminToken, AuthMode, Config};
pub use gateway::{Gateway, StartError};
pub use ipnet::IpNet;
#[doc(hidden)]
pub use public_url::PublicUrl;
