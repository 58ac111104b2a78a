//! Whether a credential that the store accepts may be used on this node.

use super::endings::Endings;
use super::fault::KeyFault;
use super::tiers::Tiers;
use crate::telemetry::metrics;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use tofu_relay_store::accounts::Account;
use tofu_relay_store::{AccountId, FamilyId};

const MAX_MISSING_TIERS: usize = 64;

/// Judges an account, and the identity or the issued key that a credential's chain of sign-ins began with.
pub type ShutsOut = dyn Fn(&Account, Option<FamilyId>) -> bool + Send + Sync;

pub struct Admission {
    endings: Arc<Endings>,
    tiers: Tiers,
    shuts_out: Arc<ShutsOut>,
    missing_tiers: Mutex<BTreeSet<String>>,
}

impl Admission {
    pub fn new(endings: Arc<Endings>, tiers: Tiers, shuts_out: Arc<ShutsOut>) -> Self {
        Self { endings, tiers, shuts_out, missing_tiers: Mutex::default() }
    }

    /// `root` is what the token family's chain of sign-ins began with.
    pub fn judge(
        &self,
        id: AccountId,
        account: &Account,
        family: FamilyId,
        root: Option<FamilyId>,
    ) -> Result<(), KeyFault> {
        if account.suspended.is_some() {
            Err(KeyFault::Suspended(id))
        } else if let Some(fault) = self.endings.overrule(id, family) {
            Err(fault)
        } else if (self.shuts_out)(account, root) {
            Err(KeyFault::NotAllowed(id))
        } else if self.tiers.find(&account.tier).is_none() {
            // Any other tier's limits could give it too much, or cost it pins.
            self.note_missing(&account.tier);
            Err(KeyFault::TierMissing)
        } else {
            Ok(())
        }
    }

    /// The tiers that clients have had, and the settings lack.
    pub fn missing_tiers(&self) -> Vec<String> {
        self.missing_tiers.lock().iter().cloned().collect()
    }

    fn note_missing(&self, tier: &str) {
        metrics().refusals.count("tier_missing");
        let mut missing = self.missing_tiers.lock();
        if missing.len() < MAX_MISSING_TIERS && missing.insert(tier.to_owned()) {
            tracing::error!("{}", Tiers::missing(tier));
        }
    }
}
