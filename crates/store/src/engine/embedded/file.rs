//! The embedded engine's file: `store.redb` in the data folder, with one table, `rows`, from bytes to bytes.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use redb::backends::{FileBackend, InMemoryBackend};
use redb::{
    Database, DatabaseError, ReadOnlyDatabase, ReadableTable, StorageBackend, StorageError, Table, TableDefinition,
    WriteTransaction,
};
use tempfile::NamedTempFile;

use super::Embedded;
use super::rows::{self, Failure, Rows, Visitor};
use crate::engine::{Engine, Kind};
use crate::{StoreError, Timestamp};

const FILE_NAME: &str = "store.redb";
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// Small, because the operating system caches the file too.
const CACHE_BYTES: usize = 4 << 20;
/// Linux dates a file by its last timer tick, and some file systems round down to the second.
const FILE_TIME_LAG: Duration = Duration::from_secs(2);
/// Each commit writes tens of kilobytes, which would wear out an SD card if every count of usage had one.
const LONGEST_UNSYNCED: Duration = Duration::from_secs(60);

type Opener = fn(&Path) -> Result<Database, Fault>;

enum Fault {
    /// The folder had a store, and its data is gone. The text completes a sentence that names the file.
    Lost(String),
    Other(StoreError),
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Other(error)
    }
}

impl Fault {
    fn explain(self, dir: &Path) -> StoreError {
        match self {
            Self::Other(error) => error,
            Self::Lost(cause) => StoreError::Setup(format!(
                "{:?} {cause}; restore a backup with `tofu-relay import {} --data-dir {}`, or move the data folder's \
                 contents away to start empty",
                dir.join(FILE_NAME),
                last_backup(dir).unwrap_or("FILE".into()).display(),
                dir.display()
            )),
        }
    }
}

impl Engine {
    /// The folder, in the data folder, where a relay keeps its own backups.
    pub const BACKUPS: &str = "backups";

    /// Like [`embedded`](Self::embedded), but a store that is lost gives way to an empty one. Also returns the new name
    /// of a damaged file. A dry run works on a copy, and changes nothing.
    pub fn embedded_for_import(dir: &Path, dry_run: bool) -> Result<(Self, Option<PathBuf>), StoreError> {
        let mut moved = None;
        let file = match if dry_run { DataFile::with(dir, copy_database) } else { DataFile::open_or_make(dir) } {
            Err(Fault::Lost(_)) if dry_run => DataFile::with(dir, |dir| load(InMemoryBackend::new(), dir)),
            Err(Fault::Lost(_)) => {
                if DataFile::exists_in(dir)? {
                    let aside = moved.insert(dir.join(format!("{FILE_NAME}.damaged-{}", Timestamp::now().0)));
                    fs::rename(dir.join(FILE_NAME), aside).map_err(|error| unwritable(dir, error))?;
                }
                make(dir).and_then(|()| DataFile::with(dir, open_database))
            }
            file => file,
        };
        let engine = Embedded::start(file.map_err(|fault| fault.explain(dir))?, dir)?;
        Ok((Self(Kind::Embedded(Arc::new(engine))), moved))
    }
}

pub struct DataFile {
    dir: PathBuf,
    opener: Opener,
    /// A transaction that is kept open, and since when. It comes before the database, so that it is dropped first.
    unsynced: Option<(WriteTransaction, Instant)>,
    database: Option<Database>,
    /// After an I/O error, such as a full disk, redb refuses everything until it is opened again.
    failed: bool,
    /// No commit has succeeded since such an error, so a change that waited for one would most likely be lost.
    must_sync_all: bool,
}

impl DataFile {
    pub fn exists_in(dir: &Path) -> Result<bool, StoreError> {
        let unreadable = |error| StoreError::Setup(format!("cannot read the data folder {dir:?}: {error}"));
        dir.join(FILE_NAME).try_exists().map_err(unreadable)
    }

