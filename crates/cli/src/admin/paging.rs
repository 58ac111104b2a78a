//! Lists that the relay gives a page at a time.

use super::Outcome;
use super::client::{Relay, encode};
use crate::output::printable;
use anyhow::Result;
use clap::{Args, ValueEnum};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use std::num::NonZeroUsize;
use tofu_relay_control::admin_api::Page;

/// The most that the relay gives in one reply.
const LONGEST_PAGE: usize = 1000;

#[derive(Args)]
pub struct Paging {
    /// Show at most this many
    #[arg(long, value_name = "COUNT", default_value = "100")]
    limit: NonZeroUsize,
    /// Start after this id, or after what the last listing named
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    after: Option<String>,
    /// Show them all
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// A Mac is connected
    Online,
    /// A client was refused in the last 7 days
    Refused,
    /// The account is suspended
    Suspended,
}

/// `NAME=VALUE&`, or nothing without a value.
pub fn parameter(name: &str, value: Option<impl Serialize>) -> String {
    value.map(|value| format!("{name}={}&", encode(json!(value).as_str().unwrap_or_default()))).unwrap_or_default()
}

impl Paging {
    pub const EVERYTHING: Self = Self { limit: NonZeroUsize::MAX, after: None, all: true };

    /// Gathers a list from as many replies as it takes. `path` ends in `?` or `&`, and its last part names the list.
    pub fn fetch(self, relay: &Relay, path: &str) -> Result<Value> {
        let list = path.split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        let wanted = if self.all { usize::MAX } else { self.limit.get() };
        let (mut items, mut next) = (Vec::new(), self.after);
        loop {
            let limit = LONGEST_PAGE.min(wanted - items.len());
            let after = next.map(|id| format!("&after={}", encode(&id))).unwrap_or_default();
            // The items stay untyped, so that `--json` loses none of their fields.
            let mut page: Page<Map<String, Value>> = relay.get(&format!("{path}limit={limit}{after}"))?;
            items.extend(page.list.get_mut(list).and_then(Value::as_array_mut).into_iter().flat_map(std::mem::take));
            if page.next.is_none() || items.len() >= wanted {
                page.list.insert(list.to_owned(), items.into());
                return Ok(json!(page));
            }
            next = page.next;
        }
    }

    pub fn show<List: DeserializeOwned>(
        self,
        relay: &Relay,
        path: &str,
        table: fn(&List) -> String,
    ) -> Result<Outcome> {
        Ok(Outcome::new(self.fetch(relay, path)?, |page: &Page<List>| {
            let more = page.next.as_deref().map(printable);
            let more = more.map(|next| format!("\nThere are more: add --after {next}, or --all.\n"));
            table(&page.list) + &more.unwrap_or_default()
        }))
    }
}
