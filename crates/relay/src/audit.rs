//! Tells of each event in up to three places: a log line under the target `audit`, a history in the store, and a listener.

use crate::repeats::{Floods, Repeats};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_store::history::{self, AuditEvent, Of};
use tofu_relay_store::{Store, StoreError};

const REPEATS_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Hears of each event that is logged, on the thread that serves sockets. So it must not wait.
pub type AuditListener = dyn Fn(&AuditEvent) + Send + Sync;

pub struct Audit {
    pub(crate) keeps_history: bool,
    listener: Arc<AuditListener>,
    pub(crate) repeats: Repeats,
    floods: Floods,
}

impl Audit {
    pub(crate) fn new(history_retention: Duration, listener: Arc<AuditListener>) -> Self {
        Self {
            keeps_history: !history_retention.is_zero(),
            listener,
            repeats: Repeats::default(),
            floods: Floods::default(),
        }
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

    /// For an event of a room's script. Each visit is logged, unless a client makes them in a loop.
    pub(crate) fn log_of_room(self: &Arc<Self>, store: &Store, event: AuditEvent) {
        if event.event == "refusal" {
            self.log_refusal(store, event);
        } else if event.event == "parking" || self.floods.is_flood(&event) {
            self.log_once(&event);
        } else {
            self.log(&event);
        }
    }

    /// The first of its kind lately also goes into the client's own history, unless that has it through the client's own
    /// room. Nobody waits for that. Says whether it is the first.
    pub(crate) fn log_refusal(self: &Arc<Self>, store: &Store, refusal: AuditEvent) -> bool {
        let is_first = self.log_once(&refusal);
        if is_first && refusal.account.is_some() && refusal.account != refusal.owner {
            let (audit, store) = (self.clone(), store.clone());
            tokio::spawn(async move { audit.keep(&store, &[refusal]).await });
        }
        is_first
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
    for (room, age) in store.run(&call).await? {
        store.run(&history::erase(&Of::Room(room), Duration::from_micros(age), owner)).await?;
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
