//! `tofu-relay import`: checks the whole file, looks for conflicts, and only then writes.

use super::locate::{self, Purpose};
use super::place::Place;
use super::spool::Spool;
use super::{Progress, first_account, is_standard_stream};
use crate::output::{self, printable, remark};
use crate::settings::Flags;
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use tofu_relay_store::backup::{Batch, Conflict, Effect, Record};

/// Ids are random, so even two stores of a million accounts share only a few hundred.
const MAX_TAKEN_IDS: usize = 100_000;

#[derive(clap::Args)]
#[command(args = super::flags())]
pub struct Options {
    /// A file from `tofu-relay export`; - is standard input
    file: PathBuf,
    /// In a conflict, take the file's pin or account
    #[arg(long)]
    overwrite: bool,
    /// In a conflict, keep the store's pin or account
    #[arg(long, conflicts_with = "overwrite")]
    skip_conflicts: bool,
    /// Only check the file, and say what would happen
    #[arg(long)]
    dry_run: bool,
}

pub fn run(Options { file, overwrite, skip_conflicts, dry_run }: Options, flags: Flags) -> Result<()> {
    let settings = flags.or_service().load()?;
    let mut spool = read(&file).with_context(|| format!("nothing was imported from {}", file.display()))?;
    let (place, next_step) = locate::open(&settings, if dry_run { Purpose::DryRun } else { Purpose::Import })?;
    // An export names each account's tier, but the tiers' limits are settings of the relay.
    if !spool.tiers.is_empty() {
        let names = printable(&Vec::from_iter(spool.tiers.iter().cloned()).join(", "));
        remark(format!("note: give the relay these tiers in --tiers, or their accounts cannot connect: {names}"));
    }
    let (has_policy, counts, about_date) = (overwrite || skip_conflicts, spool.counts, about_date(spool.exported_at));

    if dry_run || !has_policy {
        let report = merge(&place, &mut spool, overwrite, true)?;
        ensure!(
            has_policy || report.conflicts == 0,
            "nothing was imported, because of the conflicts above: add --skip-conflicts to keep what the store has, \
             or --overwrite to take what the file has"
        );
        if dry_run {
            first_account::give_way(&place, &spool.first_accounts, true)?;
            return output::print(format!("Would import {counts} into {place}{}.\n{about_date}\n", report.summary()));
        }
    }

    let report = merge(&place, &mut spool, overwrite, false).and_then(|report| {
        first_account::give_way(&place, &spool.first_accounts, false)?;
        place.finish_import().map(|()| report)
    });
    let report = report.context("the import broke off; run it again to finish it")?;
    let next_step = next_step.map(|step| format!("Next, run: {step}\n")).unwrap_or_default();
    output::print(format!("Imported {counts} into {place}{}.\n{about_date}\n{next_step}", report.summary()))?;
    ensure!(has_policy || report.conflicts == 0, "the conflicts above arose during the import, and were skipped");
    Ok(())
}

fn read(path: &Path) -> Result<Spool> {
    if is_standard_stream(path) { Spool::fill(io::stdin().lock()) } else { Spool::fill(File::open(path)?) }
}

fn about_date(exported_at: Option<jiff::Timestamp>) -> String {
    format!(
        "The backup {}. Whatever was revoked, suspended or deleted after it is valid again, unless this store knows of \
         the change.",
        exported_at.map_or("has no date".to_owned(), |time| format!("is from {time}"))
    )
}

fn merge(place: &Place, spool: &mut Spool, overwrite: bool, dry_run: bool) -> Result<Report> {
    let (mut report, mut progress, mut done) = (Report::default(), Progress::new(), 0);
    let total = spool.counts.total();
    // Ids that are someone else's in the store, who must not be given these rooms.
    let mut taken = HashSet::new();
    spool.for_each_batch(|records| {
        let (orphans, records) = records.into_iter().partition::<Vec<_>, _>(
            |it| matches!(it, Record::Room(room) if room.owner.is_some_and(|owner| taken.contains(&owner))),
        );
        let batch = Batch { records, overwrite, dry_run };
        for (record, effect) in batch.records.iter().zip(place.import(&batch)?) {
            if let (Record::Account(account), Effect::Conflict(Conflict::OtherAccount)) = (record, effect) {
                taken.insert(account.id);
            }
            report.add(record, effect);
        }
        ensure!(taken.len() <= MAX_TAKEN_IDS, "over {MAX_TAKEN_IDS} accounts have the id of an unrelated one");
        orphans.iter().for_each(|room| report.add(room, Effect::Conflict(Conflict::OtherAccount)));
        done += orphans.len() + batch.records.len();
        progress.show(format_args!("{}: {done} of {total}", if dry_run { "Comparing" } else { "Importing" }));
        Ok(())
    })?;
    Ok(report)
}

#[derive(Default)]
struct Report {
    tally: BTreeMap<&'static str, usize>,
    conflicts: usize,
}

impl Report {
    /// Prints a line for each record that the operator must hear about.
    fn add(&mut self, record: &Record, effect: Effect) {
        let label = match effect {
            Effect::Added => "added",
            Effect::Updated => "updated",
            Effect::Unchanged => "unchanged",
            Effect::Expired => "expired",
            Effect::StaysDeleted => "left out for a deleted account",
            Effect::Overwritten => {
                remark(format!("overwritten: {record}"));
                "overwritten"
            }
            Effect::Conflict(conflict) => {
                remark(format!("conflict: {record} {}", explain(record, conflict)));
                self.conflicts += 1;
                "in conflict"
            }
        };
        *self.tally.entry(label).or_default() += 1;
    }

    fn summary(&self) -> String {
        let parts = Vec::from_iter(self.tally.iter().map(|(label, count)| format!("{count} {label}")));
        if parts.is_empty() { String::new() } else { format!(": {}", parts.join(", ")) }
    }
}

fn explain(record: &Record, conflict: Conflict) -> &'static str {
    match (conflict, record) {
        (Conflict::OtherKey, _) => "is pinned to another key in the store",
        (Conflict::OtherOwner, _) => "has another owner in the store",
        (Conflict::OtherAccount, Record::Room(_)) => "has an owner whose id is an unrelated account's in the store",
        (Conflict::OtherAccount, Record::Account(_)) => "has the id of an unrelated account in the store",
        (Conflict::DeletedInBackup, _) => "is deleted in the file, but not in the store",
        (Conflict::Details, Record::Account(account)) if !account.identities.is_empty() => {
            "has other details in the store, or an identity that the store has unlinked or given to another account. No \
             import links that again: use `account link`"
        }
        (Conflict::Details, _) => "has another name, email, tier or grant in the store, or is not suspended there",
    }
}
