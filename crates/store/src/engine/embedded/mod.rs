//! The embedded engine: the same scripts in Lua 5.1 over one redb file, on a thread of their own.

mod commands;
mod file;
mod keyspace;
mod lua;
mod msgpack;
mod numbers;
mod rows;
mod sandbox;
mod sorted_sets;
mod worker;

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use tokio::sync::{Semaphore, oneshot};

pub use self::file::DataFile;
pub use self::sandbox::{Sandbox, Snapshot};
use self::worker::{Invocation, Job, Listeners, Page, Reply, Worker};
use super::{CALL_TIMEOUT, Listener, MAX_PUBLISH_BACKLOG, Script, bad_cursor, timed_out};
use crate::{StoreError, Timestamp};

/// The most calls that wait in the thread's queue. Further callers wait for a permit, within their timeout.
const MAX_QUEUED_CALLS: usize = 1024;
/// With less space free, the file may be unable to grow.
const LEAST_FREE_BYTES: u64 = 1 << 20;

pub struct Embedded {
    pub file_created: Option<Timestamp>,
    dir: PathBuf,
    /// Bounded by the two semaphores: each job carries its permit.
    jobs: mpsc::Sender<Job>,
    call_permits: Arc<Semaphore>,
    message_bytes: Arc<Semaphore>,
    listeners: Listeners,
    thread: Option<JoinHandle<()>>,
}

impl Embedded {
    pub fn start(file: DataFile, dir: &Path) -> Result<Self, StoreError> {
        let (listeners, file_created) = (Listeners::default(), file.created());
        let worker = Worker::new(file, listeners.clone());
        let (jobs, queue) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("store".into())
            .spawn(move || worker.run(&queue))
            .map_err(|error| StoreError::Setup(format!("cannot start the store's thread: {error}")))?;
        Ok(Self {
            file_created,
            dir: dir.into(),
            jobs,
            call_permits: Arc::new(Semaphore::new(MAX_QUEUED_CALLS)),
            message_bytes: Arc::new(Semaphore::new(MAX_PUBLISH_BACKLOG)),
            listeners,
            thread: Some(thread),
        })
    }

    pub async fn run(&self, script: &'static Script, keys: &[String], args: &[&[u8]]) -> Result<Vec<u8>, StoreError> {
        let (keys, args) = (keys.to_vec(), args.iter().map(|arg| arg.to_vec()).collect());
        self.ask(|reply| Job::Run(Invocation { script, keys, args, reply })).await
    }

    pub async fn scan(&self, prefix: &str, cursor: Option<&str>) -> Result<Page, StoreError> {
        if cursor.is_some_and(|last_key| !last_key.starts_with(prefix)) {
            return Err(bad_cursor());
        }
        self.ask(|reply| Job::Scan { prefix: prefix.into(), after: cursor.map(Into::into), reply }).await
    }

    async fn ask<T>(&self, job: impl FnOnce(Reply<T>) -> Job) -> Result<T, StoreError> {
        let answer = async {
            let permit = self.call_permits.clone().acquire_owned().await.ok()?;
            let (sender, answer) = oneshot::channel();
            self.jobs.send(job(Reply { sender, _permit: permit })).ok()?;
            answer.await.ok()
        };
        let answer = tokio::time::timeout(CALL_TIMEOUT, answer).await.map_err(|_| timed_out(CALL_TIMEOUT))?;
        answer.unwrap_or_else(|| Err(StoreError::Unavailable("its thread has stopped".into())))
    }

    pub async fn lack_of_space(&self) -> Option<String> {
        let dir = self.dir.clone();
        let disk = tokio::task::spawn_blocking(move || rustix::fs::statvfs(dir)).await.ok()?.ok()?;
        // A file system without a size reports no blocks at all.
        (disk.f_blocks > 0 && disk.f_bavail * disk.f_frsize < LEAST_FREE_BYTES).then(|| {
            format!(
                "the disk of {:?} is full, so pins, rotations and keys may not be stored; free some space",
                self.dir
            )
        })
    }

    pub fn publish(&self, channel: &str, message: Vec<u8>) {
        let size = u32::try_from(size_of::<Job>() + channel.len() + message.len()).unwrap_or(u32::MAX);
        if let Ok(bytes) = self.message_bytes.clone().try_acquire_many_owned(size) {
            let _ = self.jobs.send(Job::Publish { channel: channel.into(), message, _bytes: bytes });
        }
    }

    pub fn subscribe(&self, channel: &str, listener: Listener) -> impl Send + Sync + use<> {
        let registration = self.listeners.add(channel, listener);
        let _ = self.jobs.send(Job::ConfirmSubscriptions);
        registration
    }
}

impl Drop for Embedded {
    /// Waits for the thread, which holds the folder's lock.
    fn drop(&mut self) {
        let _ = self.jobs.send(Job::Stop);
        // A listener may own the last clone, and a thread cannot wait for itself.
        if let Some(worker) = self.thread.take().filter(|worker| worker.thread().id() != thread::current().id()) {
            let _ = worker.join();
        }
    }
}
