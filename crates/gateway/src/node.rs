//! What all tasks of one gateway share.

use crate::Config;
use crate::accounts::Ledger;
use crate::audit::Repeats;
use crate::capacity::Capacity;
use crate::fleet::Fleet;
use crate::keyless::KeylessPhones;
use crate::shard::Shards;
use crate::telemetry::metrics;
use std::sync::Arc;
use std::time::Instant;
use tofu_relay_store::{Call, Store, StoreError};
use tracing::Instrument;

pub struct Node {
    pub config: Config,
    pub store: Store,
    pub fleet: Fleet,
    pub ledger: Ledger,
    pub shards: Shards,
    pub capacity: Arc<Capacity>,
    pub repeats: Repeats,
    pub keyless_phones: KeylessPhones,
}

impl Node {
    /// Runs a script, and measures it. It gets a span only as part of a trace that is under way.
    pub async fn run<Reply>(&self, call: &Call<Reply>) -> Result<Reply, StoreError> {
        let script = call.script_name();
        let is_traced = !tracing::Span::current().is_disabled();
        let span = if is_traced { tracing::info_span!("store", script) } else { tracing::Span::none() };
        let started = Instant::now();
        let reply = self.store.run(call).instrument(span).await;
        metrics().store_call(script, reply.is_ok(), started.elapsed());
        if let Err(error @ StoreError::Script { .. }) = &reply {
            tracing::error!(%error);
        }
        reply
    }
}
