//! The two listeners: connections, the WebSocket upgrade, and what every route shares.

mod activity;
mod attempt;
mod connection;
mod connections;
mod error;
pub mod headers;
mod listener;
pub mod request;
mod site;
mod upgrade;

pub use attempt::Attempt;
pub use error::ApiError;
pub(crate) use listener::{bind, serve};
pub use site::Routes;
pub(crate) use site::{Side, Site};
