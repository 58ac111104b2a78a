//! The backups that a relay on the embedded store makes by itself.

use super::contents::Empty;
use super::dated;
use super::file::contents_of;
use super::place::Place;
use crate::data_folder;
use anyhow::{Result, ensure};
use bytesize::ByteSize;
use jiff::{SignedDuration, Timestamp};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::time::Duration;
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{Store, index};
use tokio::runtime::Builder;

const INTERVAL: SignedDuration = SignedDuration::from_hours(24);
/// Clients reconnect first.
const FIRST_LOOK: Duration = Duration::from_secs(5);
/// The files' dates decide when one is due, so neither a restart nor a sleeping machine puts it off.
const NEXT_LOOK: Duration = Duration::from_secs(60);
/// A backup up to this size is cheap to read at every look.
const SMALL_BACKUP_BYTES: u64 = 64 << 10;
const AFTER_FAILURE: Duration = Duration::from_secs(3600);
/// Of the disk, this much or the size of the store's file stays free, because that file grows by doubling.
const LEAST_FREE_BYTES: u64 = 4 << 20;

/// On a thread of its own, so that a slow disk holds up no socket. Backups go on until the sender is dropped.
pub fn start(store: Store, data_dir: PathBuf) -> Sender<()> {
    let (running, stop) = mpsc::channel();
    tokio::task::spawn_blocking(move || {
        let mut pause = FIRST_LOOK;
        while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = match back_up_if_due(&store, &data_dir, &stop) {
                Err(error) if !error.is::<Empty>() && is_running(&stop) => {
                    let folder = data_dir.join(Engine::BACKUPS);
                    tracing::error!(?folder, "the daily backup failed, and is tried again in an hour: {error:#}");
                    AFTER_FAILURE
                }
                _ => NEXT_LOOK,
            };
        }
    });
    running
}

fn is_running(stop: &Receiver<()>) -> bool {
    stop.try_recv() == Err(TryRecvError::Empty)
}

fn back_up_if_due(store: &Store, data_dir: &Path, stop: &Receiver<()>) -> Result<()> {
    let folder = data_dir.join(Engine::BACKUPS);
    data_folder::make(&folder, None)?;
    let runtime = Builder::new_current_thread().enable_time().build()?;
    if let Some((time, newest)) = dated::list(&folder)?.first()
        && Timestamp::now().duration_since(*time) < INTERVAL
    {
        // A new relay's first backup has nothing to restore, so its first pairing or an import does not wait a day.
        let has_no_room =
            newest.metadata()?.len() < SMALL_BACKUP_BYTES && contents_of(newest).is_ok_and(|it| it.counts.rooms == 0);
        if !has_no_room || runtime.block_on(store.run(&index::rooms(None, 1)))?.is_empty() {
            return Ok(());
        }
    }
    let reserve = data_dir.join("store.redb").metadata().map_or(0, |file| file.len()).max(LEAST_FREE_BYTES);
    let on_page = |_| {
        ensure!(is_running(stop), "the relay is stopping");
        let disk = rustix::fs::statvfs(&folder)?;
        // Some file systems state no size.
        let has_room = disk.f_blocks == 0 || disk.f_bavail.saturating_mul(disk.f_frsize) >= reserve;
        ensure!(has_room, "the disk is nearly full, and its last {} are left to the store", ByteSize(reserve));
        Ok(())
    };
    let place = Place::Store { store: store.clone(), runtime, name: String::new() };
    let (contents, file) = dated::save(&place, &folder, false, on_page)?;
    tracing::info!(?file, "backed up {}", contents.counts);
    if let Err(error) = dated::prune(&folder, &contents) {
        tracing::warn!("{error:#}");
    }
    Ok(())
}
