//! The rules of tofu-relay as Lua scripts, and the two engines that run them.
//!
//! Each function in [`rooms`], [`slots`], [`accounts`], [`lines`], [`inspect`] and [`fleet`] makes a typed [`Call`] of
//! one script in `scripts/`, which [`Store::run`] runs.
//!
//! Some released names differ from the usual terms:
//!
//! | Name | Usual term |
//! |---|---|
//! | line | token family: all the credentials that stem from one sign-in |
//! | slot | a place in an account's room quota |
//! | stamp, turn | version, sequence number |
//! | doubt | the grace period after data loss |
//! | mark | canary key |
//! | turned back, deaf | rolled back, subscription down |

#![deny(missing_docs)]

#[macro_use]
mod call;
pub mod accounts;
pub mod backup;
mod credentials;
pub mod endings;
pub mod engine;
mod error;
pub mod fleet;
pub mod identities;
mod identity;
mod ids;
pub mod index;
mod index_state;
pub mod inspect;
mod keys;
pub mod lines;
mod paging;
mod room_state;
pub mod rooms;
pub mod slots;
pub mod spent;
mod store;

pub use call::Call;
pub use credentials::{ApiKey, RefreshToken, SignInCode};
pub use error::StoreError;
pub use ids::{AccountId, LineId, NodeId, SocketId, Timestamp};
pub use room_state::{EarlierHolder, Parked, Parking, Room, RoomState, Seat, Secret, Token};
pub use store::{FORMAT, Store};