    /// The latest time at which the file can have been made. `None` where the file system does not date that.
    pub fn created(&self) -> Option<Timestamp> {
        let created = fs::metadata(self.dir.join(FILE_NAME)).and_then(|file| file.created()).ok()?;
        Some(Timestamp::default() + created.duration_since(UNIX_EPOCH).ok()? + FILE_TIME_LAG)
    }

    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        Self::open_or_make(dir).map_err(|fault| fault.explain(dir))
    }

    fn open_or_make(dir: &Path) -> Result<Self, Fault> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|error| unwritable(dir, error))?;
        if is_new(dir)? {
            make(dir)?;
        }
        Self::with(dir, open_database)
    }

    /// In memory, because redb writes to a file that it opens, and opens none read-only that a crash has left.
    pub fn copy(dir: &Path) -> Result<Self, StoreError> {
        Self::with(dir, copy_database).map_err(|fault| fault.explain(dir))
    }

    fn with(dir: &Path, opener: Opener) -> Result<Self, Fault> {
        Ok(Self {
            dir: dir.into(),
            opener,
            unsynced: None,
            database: Some(opener(dir)?),
            failed: false,
            must_sync_all: false,
        })
    }

    /// Runs `work` in a transaction. What it changed under [`FileRows::must_sync`] is on disk when this returns, and any
    /// other change within [`LONGEST_UNSYNCED`], if calls go on.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut FileRows) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let database = match self.database.take().filter(|_| !self.failed) {
            Some(database) => database,
            None => (self.opener)(&self.dir)
                .map_err(|fault| StoreError::Unavailable(fault.explain(&self.dir).to_string()))?,
        };
        let result = self.transact_in(&database, work);
        (self.database, self.failed) = (Some(database), result.is_err());
        self.must_sync_all |= self.failed;
        result
    }

    fn transact_in<T>(
        &mut self,
        database: &Database,
        work: impl FnOnce(&mut FileRows) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let (transaction, since) = match self.unsynced.take() {
            Some((transaction, since)) => (transaction, Some(since)),
            None => (database.begin_write().map_err(storage)?, None),
        };
        let table = transaction.open_table(ROWS).map_err(storage)?;
        let mut rows = FileRows { table, must_sync: true, changed: false, is_sync_due: false };
        let value = work(&mut rows)?;
        let (since, is_sync_due) = (since.or(rows.changed.then(Instant::now)), rows.is_sync_due || self.must_sync_all);
        drop(rows);
        match since {
            None => transaction.abort().map_err(storage)?,
            Some(since) if is_sync_due || since.elapsed() >= LONGEST_UNSYNCED => {
                transaction.commit().map_err(storage)?;
                self.must_sync_all = false;
            }
            Some(since) => self.unsynced = Some((transaction, since)),
        }
        Ok(value)
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.unsynced.take().map(|(transaction, _)| transaction.commit()) {
            tracing::warn!(%error, "cannot store the last minute's usage");
        }
    }
}

/// The names of a relay's own backups sort by date.
fn last_backup(dir: &Path) -> Option<PathBuf> {
    let paths = fs::read_dir(dir.join(Engine::BACKUPS)).ok()?.flatten().map(|entry| entry.path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "jsonl")).max()
}

fn is_new(dir: &Path) -> Result<bool, Fault> {
    let is_missing = !DataFile::exists_in(dir)?;
    if is_missing && last_backup(dir).is_some() {
        return Err(Fault::Lost("is missing, but the folder has backups".into()));
    }
    Ok(is_missing)
}

/// The file gets its name only once it is a store, so that no crash leaves one that looks damaged.
fn make(dir: &Path) -> Result<(), Fault> {
    let unwritable = |error| unwritable(dir, error);
    let file = NamedTempFile::with_prefix_in(".store-", dir).map_err(unwritable)?;
    match_owner(file.as_file(), file.path(), dir).map_err(unwritable)?;
    drop(load(FileBackend::new(file.reopen().map_err(unwritable)?), dir)?);
    file.as_file().sync_all().map_err(unwritable)?;
    match file.persist_noclobber(dir.join(FILE_NAME)) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(unwritable(failure.error).into()),
        // A new file's name is durable only once its folder is synced.
        _ => Ok(File::open(dir).and_then(|folder| folder.sync_all()).map_err(unwritable)?),
    }
}

