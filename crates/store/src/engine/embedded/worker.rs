//! The embedded engine's thread: runs the calls that wait together in one transaction, and notifies listeners.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::file::DataFile;
use super::keyspace::Keyspace;
use super::lua::Interpreter;
use crate::StoreError;
use crate::engine::{Listener, PROBE_INTERVAL, SCAN_PAGE, Script, SubscriptionEvent};

/// The most jobs that share one commit, so that the first does not wait long for the last.
const MAX_BATCH: usize = 256;
/// The most expired keys that one transaction purges. Calls get their turn between two.
const MAX_PURGE: usize = 256;

pub type Page = (Vec<String>, Option<String>);

pub enum Job {
    Run(Invocation),
    Scan {
        prefix: String,
        after: Option<String>,
        reply: Reply<Page>,
    },
    Publish {
        channel: String,
        message: Vec<u8>,
        _bytes: OwnedSemaphorePermit,
    },
    /// A listener was added, and waits for [`SubscriptionEvent::Up`].
    ConfirmSubscriptions,
    Stop,
}

pub struct Invocation {
    pub script: &'static Script,
    pub keys: Vec<String>,
    pub args: Vec<Vec<u8>>,
    pub reply: Reply<Vec<u8>>,
}

pub struct Reply<T> {
    pub sender: oneshot::Sender<Result<T, StoreError>>,
    pub _permit: OwnedSemaphorePermit,
}

impl<T> Reply<T> {
    fn send(self, answer: Result<T, StoreError>) {
        let _ = self.sender.send(answer);
    }
}

pub struct Worker {
    file: DataFile,
    interpreter: Interpreter,
    listeners: Listeners,
}

impl Worker {
    pub fn new(file: DataFile, listeners: Listeners) -> Self {
        Self { file, interpreter: Interpreter::new(), listeners }
    }

    pub fn run(mut self, queue: &Receiver<Job>) {
        let mut next_tick = Instant::now() + PROBE_INTERVAL;
        let mut next_purge = next_tick;
        loop {
            let first = queue.recv_timeout(next_tick.min(next_purge).saturating_duration_since(Instant::now()));
            let mut calls = Vec::new();
            for job in first.into_iter().chain(queue.try_iter()).take(MAX_BATCH) {
                match job {
                    // Its caller gave up, and may since have made a call that this one must not follow.
                    Job::Run(call) if call.reply.sender.is_closed() => {}
                    Job::Run(call) => calls.push(call),
                    Job::Scan { prefix, after, reply } => reply.send(self.scan(&prefix, after.as_deref())),
                    Job::Publish { channel, message, .. } => self.listeners.deliver(&channel, &message),
                    Job::ConfirmSubscriptions => self.listeners.confirm_subscriptions(),
                    Job::Stop => return,
                }
            }
            if !calls.is_empty() {
                self.run_batch(calls);
            }
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + PROBE_INTERVAL;
                self.listeners.notify(|entry| entry.confirmed, &SubscriptionEvent::Alive);
            }
            if now >= next_purge && !self.purge_leaves_more() {
                next_purge = next_tick;
            }
        }
    }

    fn run_batch(&mut self, calls: Vec<Invocation>) {
        let outcomes = self.file.transact(|rows| {
            let mut outcomes = Vec::with_capacity(calls.len());
            for call in &calls {
                rows.must_sync = !call.script.may_sync_later;
                let keyspace = Keyspace::new(rows, unix_micros());
                match self.interpreter.run(keyspace, call.script, &call.keys, &call.args) {
                    Err(fault @ StoreError::Unavailable(_)) => return Err(fault),
                    outcome => outcomes.push(outcome),
                }
            }
            Ok(outcomes)
        });
        let outcomes = match outcomes {
            Ok(outcomes) => outcomes,
            Err(fault) => return calls.into_iter().for_each(|call| call.reply.send(Err(fault.clone()))),
        };
        for (call, outcome) in calls.into_iter().zip(outcomes) {
            call.reply.send(outcome);
        }
    }

    fn scan(&mut self, prefix: &str, after: Option<&str>) -> Result<Page, StoreError> {
        let keys = self.file.transact(|rows| Ok(Keyspace::new(rows, unix_micros()).keys(prefix, after, SCAN_PAGE)?))?;
        let cursor = keys.last().filter(|_| keys.len() == SCAN_PAGE).cloned();
        Ok((keys, cursor))
    }

    fn purge_leaves_more(&mut self) -> bool {
        let purged = self.file.transact(|rows| Ok(Keyspace::new(rows, unix_micros()).purge(MAX_PURGE)?));
        purged.inspect_err(|error| tracing::warn!(%error, "cannot purge expired keys")).is_ok_and(|n| n == MAX_PURGE)
    }
}

fn unix_micros() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as u64)
}

#[derive(Clone, Default)]
pub struct Listeners(Arc<Mutex<Vec<Entry>>>);

struct Entry {
    id: u64,
    channel: String,
    listener: Listener,
    confirmed: bool,
}

/// Removes its listener when dropped.
pub struct Registration {
    listeners: Listeners,
    id: u64,
}

impl Listeners {
    pub fn add(&self, channel: &str, listener: Listener) -> Registration {
        let mut entries = self.0.lock();
        let id = entries.last().map_or(0, |last| last.id + 1);
        entries.push(Entry { id, channel: channel.into(), listener, confirmed: false });
        Registration { listeners: self.clone(), id }
    }

    fn confirm_subscriptions(&self) {
        self.notify(|entry| !std::mem::replace(&mut entry.confirmed, true), &SubscriptionEvent::Up);
    }

    fn deliver(&self, channel: &str, message: &[u8]) {
        if !message.is_empty() {
            self.notify(|entry| entry.channel == channel, &SubscriptionEvent::Message(message.to_vec()));
        }
    }

    /// Calls listeners outside the lock, so that they may subscribe and unsubscribe.
    fn notify(&self, mut chosen: impl FnMut(&mut Entry) -> bool, event: &SubscriptionEvent) {
        let listeners: Vec<_> =
            self.0.lock().iter_mut().filter_map(|entry| chosen(entry).then(|| entry.listener.clone())).collect();
        listeners.iter().for_each(|listener| listener(event.clone()));
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // Dropped outside the lock: the listener may own the engine, whose drop waits for the thread.
        let _removed: Vec<_> = self.listeners.0.lock().extract_if(.., |entry| entry.id == self.id).collect();
    }
}
