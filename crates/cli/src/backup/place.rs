//! Where a backup comes from or goes to: a store that this process opens, or the store of a running relay.

use super::contents::{Contents, Counts};
use super::file::Writer;
use crate::admin::client::{Relay, encode};
use anyhow::{Context, Result};
use reqwest::Method;
use std::collections::HashSet;
use std::fmt;
use std::io::{BufWriter, Write};
use tofu_relay_control::admin_api::{Done, Imported};
use tofu_relay_store::Store;
use tofu_relay_store::backup::{self, Batch, Effect, Page, Record};
use tokio::runtime::Runtime;

pub enum Place {
    Store { store: Store, runtime: Runtime, name: String },
    Relay(Relay),
}

impl Place {
    /// `on_page` hears how far it has come, and can stop it.
    pub fn write_export(
        &self,
        out: impl Write,
        after_loss: bool,
        mut on_page: impl FnMut(Counts) -> Result<()>,
    ) -> Result<Contents> {
        const UNWRITABLE: &str = "cannot write the export";
        let mut pages = self.pages(None, after_loss);
        // So that a store which refuses leaves no header behind.
        let first = pages.next().transpose()?;
        let mut writer = Writer::begin(BufWriter::new(out)).context(UNWRITABLE)?;
        // Only Redis's scan can give a record twice.
        let (may_repeat, mut written) =
            (!matches!(self, Self::Store { store, .. } if store.engine().is_embedded()), HashSet::new());
        for page in first.map(Ok).into_iter().chain(pages) {
            for record in page?.iter().filter(|record| !may_repeat || written.insert(record.to_string())) {
                writer.write(record).context(UNWRITABLE)?;
            }
            on_page(writer.counts())?;
        }
        writer.finish().context(UNWRITABLE)
    }

    /// From that cursor on. All rooms come before the first account.
    pub fn pages(&self, from: Option<&str>, after_loss: bool) -> impl Iterator<Item = Result<Vec<Record>>> {
        let mut next = Some(from.map(str::to_owned));
        std::iter::from_fn(move || {
            let page = self.page(next.take()?.as_deref(), after_loss);
            Some(page.map(|page| {
                next = page.next.map(Some);
                page.records
            }))
        })
    }

    fn page(&self, cursor: Option<&str>, after_loss: bool) -> Result<Page> {
        match self {
            Self::Store { store, runtime, .. } => Ok(runtime.block_on(backup::export(store, cursor, after_loss))?),
            Self::Relay(relay) => {
                let cursor = cursor.map(|cursor| format!("&cursor={}", encode(cursor))).unwrap_or_default();
                relay.call(Method::GET, &format!("/admin/export?after_loss={after_loss}{cursor}"))
            }
        }
    }

    pub fn import(&self, batch: &Batch) -> Result<Vec<Effect>> {
        match self {
            Self::Store { store, runtime, .. } => Ok(runtime.block_on(backup::import(store, batch))?),
            Self::Relay(relay) => Ok(relay.send::<Imported>(Method::POST, "/admin/import", batch)?.effects),
        }
    }

    pub fn finish_import(&self) -> Result<()> {
        match self {
            Self::Store { store, runtime, .. } => Ok(runtime.block_on(store.run(&backup::end_grace_period()))?),
            Self::Relay(relay) => relay.call(Method::POST, "/admin/import/finish").map(|_: Done| ()),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Store { name, .. } => f.write_str(name),
            Self::Relay(relay) => write!(f, "the relay at {}", relay.address),
        }
    }
}
