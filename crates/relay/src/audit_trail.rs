//! The audit trail: one log line, under the target `audit`, for each decision about who gets in.

/// `audit!("pin", %room, account = ..)`. Pass ids and reasons, never a credential.
#[macro_export]
macro_rules! audit {
    ($event:expr, $($fields:tt)*) => {
        tracing::info!(target: "audit", event = $event, $($fields)*)
    };
}
