//! Why a credential is not accepted.

use tofu_relay_store::AccountId;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyFault {
    Missing,
    Unknown,
    /// Unknown, but the store may have lost it.
    PerhapsLost,
    Expired(AccountId),
    Revoked(AccountId),
    Suspended(AccountId),
    /// `--allow` no longer admits its holder.
    NotAllowed(AccountId),
    AccountDeleted,
    /// Its account's tier is not configured.
    TierMissing,
    StoreUnavailable,
}

impl KeyFault {
    /// Whose credential it is, where that is sure.
    pub fn account(self) -> Option<AccountId> {
        match self {
            Self::Expired(account) | Self::Revoked(account) | Self::Suspended(account) | Self::NotAllowed(account) => {
                Some(account)
            }
            _ => None,
        }
    }
}
