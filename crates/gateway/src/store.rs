//! The store, with a metric and a span for each call, and a word to the operator when it fails or is full.

use crate::telemetry::metrics;
use parking_lot::Mutex;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_store::{Call, Store, StoreError};
use tracing::Instrument;

/// A failure is logged again after this long, and another after a second.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);
const SHORTEST_LOG_INTERVAL: Duration = Duration::from_secs(1);
const SPACE_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const SETTINGS_CHECK_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct MeasuredStore {
    store: Store,
    last_logged: Arc<Mutex<Option<(String, Instant)>>>,
}

impl MeasuredStore {
    pub fn new(store: Store) -> Self {
        Self { store, last_logged: Arc::default() }
    }

    /// A call gets a span only as part of a trace that is under way.
    pub async fn run<Reply>(&self, call: &Call<Reply>) -> Result<Reply, StoreError> {
        let script = call.script_name();
        let is_traced = !tracing::Span::current().is_disabled();
        let span = if is_traced { tracing::info_span!("store", script) } else { tracing::Span::none() };
        let started = Instant::now();
        let reply = self.store.run(call).instrument(span).await;
        metrics().store_call(script, reply.is_ok(), started.elapsed());
        match &reply {
            Err(error @ StoreError::Script { .. }) => tracing::error!(%error),
            Err(error) => self.log_failure(error.to_string()),
            Ok(_) => {}
        }
        reply
    }

    fn log_failure(&self, error: String) {
        let mut last = self.last_logged.lock();
        let pause = |logged: &String| if *logged == error { FAILURE_MEMORY } else { SHORTEST_LOG_INTERVAL };
        if last.as_ref().is_none_or(|(logged, at)| at.elapsed() >= pause(logged)) {
            tracing::warn!(%error, "a call to the store failed");
            *last = Some((error, Instant::now()));
        }
    }

    /// Why a call has failed within the last minute or so, if one has.
    pub fn recent_failure(&self) -> Option<String> {
        self.last_logged.lock().clone().filter(|(_, at)| at.elapsed() < FAILURE_MEMORY).map(|(error, _)| error)
    }

    /// A start has checked them, but they can change, and a promoted replica has its own.
    pub async fn keep_checking_settings(self) {
        loop {
            tokio::time::sleep(SETTINGS_CHECK_INTERVAL).await;
            if let Err(error) = self.engine().check_settings(false).await {
                tracing::error!("{error}");
            }
        }
    }

    /// The lease does not show a full store, since a node may renew it even then.
    pub async fn keep_checking_space(self) {
        let mut was_full = false;
        loop {
            let lack = self.engine().lack_of_space().await;
            metrics().set_store_full(lack.is_some());
            match (&lack, was_full) {
                (Some(lack), false) => tracing::error!("{lack}"),
                (None, true) => tracing::info!("the store no longer says that it is full"),
                _ => {}
            }
            was_full = lack.is_some();
            tokio::time::sleep(SPACE_CHECK_INTERVAL).await;
        }
    }
}

impl Deref for MeasuredStore {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}
