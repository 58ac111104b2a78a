//! Why the store gave no answer.

/// A fault of the store, never of a client. No variant's text holds a password.
#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// The store cannot be opened as configured. The text says what to do.
    #[error("{0}")]
    Setup(String),
    /// Another process has the embedded store open.
    #[error("the data folder {0:?} is locked by another relay; stop that one, or choose another --data-dir")]
    Locked(std::path::PathBuf),
    /// Unreachable, slow, loading, read-only or full. The call may have run all the same.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// The call's turn did not come in time. It has not run.
    #[error("the store is too busy")]
    Busy,
    /// A script failed, or its reply could not be read.
    #[error("the script {name} failed: {cause}")]
    Script {
        /// The script's file name, without `.lua`.
        name: &'static str,
        /// The error from Lua, from Redis or from decoding the reply.
        cause: String,
    },
}
