//! The rules of tofu-relay as Lua scripts, and the two engines that run them.
//!
//! Most functions make a typed [`Call`] of one script in `scripts/`, which [`Store::run`] runs. Those that take a
//! [`Store`] make several calls, because no script can touch keys with different hash tags.

#![deny(missing_docs)]

#[macro_use]
mod call;
pub mod accounts;
pub mod backup;
pub mod changes;
mod credentials;
pub mod endings;
pub mod engine;
mod error;
pub mod families;
pub mod history;
pub mod identities;
mod identity;
mod ids;
pub mod index;
pub mod inspect;
mod keys;
pub mod membership;
pub mod phones;
pub mod quota;
mod room_state;
pub mod rooms;
pub mod spent;
mod store;
pub mod sweep;

pub use call::Call;
pub use credentials::{ApiKey, RefreshToken, SignInCode};
pub use error::StoreError;
pub use identity::is_unprintable;
pub use ids::{AccountId, Address, FamilyId, NodeId, SocketId, Timestamp};
pub use room_state::{EarlierHolder, Name, Parked, Parking, Phone, Room, RoomState, Seat, Secret, Token};
pub use store::{FORMAT, Gate, Store};
