//! What all of an engine's connections have in common.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::dial::Dialer;

/// How long a connection may leave what was published unanswered before it counts as half-open.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(3);

pub struct Shared {
    pub dialer: Dialer,
    pub is_cluster: bool,
    pub breaks: AtomicU64,
    /// Why no script may run, while the primary may be a deposed one.
    pub fence: RwLock<Option<String>>,
    pub refresh_requested: Notify,
    runtime: Handle,
}

impl Shared {
    pub fn new(dialer: Dialer, is_cluster: bool) -> Self {
        let (breaks, fence, refresh_requested) = Default::default();
        Self { dialer, is_cluster, breaks, fence, refresh_requested, runtime: Handle::current() }
    }

    /// The task ends when the returned set is dropped.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> JoinSet<()> {
        let mut task = JoinSet::new();
        task.spawn_on(work, &self.runtime);
        task
    }

    pub fn count_break(&self) {
        self.breaks.fetch_add(1, Ordering::SeqCst);
    }

    /// On a cluster, has the layout read again soon.
    pub fn request_refresh(&self) {
        self.refresh_requested.notify_one();
    }
}
