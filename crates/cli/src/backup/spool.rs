//! A checked export, held in temporary files, so that an import of any size needs the same memory.

use super::Progress;
use super::contents::Counts;
use super::file::Reader;
use super::first_account::has_the_name;
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use tempfile::SpooledTempFile;
use tofu_relay_relay::Tiers;
use tofu_relay_store::backup::Record;
use tofu_relay_store::{AccountId, Timestamp};

/// A batch is full at either size. Both leave room under the admin API's limits.
const BATCH_RECORDS: usize = 250;
const BATCH_BYTES: usize = 1 << 20;
/// Up to this size, each of the three files stays in memory, so a small import needs no temporary folder.
const BYTES_IN_MEMORY: usize = 2 << 20;
/// The search for a repeated record holds about this many names at a time.
const NAMES_AT_ONCE: u64 = 100_000;
/// The most tiers, and the most accounts with the first account's name, that are noted.
const MAX_NOTED: usize = 32;

pub struct Spool {
    pub counts: Counts,
    pub exported_at: Option<jiff::Timestamp>,
    /// Those of live accounts, except the default.
    pub tiers: BTreeSet<String>,
    pub first_accounts: Vec<AccountId>,
    accounts: Lines,
    rooms: Lines,
}

impl Spool {
    /// Reads and checks all of `input`.
    pub fn fill(input: impl Read) -> Result<Self> {
        let (mut accounts, mut rooms, mut names) = (Lines::new(), Lines::new(), Lines::new());
        let (mut tiers, mut first_accounts, mut counts) = (BTreeSet::new(), Vec::new(), Counts::default());
        let (mut reader, mut progress) = (Reader::default(), Progress::new());
        reader.read(input, |record, line, number| {
            record.check(Timestamp::now()).map_err(|fault| anyhow!("in {record}, {fault}"))?;
            counts.add(record);
            progress.show(format_args!("Reading: {counts}"));
            names.push(format!("{number} {record}").as_bytes())?;
            let Record::Account(account) = record else { return rooms.push(line) };
            if !account.deleted && account.tier != Tiers::DEFAULT && tiers.len() < MAX_NOTED {
                tiers.insert(account.tier.clone());
            }
            if has_the_name(account) && first_accounts.len() < MAX_NOTED {
                first_accounts.push(account.id);
            }
            accounts.push(line)
        })?;
        ensure_no_repeat(&mut names, counts.total())?;
        // Now, so that a full disk stops the import before it has begun.
        accounts.flush().and_then(|()| rooms.flush())?;
        Ok(Self { counts, exported_at: reader.exported_at, tiers, first_accounts, accounts, rooms })
    }

    /// Every account comes in an earlier batch than any room.
    pub fn for_each_batch(&mut self, mut visit: impl FnMut(Vec<Record>) -> Result<()>) -> Result<()> {
        for lines in [&mut self.accounts, &mut self.rooms] {
            let (mut lines, mut batch, mut bytes) = (lines.read()?.peekable(), Vec::new(), 0);
            while let Some(line) = lines.next().transpose()? {
                batch.push(serde_json::from_str::<serde_json::Value>(&line).and_then(serde_json::from_value)?);
                bytes += line.len();
                if batch.len() == BATCH_RECORDS || bytes >= BATCH_BYTES || lines.peek().is_none() {
                    visit(std::mem::take(&mut batch))?;
                    bytes = 0;
                }
            }
        }
        Ok(())
    }
}

/// Each pass looks at its own share of the names.
fn ensure_no_repeat(names: &mut Lines, count: u64) -> Result<()> {
    let (passes, hasher) = (count.div_ceil(NAMES_AT_ONCE), RandomState::new());
    for pass in 0..passes {
        let mut seen = HashSet::new();
        for line in names.read()? {
            let line = line?;
            let (number, name) = line.split_once(' ').unwrap_or_default();
            let is_new = hasher.hash_one(name) % passes != pass || seen.insert(name.to_owned());
            ensure!(is_new, "line {number}: {name} is in the file twice");
        }
    }
    Ok(())
}

/// The file is private, and has no name.
struct Lines(BufWriter<SpooledTempFile>);

impl Lines {
    fn new() -> Self {
        Self(BufWriter::new(SpooledTempFile::new(BYTES_IN_MEMORY)))
    }

    fn push(&mut self, line: &[u8]) -> Result<()> {
        self.0.write_all(line).and_then(|()| self.0.write_all(b"\n")).with_context(no_room)
    }

    fn flush(&mut self) -> Result<()> {
        self.0.flush().with_context(no_room)
    }

    fn read(&mut self) -> Result<io::Lines<impl BufRead>> {
        self.0.rewind().with_context(no_room)?;
        Ok(BufReader::new(self.0.get_mut()).lines())
    }
}

fn no_room() -> String {
    format!("cannot keep a copy in {}; set TMPDIR to a folder that has room for it", std::env::temp_dir().display())
}
