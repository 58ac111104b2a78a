//! Accounts, as a running node needs them: whose key this is, what the account may do, and what it has used.

mod admission;
mod authenticator;
mod endings;
mod failures;
mod fault;
mod meter;
mod meters;
mod tiers;

pub use admission::Admission;
pub use authenticator::{Authenticator, KeyHolder};
pub use endings::Endings;
pub use failures::{FAILURE_BURST, Failures};
pub use fault::KeyFault;
pub use meter::{AuthenticatedKey, MacPresence, UsageMeter};
pub use meters::Meters;
pub use tiers::{Tier, Tiers};

use serde::Deserialize;
use tofu_relay_store::Store;
use tofu_relay_store::accounts::{self, KeyPair};
use tofu_relay_store::{AccountId, StoreError, Timestamp, index};

/// What an account is made from.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    /// For people to read. It need not be unique.
    pub name: String,
    /// Never verified.
    pub email: Option<String>,
    /// `None` for the default tier.
    pub tier: Option<String>,
}

pub async fn create(store: &Store, account: &NewAccount) -> Result<KeyPair, StoreError> {
    let tier = account.tier.as_deref().unwrap_or(Tiers::DEFAULT);
    loop {
        let id = AccountId::random();
        let first = KeyPair::generate(id);
        index::add_account(store, id, &account.name, account.email.as_deref()).await?;
        if store.run(&accounts::create(&first, &account.name, account.email.as_deref(), tier)).await? {
            return Ok(first);
        }
    }
}

/// To the second, which is all that the Mac client's date parser reads.
pub fn rfc3339(time: Timestamp) -> String {
    let seconds = (time.unix_millis() / 1000).cast_signed();
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX).to_string()
}
