//! TLS: the cryptography, PEM files, whom a client trusts, and errors in plain words. `server` adds the listener's side.

mod errors;
mod pem;
mod provider;
#[cfg(feature = "server")]
pub mod server;
mod trust;

pub use errors::{cause, describe, describe_any, describe_certificate};
pub use pem::{certificates, private_key};
pub use provider::crypto_provider;
pub use trust::Trust;
