//! The embedded engine's file: `store.redb` in the data folder, with one table, `rows`, from bytes to bytes.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use redb::backends::{FileBackend, InMemoryBackend};
use redb::{
    Database, DatabaseError, ReadOnlyDatabase, ReadableTable, StorageBackend, StorageError, Table, TableDefinition,
};

use super::rows::{self, Failure, Rows, Visitor};
use crate::{StoreError, Timestamp};

const FILE_NAME: &str = "store.redb";
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// Small, because the operating system caches the file too.
const CACHE_BYTES: usize = 4 << 20;

pub struct DataFile {
    dir: PathBuf,
    opener: fn(&Path) -> Result<Database, StoreError>,
    database: Option<Database>,
    /// After an I/O error, such as a full disk, redb refuses everything until it is opened again.
    failed: bool,
}

impl DataFile {
    pub fn exists_in(dir: &Path) -> Result<bool, StoreError> {
        let unreadable = |error| StoreError::Setup(format!("cannot read the data folder {dir:?}: {error}"));
        dir.join(FILE_NAME).try_exists().map_err(unreadable)
    }

    /// `None` where the file system does not keep it.
    pub fn created(&self) -> Option<Timestamp> {
        let created = fs::metadata(self.dir.join(FILE_NAME)).and_then(|file| file.created()).ok()?;
        Some(Timestamp::default() + created.duration_since(UNIX_EPOCH).ok()?)
    }

    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        Self::with(dir, open_database)
    }

    /// In memory, because redb writes to a file that it opens, and opens none read-only that a crash has left.
    pub fn copy(dir: &Path) -> Result<Self, StoreError> {
        Self::with(dir, copy_database)
    }

    fn with(dir: &Path, opener: fn(&Path) -> Result<Database, StoreError>) -> Result<Self, StoreError> {
        Ok(Self { dir: dir.into(), opener, database: Some(opener(dir)?), failed: false })
    }

    /// Runs `work` in one transaction, which is on disk when this returns. One that changed nothing costs no sync.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut dyn Rows) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let database = match self.database.take().filter(|_| !self.failed) {
            Some(database) => database,
            None => (self.opener)(&self.dir).map_err(|error| StoreError::Unavailable(error.to_string()))?,
        };
        let result = transact(self.database.insert(database), work);
        self.failed = result.is_err();
        result
    }
}

fn transact<T>(db: &Database, work: impl FnOnce(&mut dyn Rows) -> Result<T, StoreError>) -> Result<T, StoreError> {
    let transaction = db.begin_write().map_err(storage)?;
    let mut rows = FileRows { table: transaction.open_table(ROWS).map_err(storage)?, changed: false };
    let value = work(&mut rows)?;
    let changed = rows.changed;
    drop(rows);
    if changed {
        transaction.commit().map_err(storage)?;
    } else {
        transaction.abort().map_err(storage)?;
    }
    Ok(value)
}

fn open_database(dir: &Path) -> Result<Database, StoreError> {
    let path = dir.join(FILE_NAME);
    let unwritable = |error: io::Error| {
        StoreError::Setup(format!(
            "cannot write to the data folder {dir:?}: {error}; let this user write there, or choose another --data-dir"
        ))
    };
    DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(unwritable)?;
    let mut options = OpenOptions::new();
    let file = options.read(true).write(true).create(true).mode(0o600).open(&path).map_err(unwritable)?;
    // A new file's name is durable only once its folder is synced.
    File::open(dir).and_then(|folder| folder.sync_all()).map_err(unwritable)?;

    load(FileBackend::new(file), dir, unwritable)
}

fn copy_database(dir: &Path) -> Result<Database, StoreError> {
    let (path, memory) = (dir.join(FILE_NAME), InMemoryBackend::new());
    let unreadable = |error: io::Error| StoreError::Setup(format!("cannot read {path:?}: {error}"));
    if DataFile::exists_in(dir)? {
        // For its lock alone. Whatever else is wrong with the file shows in the copy.
        let reader = ReadOnlyDatabase::open(&path);
        if reader.as_ref().is_err_and(is_locked) {
            return Err(StoreError::Locked(dir.into()));
        }
        let bytes = fs::read(&path).map_err(unreadable)?;
        memory.set_len(bytes.len() as u64).and_then(|()| memory.write(0, &bytes)).map_err(storage)?;
    }
    load(memory, dir, unreadable)
}

fn is_locked(error: &DatabaseError) -> bool {
    matches!(error, DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch)
}

fn load(
    backend: impl StorageBackend,
    dir: &Path,
    on_io: impl Fn(io::Error) -> StoreError,
) -> Result<Database, StoreError> {
    let (path, mut builder) = (dir.join(FILE_NAME), Database::builder());
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder.create_with_backend(backend).map_err(|error| match error {
        error if is_locked(&error) => StoreError::Locked(dir.into()),
        DatabaseError::Storage(StorageError::Io(error))
            if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            on_io(error)
        }
        error => StoreError::Setup(format!(
            "{path:?} is damaged ({error}); restore it from a backup, or move it away to start empty"
        )),
    })
}

fn storage(error: impl std::fmt::Display) -> Failure {
    Failure::Storage(format!("{FILE_NAME}: {error}"))
}

struct FileRows<'a> {
    table: Table<'a, &'static [u8], &'static [u8]>,
    changed: bool,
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
        self.changed |= old.as_deref() != value;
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
