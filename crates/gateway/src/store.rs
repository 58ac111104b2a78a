//! The store, with a metric and a span for each call.

use crate::telemetry::metrics;
use std::ops::Deref;
use std::time::Instant;
use tofu_relay_store::{Call, Store, StoreError};
use tracing::Instrument;

#[derive(Clone)]
pub struct MeasuredStore(pub Store);

impl MeasuredStore {
    /// A call gets a span only as part of a trace that is under way.
    pub async fn run<Reply>(&self, call: &Call<Reply>) -> Result<Reply, StoreError> {
        let script = call.script_name();
        let is_traced = !tracing::Span::current().is_disabled();
        let span = if is_traced { tracing::info_span!("store", script) } else { tracing::Span::none() };
        let started = Instant::now();
        let reply = self.0.run(call).instrument(span).await;
        metrics().store_call(script, reply.is_ok(), started.elapsed());
        if let Err(error @ StoreError::Script { .. }) = &reply {
            tracing::error!(%error);
        }
        reply
    }
}

impl Deref for MeasuredStore {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}
