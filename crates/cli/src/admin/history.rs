//! `account history` and `room history`.

use super::Outcome;
use super::client::Relay;
use super::paging::{Paging, parameter};
use crate::output::{Column, cell, table};
use anyhow::Result;
use clap::Args;
use tofu_relay_control::admin_api::{History, HistoryEntry};

#[derive(Args)]
pub struct Search {
    /// From this day in UTC, such as 2027-01-31, or from this time in RFC 3339
    #[arg(long, value_name = "DAY")]
    since: Option<String>,
    /// Up to and including this day or time
    #[arg(long, value_name = "DAY")]
    until: Option<String>,
    /// Only events of this name, such as joined, new_phone or refusal
    #[arg(long, value_name = "NAME")]
    event: Option<String>,
    #[command(flatten)]
    paging: Paging,
}

const COLUMNS: &[Column<HistoryEntry>] = &[
    ("TIME", |entry| cell(&entry.at)),
    ("EVENT", |entry| cell(&entry.event.event)),
    ("ADDRESS", |entry| cell(&entry.event.address)),
    ("FINGERPRINT", |entry| cell(&entry.event.fingerprint)),
    ("WHAT HAPPENED", sentences),
];

impl Search {
    /// `path` ends in `?` or `&`.
    pub fn show(self, relay: &Relay, path: String) -> Result<Outcome> {
        let path =
            path + &parameter("since", self.since) + &parameter("until", self.until) + &parameter("event", self.event);
        self.paging.show(relay, &path, |list: &History| table(&list.history, COLUMNS))
    }
}

fn sentences(entry: &HistoryEntry) -> String {
    let mut text = entry.text.clone();
    if let Some((repeats, first)) = entry.event.repeats.zip(entry.first_at.as_ref()) {
        text += &format!(" That happened {} times since {first}.", u64::from(repeats) + 1);
    }
    if let Some(id) = entry.event.account.filter(|_| entry.event.event == "account_deleted") {
        text += &format!(" Its id is {id}.");
    }
    text.extend(entry.email.as_ref().map(|email| format!(" Its email was {email}.")));
    cell(&text)
}
