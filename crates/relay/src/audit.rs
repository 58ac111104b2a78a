//! Tells of each event in up to three places: a log line under the target `audit`, a history in the store, and a listener.

use crate::repeats::Repeats;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_store::history::{self, AuditEvent, Of};
use tofu_relay_store::{Store, StoreError, inspect};

const REPEATS_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Hears of each event that is logged, on the thread that serves sockets. So it must not wait.
pub type AuditListener = dyn Fn(&AuditEvent) + Send + Sync;

pub struct Audit {
    pub(crate) keeps_history: bool,
    listener: Arc<AuditListener>,
    pub(crate) repeats: Repeats,
}

impl Audit {
    pub(crate) fn new(history_retention: Duration, listener: Arc<AuditListener>) -> Self {
        Self { keeps_history: !history_retention.is_zero(), listener, repeats: Repeats::default() }
    }

    /// Logs events of one account or room, and adds them to its history.
    pub async fn record(&self, store: &Store, events: &[AuditEvent]) {
        events.iter().for_each(|event| self.log(event));
        self.keep(store, events).await;
    }

    /// For an event that a script has put in a history already, or that belongs in none.
    pub fn log(&self, event: &AuditEvent) {
        write_line(event);
        (self.listener)(event);
    }

    /// For an event that a client can cause in a loop. Says whether it is the first of its kind lately.
    pub(crate) fn log_once(&self, event: &AuditEvent) -> bool {
        let is_first = self.repeats.count(event);
        if is_first {
            self.log(event);
        }
        is_first
    }

    /// A failure changes no answer. The store's own fault is logged, and so is the event.
    pub(crate) async fn keep(&self, store: &Store, events: &[AuditEvent]) {
        if self.keeps_history {
            let _ = Box::pin(add_to_history(store, events)).await;
        }
    }

    pub(crate) async fn keep_logging_repeats(&self) {
        loop {
            tokio::time::sleep(REPEATS_CHECK_INTERVAL).await;
            self.repeats.take_due(Instant::now()).iter().for_each(write_line);
        }
    }

    pub(crate) fn flush_repeats(&self) {
        self.repeats.take_all().iter().for_each(write_line);
    }
}

async fn add_to_history(store: &Store, events: &[AuditEvent]) -> Result<(), StoreError> {
    let Some(call) = history::record(events) else { return Ok(()) };
    let owner = events[0].account;
    // An account could otherwise leave any number of histories behind, by pinning rooms and erasing them.
    for room in store.run(&call).await? {
        if store.run(&inspect::room(&room)).await?.is_none_or(|state| state.owner() != owner) {
            store.run(&history::erase(&Of::Room(room), owner)).await?;
        }
    }
    Ok(())
}

fn write_line(it: &AuditEvent) {
    tracing::info!(
        target: "audit",
        event = &*it.event,
        room_id = it.room_id.as_ref().map(display),
        account = it.account.map(display),
        owner = it.owner.map(display),
        address = it.address.map(display),
        role = it.role.map(display),
        fingerprint = it.fingerprint.map(display),
        key_id = it.key_id.map(display),
        identity_id = it.identity_id.map(display),
        reason = it.reason.as_deref(),
        by = it.by.as_deref(),
        tier = it.tier.as_deref(),
        credits = it.credits,
        expires = it.expires.as_deref(),
        records = it.records,
        record = it.record.as_ref().map(display),
        repeats = it.repeats,
    );
}
