//! Accounts, as a running node needs them: whose key this is, what the account may do, and what it has used.

mod admission;
mod authenticator;
mod endings;
mod failures;
mod fault;
mod meter;
mod meters;
mod tiers;

pub use admission::{Admission, ShutsOut};
pub use authenticator::{Authenticator, KeyHolder};
pub use endings::{Endings, Suspects};
pub use failures::{FAILURE_BURST, Failures};
pub use fault::KeyFault;
pub use meter::{AuthenticatedKey, MacPresence, UsageMeter};
pub use meters::Meters;
pub use tiers::{Tier, Tiers};

use tofu_relay_store::Timestamp;

/// To the second, which is all that the Mac client's date parser reads.
pub fn rfc3339(time: Timestamp) -> String {
    let seconds = (time.unix_millis() / 1000).cast_signed();
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX).to_string()
}
