//! The embedded store's folder, and the private files that are kept in it.

use crate::settings::{Settings, read_secret};
use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};
use rustix::process::geteuid;
use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// Begins the name of a file that is not whole yet.
pub const DRAFT_PREFIX: &str = ".tofu-relay-draft-";

/// A user and a group.
pub type Owner = (u32, u32);

pub fn find(settings: &Settings) -> Result<PathBuf> {
    let usual = || dirs::data_dir().map(|dir| dir.join("tofu-relay"));
    settings.data_dir.clone().or_else(usual).context("this user has no data folder: name one with --data-dir")
}

pub fn admin_token_path(folder: &Path) -> PathBuf {
    folder.join("admin-token")
}

pub fn read_admin_token(folder: &Path) -> Result<String> {
    let path = admin_token_path(folder);
    // Root would send whatever file the folder's owner points it to.
    let is_foreign_link = path.is_symlink() && geteuid().is_root() && owner_of(folder)?.0 != 0;
    ensure!(!is_foreign_link, "{} is a link in another user's folder", path.display());
    read_secret(&path)
}

pub fn read_or_make_admin_token(folder: &Path) -> Result<String> {
    let path = admin_token_path(folder);
    if !path.exists() {
        write_secret(&path, &format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()))?;
    }
    read_admin_token(folder)
}

pub fn write_secret(path: &Path, secret: &str) -> Result<()> {
    let write = || {
        let mut file = draft(path)?;
        give(&file, owner_of(folder_of(path))?);
        writeln!(file, "{secret}")?;
        publish(file, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// A file of mode 0600 beside `path`. It is removed unless it is published.
pub fn draft(path: &Path) -> io::Result<NamedTempFile> {
    NamedTempFile::with_prefix_in(DRAFT_PREFIX, folder_of(path))
}

/// The file gets its name only once it is whole and on disk.
pub fn publish(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}

/// Makes a private folder, and those above it. What root makes goes to `owner`, or else to the owner of the folder above.
pub fn make(folder: &Path, owner: Option<Owner>) -> io::Result<()> {
    if !folder.try_exists()? {
        let above = folder_of(folder);
        make(above, None)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let made = rustix::fs::open(folder, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        give(made, owner.map_or_else(|| owner_of(above), Ok)?);
    }
    Ok(())
}

pub fn owner_of(folder: &Path) -> io::Result<Owner> {
    folder.metadata().map(|it| (it.uid(), it.gid()))
}

/// What root makes for another user's relay must be that user's. It takes the open file, since a name can become a link.
pub fn give(file: impl AsFd, (user, group): Owner) {
    if geteuid().is_root() {
        // Some file systems have no owners to change.
        let _ = fchown(file, Some(user), Some(group));
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
