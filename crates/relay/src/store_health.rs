//! Measures each call to the store, and tells the operator when the store fails, is full or has unsafe settings.

use crate::telemetry::metrics;
use parking_lot::Mutex;
use std::time::{Duration, Instant};
use tofu_relay_store::{Store, StoreError};

/// A failure is logged again after this long, and another after a second.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);
const SHORTEST_LOG_INTERVAL: Duration = Duration::from_secs(1);
const SPACE_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const SETTINGS_CHECK_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct StoreHealth {
    last_logged: Mutex<Option<(String, Instant)>>,
}

impl StoreHealth {
    pub fn observe(&self, script: &'static str, took: Duration, error: Option<&StoreError>) {
        metrics().store_call(script, error.is_none(), took);
        match error {
            Some(error @ StoreError::Script { .. }) => tracing::error!(%error),
            Some(error) => self.log_failure(error.to_string()),
            None => {}
        }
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
}

/// A start has checked them, but they can change, and a promoted replica has its own.
pub async fn keep_checking_settings(store: &Store) {
    loop {
        tokio::time::sleep(SETTINGS_CHECK_INTERVAL).await;
        if let Err(error) = store.engine().check_settings(false).await {
            tracing::error!("{error}");
        }
    }
}

/// The lease does not show a full store, since a node may renew it even then.
pub async fn keep_checking_space(store: &Store) {
    let mut was_full = false;
    loop {
        let lack = store.engine().lack_of_space().await;
        metrics().store_full.set(lack.is_some());
        match (&lack, was_full) {
            (Some(lack), false) => tracing::error!("{lack}"),
            (None, true) => tracing::info!("the store no longer says that it is full"),
            _ => {}
        }
        was_full = lack.is_some();
        tokio::time::sleep(SPACE_CHECK_INTERVAL).await;
    }
}