/// Root's file in another user's folder becomes that user's, or their relay could not open it. That user can also put
/// a link there, which must not lead root to anyone else's file.
fn match_owner(file: &File, path: &Path, dir: &Path) -> io::Result<()> {
    let (folder, opened, named) = (fs::metadata(dir)?, file.metadata()?, fs::symlink_metadata(path)?);
    if folder.uid() != 0 && opened.uid() != folder.uid() {
        if (opened.dev(), opened.ino(), opened.nlink()) != (named.dev(), named.ino(), 1) {
            return Err(io::Error::other(format!("{FILE_NAME} is a link to a file that is not the folder's owner's")));
        } else if opened.uid() == 0 {
            // It fails for any other user, who has opened the file all the same.
            let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
        }
    }
    Ok(())
}

fn open_database(dir: &Path) -> Result<Database, Fault> {
    let (path, unwritable) = (dir.join(FILE_NAME), |error| unwritable(dir, error));
    let file = OpenOptions::new().read(true).write(true).open(&path).map_err(unwritable)?;
    match_owner(&file, &path, dir).map_err(unwritable)?;
    ensure_bytes(file.metadata().map_err(unwritable)?.len())?;
    load(FileBackend::new(file), dir)
}

fn copy_database(dir: &Path) -> Result<Database, Fault> {
    let (path, memory) = (dir.join(FILE_NAME), InMemoryBackend::new());
    if !is_new(dir)? {
        // For its lock alone. Whatever else is wrong with the file shows in the copy.
        let reader = ReadOnlyDatabase::open(&path);
        if reader.as_ref().is_err_and(is_locked) {
            return Err(StoreError::Locked(dir.into()).into());
        }
        let bytes = fs::read(&path).map_err(|error| StoreError::Setup(format!("cannot read {path:?}: {error}")))?;
        ensure_bytes(bytes.len() as u64)?;
        let copied = memory.set_len(bytes.len() as u64).and_then(|()| memory.write(0, &bytes));
        copied.map_err(|error| StoreError::from(storage(error)))?;
    }
    load(memory, dir)
}

/// redb would take such a file for a new store.
fn ensure_bytes(length: u64) -> Result<(), Fault> {
    if length == 0 {
        Err(Fault::Lost("is damaged: it has no bytes, as after a copy onto a full disk".into()))
    } else {
        Ok(())
    }
}

fn is_locked(error: &DatabaseError) -> bool {
    matches!(error, DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch)
}

fn load(backend: impl StorageBackend, dir: &Path) -> Result<Database, Fault> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder.create_with_backend(backend).map_err(|error| match error {
        error if is_locked(&error) => StoreError::Locked(dir.into()).into(),
        DatabaseError::Storage(StorageError::Io(error))
            if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            unwritable(dir, error).into()
        }
        error => Fault::Lost(format!("is damaged ({error})")),
    })
}

fn unwritable(dir: &Path, error: io::Error) -> StoreError {
    StoreError::Setup(format!(
        "cannot write to the data folder {dir:?}: {error}; let this user write there, or choose another --data-dir"
    ))
}

fn storage(error: impl std::fmt::Display) -> Failure {
    Failure::Storage(format!("{FILE_NAME}: {error}"))
}

pub struct FileRows<'a> {
    table: Table<'a, &'static [u8], &'static [u8]>,
    /// Whether the changes that come next must be on disk at once.
    pub must_sync: bool,
    changed: bool,
    is_sync_due: bool,
}

impl Rows for FileRows<'_> {
    fn get(&self, name: &[u8]) -> rows::Result<Option<Vec<u8>>> {
        Ok(self.table.get(name).map_err(storage)?.map(|value| value.value().to_vec()))
    }

    fn replace(&mut self, name: &[u8], value: Option<&[u8]>) -> rows::Result<Option<Vec<u8>>> {
        let old = match value {
            Some(value) => self.table.insert(name, value),
            None => self.table.remove(name),
        };
        let old = old.map_err(storage)?.map(|old| old.value().to_vec());
        if old.as_deref() != value {
            (self.changed, self.is_sync_due) = (true, self.is_sync_due || self.must_sync);
        }
        Ok(old)
    }

    fn visit(&self, start: &[u8], visitor: Visitor) -> rows::Result<()> {
        for row in self.table.range(start..).map_err(storage)? {
            let (name, value) = row.map_err(storage)?;
            if !visitor(name.value(), value.value()) {
                break;
            }
        }
        Ok(())
    }
}
