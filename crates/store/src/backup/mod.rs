//! Reads accounts and pins out of a store, and merges them into another, a page at a time.

mod export;
mod import;
mod record;

pub use export::{ExportError, Page, export};
pub use import::{Batch, Conflict, Effect, end_grace_period, import};
pub use record::{AccountRecord, Record, RoomRecord};

/// How many records are read or written at a time.
const RECORDS_AT_ONCE: usize = 32;
