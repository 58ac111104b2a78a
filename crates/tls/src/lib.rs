//! What the other crates share of TLS: the cryptography, which certificates a client trusts, and errors in plain words.

#![doc(hidden)]

mod errors;
mod provider;
mod trust;

pub use errors::{cause, describe, describe_any, describe_certificate};
pub use provider::crypto_provider;
pub use trust::{Trust, certificates};
