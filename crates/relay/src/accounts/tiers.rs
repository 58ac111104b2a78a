//! What accounts may use, by the name of their tier.

use std::collections::BTreeMap;
use tofu_relay_protocol::Digest;
use tofu_relay_store::Timestamp;
use tofu_relay_store::accounts::{Account, Usage};

/// The quotas of one kind of account.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tier {
    /// For each five-hour window. 0 is unlimited.
    pub credits: u64,
    /// The room quota: how many rooms may have had a Mac in the last 15 minutes.
    pub rooms: u32,
    /// Told to the Mac, which enforces it.
    pub sessions: u32,
}

impl Default for Tier {
    fn default() -> Self {
        Self { credits: 0, rooms: 32, sessions: 32 }
    }
}

impl Tier {
    pub(crate) fn pin_cap(&self) -> u64 {
        10 * u64::from(self.rooms)
    }

    /// What is left of the tier's own credits in that window.
    pub fn credits_after(&self, usage: Usage) -> u64 {
        self.credits.saturating_sub(usage.credits().saturating_sub(usage.granted))
    }

    /// What the account may still spend, its grant included. `None` is unlimited.
    pub(crate) fn credits_left(&self, account: &Account, now: Timestamp) -> Option<u64> {
        let of_tier = self.credits_after(account.usage_at(now));
        let of_grant = account.grant_at(now).map_or(0, |grant| grant.limit.saturating_sub(grant.used));
        (self.credits > 0).then_some(of_tier.saturating_add(of_grant))
    }
}

/// The tiers, by name. There is always a tier named `default`.
#[derive(Debug, Clone, Default)]
pub struct Tiers(BTreeMap<String, Tier>);

impl Tiers {
    /// The tier of an account that was given none.
    pub const DEFAULT: &str = "default";

    /// `None` if no such tier is configured.
    pub fn find(&self, name: &str) -> Option<Tier> {
        self.0.get(name).copied().or((name == Self::DEFAULT).then(Tier::default))
    }

    /// A tier that is not configured has no room and no session.
    pub fn get(&self, name: &str) -> Tier {
        self.find(name).unwrap_or(Tier { credits: 0, rooms: 0, sessions: 0 })
    }

    /// What to tell the operator of a tier that accounts have, and that is not configured.
    pub fn missing(name: &str) -> String {
        format!(
            "the tier {name:?} is not configured, so its accounts get 503: add it to `--tiers`, or move them with \
             `tofu-relay account set-tier`"
        )
    }

    /// The default first, and the others in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [Self::DEFAULT].into_iter().chain(self.0.keys().map(String::as_str).filter(|name| *name != Self::DEFAULT))
    }

    /// Equal on nodes whose tiers have the same names.
    pub(crate) fn digest(&self) -> u32 {
        let digest = Digest::of(Vec::from_iter(self.names()).join(",").as_bytes());
        u32::from_be_bytes(*digest.as_bytes().first_chunk().expect("a digest is longer"))
    }
}

impl FromIterator<(String, Tier)> for Tiers {
    fn from_iter<I: IntoIterator<Item = (String, Tier)>>(tiers: I) -> Self {
        Self(tiers.into_iter().collect())
    }
}
