//! `tofu-relay export`.

use super::contents::{Contents, Counts, Empty};
use super::file::ensure_replaceable;
use super::locate::{self, Purpose};
use super::place::Place;
use super::{Progress, dated, is_standard_stream};
use crate::data_folder;
use crate::output::remark;
use crate::settings::Flags;
use anyhow::{Context, Result, ensure};
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(args = super::flags())]
pub struct Options {
    /// Where to write it; - is standard output. A folder gets a dated file, and keeps those of the last 7 days
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Replace the file if it exists, unless it is a backup of data that the store has lost
    #[arg(long)]
    force: bool,
    /// Export what is left of a store that has lost data
    #[arg(long)]
    after_loss: bool,
}

pub fn run(Options { file, force, after_loss }: Options, flags: Flags) -> Result<()> {
    let (place, _) = locate::open(&flags.or_service().load()?, Purpose::Export)?;
    // Under `docker exec -t` and `ssh -t`, standard error ends up in the file too.
    let mut progress = (!is_standard_stream(&file) || !io::stdout().is_terminal()).then(Progress::new);
    let on_page = |counts: Counts| {
        progress.iter_mut().for_each(|progress| progress.show(format_args!("Exporting: {counts}")));
        Ok(())
    };
    let (contents, name) = if is_standard_stream(&file) {
        let contents = place.write_export(io::stdout().lock(), after_loss, on_page)?;
        // The output may be about to take a backup's place.
        ensure!(after_loss || !contents.is_empty(), Empty);
        (contents, String::new())
    } else if file.is_dir() {
        let saved = dated::save(&place, &file, after_loss, on_page);
        let (contents, path) = saved.with_context(|| format!("no backup was made in {}", file.display()))?;
        dated::prune(&file, &contents)?;
        (contents, format!(" to {}", path.display()))
    } else {
        let written = write_file(&place, &file, force, after_loss, on_page);
        (written.with_context(|| format!("{} was not written", file.display()))?, String::new())
    };
    if progress.take().is_some() {
        remark(format!("Exported {} from {place}{name}.", contents.counts));
    }
    Ok(())
}

fn write_file(
    place: &Place,
    path: &Path,
    force: bool,
    after_loss: bool,
    on_page: impl FnMut(Counts) -> Result<()>,
) -> Result<Contents> {
    if let Ok(existing) = path.metadata() {
        ensure!(existing.is_file(), "it is not a regular file; to write to a pipe, leave the name out");
        ensure!(force, "it exists already; add --force to replace it");
    }
    let mut draft = data_folder::draft(path)?;
    let contents = place.write_export(&mut draft, after_loss, on_page)?;
    ensure_replaceable(path, &contents)?;
    ensure!(after_loss || !contents.is_empty(), Empty);
    data_folder::publish(draft, path)?;
    Ok(contents)
}
