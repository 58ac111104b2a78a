//! A backup's records with what the released [`Record`] cannot gain. Those fields are left out while they are empty, so
//! an earlier release reads every record that it can restore whole, and refuses the others.

use super::Record;
use crate::identities::{Claims, Identity, MAX_IDENTITIES};
use crate::{LineId, Timestamp, accounts};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;
use tofu_relay_protocol::Digest;

/// An account's email, and each of its identities with its addresses.
const MAX_BARRED: usize = 1 + MAX_IDENTITIES * (1 + Claims::MAX_EMAILS);

/// Like [`Record`].
#[doc(hidden)]
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DetailedRecord {
    #[serde(flatten)]
    pub record: Record,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspended: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identities: Vec<Identity>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<LineId, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claims: BTreeMap<LineId, Claims>,
    /// If it is left out, the owner of an account with an identity chose its name, and nobody else did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub self_named: Option<bool>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub barred: Vec<Digest>,
}

/// Like [`Page`](super::Page).
#[doc(hidden)]
#[derive(Serialize, Deserialize)]
pub struct DetailedPage {
    pub records: Vec<DetailedRecord>,
    pub next: Option<String>,
}

/// Like [`Batch`](super::Batch).
#[doc(hidden)]
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DetailedBatch {
    pub records: Vec<DetailedRecord>,
    #[serde(default)]
    pub overwrite: bool,
    #[serde(default)]
    pub dry_run: bool,
}

impl DetailedRecord {
    /// Like [`Record::check`].
    pub fn check(&self, now: Timestamp) -> Result<(), String> {
        self.record.check(now)?;
        let is_plain = self.suspended.is_none() && self.identities.is_empty() && self.labels.is_empty();
        if !is_plain && !matches!(&self.record, Record::Account(account) if !account.deleted) {
            return Err("there is a suspension, an identity or a label, which only a live account can have".into());
        } else if self.suspended > Some(Timestamp::MAX) {
            return Err("a number is too large".into());
        } else if self.identities.len() > MAX_IDENTITIES {
            return Err(format!("there are more than {MAX_IDENTITIES} identities"));
        } else if self.claims.keys().any(|id| self.identities.iter().all(|identity| identity.id() != *id)) {
            return Err("there are claims of an identity that the account does not have".into());
        }
        let is_tombstone = matches!(&self.record, Record::Account(account) if account.deleted);
        if self.barred.len() > if is_tombstone { MAX_BARRED } else { 0 } {
            return Err(format!("only a deleted account can bar anyone, and by at most {MAX_BARRED} digests"));
        }
        self.claims.values().try_for_each(Claims::check)?;
        for (place, identity) in self.identities.iter().enumerate() {
            identity.check()?;
            if self.identities[..place].contains(identity) {
                return Err("an identity stands twice".into());
            }
        }
        self.labels.values().try_for_each(|label| accounts::check_name(label)).map_err(|rule| format!("a label {rule}"))
    }
}

impl From<Record> for DetailedRecord {
    fn from(record: Record) -> Self {
        let (suspended, identities, labels, claims, self_named, barred) = Default::default();
        Self { record, suspended, identities, labels, claims, self_named, barred }
    }
}

impl fmt::Display for DetailedRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.record.fmt(f)
    }
}
