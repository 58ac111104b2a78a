//! A folder of dated backups: adding one, and removing those that are no longer needed.

use super::contents::{Contents, Counts, Empty};
use super::file::{contents_of, ensure_replaceable};
use super::place::Place;
use crate::data_folder::{self, DRAFT_PREFIX};
use anyhow::{Context, Result, ensure};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

/// A backup stays until there are this many newer ones, and it is this many days old.
const KEPT: usize = 7;
/// In UTC, and without a colon, which Windows and `scp` would misread.
const NAME: &str = "tofu-relay-%Y-%m-%dT%H%M%SZ.jsonl";
/// A draft that has not grown for this long was left by a crash.
const DRAFT_LIFE: Duration = Duration::from_secs(3600);

/// The newest first. A date in the future is from a clock that was wrong, so that file is left out.
pub fn list(folder: &Path) -> io::Result<Vec<(Timestamp, PathBuf)>> {
    let dated = |entry: fs::DirEntry| {
        let time = TimeZone::UTC.to_timestamp(DateTime::strptime(NAME, entry.file_name().to_str()?).ok()?).ok()?;
        (time <= Timestamp::now() && entry.file_type().ok()?.is_file()).then(|| (time, entry.path()))
    };
    let mut backups = Vec::from_iter(fs::read_dir(folder)?.flatten().filter_map(dated));
    backups.sort_by(|one, other| other.cmp(one));
    Ok(backups)
}

pub fn save(
    place: &Place,
    folder: &Path,
    after_loss: bool,
    on_page: impl FnMut(Counts) -> Result<()>,
) -> Result<(Contents, PathBuf)> {
    remove_old_drafts(folder)?;
    let path = folder.join(Timestamp::now().strftime(NAME).to_string());
    let mut draft = data_folder::draft(&path)?;
    data_folder::give(&draft, data_folder::owner_of(folder)?);
    let contents = place.write_export(&mut draft, after_loss, on_page)?;
    ensure!(!contents.is_empty(), Empty);
    ensure_replaceable(&path, &contents)?;
    data_folder::publish(draft, &path)?;
    Ok((contents, path))
}

/// Removes only what `latest` continues, so the backups of a store that was lost stay until it is restored.
pub fn prune(folder: &Path, latest: &Contents) -> Result<()> {
    let limit = Timestamp::now() - SignedDuration::from_hours(24 * KEPT as i64);
    for (time, path) in list(folder)?.into_iter().skip(KEPT) {
        if time < limit && contents_of(&path).is_ok_and(|earlier| latest.continues(&earlier)) {
            fs::remove_file(&path).with_context(|| format!("cannot remove the old backup {}", path.display()))?;
        }
    }
    Ok(())
}

fn remove_old_drafts(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)?.flatten() {
        let is_old = || entry.metadata()?.modified().map(|at| at.elapsed().is_ok_and(|age| age > DRAFT_LIFE));
        if entry.file_name().to_string_lossy().starts_with(DRAFT_PREFIX) && is_old().unwrap_or(false) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
