//! A Mac and a phone for tofu-relay, with the end-to-end handshake.
//!
//! There are two layers. A [`Socket`] speaks the relay's messages and nothing more:
//!
//! ```no_run
//! # use tofu_relay_client::{Endpoint, Error, Mac, Socket};
//! # use tofu_relay_protocol::{Role, ServerMessage};
//! # async fn example(key: &str) -> Result<(), Error> {
//! let relay = Endpoint::new("ws://127.0.0.1:8787")?.with_key(key)?;
//! let mac = Mac::new();
//! let mut socket = Socket::connect(&relay, mac.room_id(), Some(Role::Mac)).await?;
//! socket.send(&mac.register_message()).await?;
//! assert!(matches!(socket.next().await?, ServerMessage::RoomRegistered { .. }));
//! # Ok(()) }
//! ```
//!
//! A [`Mac`] and a [`Phone`] outlive their sockets, prove themselves to each other, and encrypt:
//!
//! ```no_run
//! # use tofu_relay_client::{Endpoint, Error, Mac, Phone};
//! # async fn example(relay: Endpoint) -> Result<(), Error> {
//! let mut mac = Mac::new();
//! let mut phone = Phone::invited(mac.offer_pairing());
//! let mut at_mac = mac.register(&relay).await?;
//! let mut at_phone = phone.join(&relay).await?;
//! tokio::try_join!(mac.handshake(&mut at_mac), phone.handshake(&mut at_phone))?;
//! tokio::try_join!(mac.rotate_secret(&mut at_mac), phone.accept_rotation(&mut at_phone))?;
//!
//! at_phone.send(&serde_json::json!({"type": "input", "data": "ls\n"})).await?;
//! assert_eq!(at_mac.receive().await?["data"], "ls\n");
//! # Ok(()) }
//! ```

#![deny(missing_docs)]

mod backoff;
mod connection;
mod crypto;
mod endpoint;
mod error;
mod handshake;
mod mac;
mod pair;
mod phone;
mod socket;

pub use backoff::Backoff;
pub use connection::Connection;
pub use endpoint::Endpoint;
pub use error::{Error, HttpReply};
pub use mac::{Invitation, Mac};
pub use pair::Pair;
pub use phone::Phone;
pub use socket::{Receiver, Sender, Socket, spell};
