//! The files in the data folder that ACME needs. Only their owner can read them.

use super::names::{Directory, Domain};
use crate::server::certificate::read_file;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;
use tokio::task::spawn_blocking;

pub struct Folder {
    pub account: PathBuf,
    /// The key is in the same file, so that one rename replaces both.
    pub certificate: PathBuf,
    pub backoff: PathBuf,
}

impl Folder {
    /// Each directory has its own, so that a certificate from a staging authority is never served in place of a real one.
    pub fn new(data_folder: &Path, directory: &Directory, domain: &Domain) -> Self {
        let digest = hex::encode(&Sha256::digest(directory.as_str())[..4]);
        let authority = data_folder.join("acme").join(format!("{}-{digest}", directory.host()));
        let name = authority.join(domain.as_str());
        Self {
            account: authority.join("account_key.json"),
            certificate: name.join("certificate.pem"),
            backoff: name.join("backoff.json"),
        }
    }
}

/// `None` if it is missing or damaged. Either way it is made anew.
pub async fn read_json<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let path = path.to_owned();
    serde_json::from_slice(&spawn_blocking(move || read_file(&path)).await.ok()?.ok()?).ok()
}

pub async fn write_json(path: &Path, value: &impl Serialize) -> Result<(), String> {
    write(path, serde_json::to_vec(value).map_err(|error| error.to_string())?).await
}

/// The file has mode 0600, and gets its name only once it is whole and on disk.
pub async fn write(path: &Path, contents: Vec<u8>) -> Result<(), String> {
    let target = path.to_owned();
    let writing = spawn_blocking(move || {
        let folder = target.parent().ok_or(io::ErrorKind::InvalidInput)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = NamedTempFile::new_in(folder)?;
        file.write_all(&contents)?;
        file.as_file().sync_all()?;
        file.persist(&target)?;
        File::open(folder)?.sync_all()
    });
    writing.await.unwrap_or_else(|error| Err(error.into())).map_err(|error| format!("cannot write {path:?}: {error}"))
}
