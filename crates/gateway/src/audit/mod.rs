//! The audit trail: one log line, under the target `audit`, for each decision about who gets in.

mod repeats;

pub use repeats::{Repeatable, Repeats};

/// `audit!("pin", %room, account = ..)`. Pass ids and reasons, never a credential.
macro_rules! audit {
    ($event:expr, $($fields:tt)*) => {
        tracing::info!(target: "audit", event = $event, $($fields)*)
    };
}

pub(crate) use audit;
