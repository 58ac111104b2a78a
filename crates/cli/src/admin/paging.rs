//! Lists that the relay gives a page at a time.

use super::Outcome;
use super::client::{Relay, encode};
use crate::output::printable;
use anyhow::Result;
use clap::Args;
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
    /// Start after this id
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    after: Option<String>,
    /// Show them all
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

impl Paging {
    pub const EVERYTHING: Self = Self { limit: NonZeroUsize::MAX, after: None, all: true };

    /// Gathers `/admin/{list}` from as many replies as it takes. `filter` is empty, or parameters that each end in `&`.
    pub fn fetch(self, relay: &Relay, list: &str, filter: &str) -> Result<Value> {
        let wanted = if self.all { usize::MAX } else { self.limit.get() };
        let (mut items, mut next) = (Vec::new(), self.after);
        loop {
            let limit = LONGEST_PAGE.min(wanted - items.len());
            let after = next.map(|id| format!("&after={}", encode(&id))).unwrap_or_default();
            // The items stay untyped, so that `--json` loses none of their fields.
            let mut page: Page<Map<String, Value>> =
                relay.get(&format!("/admin/{list}?{filter}limit={limit}{after}"))?;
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
        list: &str,
        filter: &str,
        table: fn(&List) -> String,
    ) -> Result<Outcome> {
        Ok(Outcome::new(self.fetch(relay, list, filter)?, |page: &Page<List>| {
            let more = page.next.as_deref().map(printable);
            let more = more.map(|next| format!("\nThere are more: add --after {next}, or --all.\n"));
            table(&page.list) + &more.unwrap_or_default()
        }))
    }
}
