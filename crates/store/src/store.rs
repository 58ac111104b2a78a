//! An engine whose data is known to be in a format that this build reads.

use crate::engine::{Engine, Script};
use crate::{Call, StoreError, keys};
use futures_util::future::BoxFuture;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::{Instrument, Span};

/// The version of the stored data's layout.
pub const FORMAT: u32 = 1;

/// Hears of every call: its script, how long it took, and why it failed.
type Observer = Arc<dyn Fn(&'static str, Duration, Option<&StoreError>) + Send + Sync>;

/// Given a key of a call, waits until that call may run. What it gives is held while it does. `None` sheds the call.
pub type Gate = Arc<dyn Fn(&str) -> BoxFuture<'static, Option<Box<dyn Send>>> + Send + Sync>;

/// Runs [`Call`]s on an engine whose data format has been checked. Clones share the engine.
#[derive(Clone)]
pub struct Store {
    engine: Engine,
    observer: Observer,
    gate: Option<Gate>,
}

impl Store {
    /// Writes [`FORMAT`] to a new store. Refuses one that a later release wrote, or whose settings are unsafe.
    pub async fn open(engine: Engine) -> Result<Self, StoreError> {
        engine.check_settings(true).await?;
        Self::checked(engine, script!("check_format")).await
    }

    /// Writes nothing, and takes any settings. For exports, checks and dry runs.
    pub async fn open_unchanged(engine: Engine) -> Result<Self, StoreError> {
        Self::checked(engine, script!("read_format")).await
    }

    async fn checked(engine: Engine, script: &'static Script) -> Result<Self, StoreError> {
        let store = Self { engine, observer: Arc::new(|_, _, _| {}), gate: None };
        let check = Call::new(script, vec![keys::format()], args!(format: FORMAT));
        match store.run::<u32>(&check).await? {
            FORMAT => Ok(store),
            found => Err(StoreError::Setup(format!(
                "the store holds data of format {found}, and this release reads format {FORMAT}: upgrade tofu-relay"
            ))),
        }
    }

    /// The same store, with every call reported to `observer`.
    pub fn observed_by(self, observer: Observer) -> Self {
        Self { observer, ..self }
    }

    /// The same store, where every call first passes `gate`.
    pub fn behind(&self, gate: Gate) -> Self {
        Self { engine: self.engine.clone(), observer: self.observer.clone(), gate: Some(gate) }
    }

    /// Makes one attempt. After [`StoreError::Unavailable`] the call may have run, and can be run again.
    pub async fn run<Reply>(&self, call: &Call<Reply>) -> Result<Reply, StoreError> {
        let _pass = match &self.gate {
            Some(gate) => Some(gate(call.first_key()).await.ok_or(StoreError::Busy)?),
            None => None,
        };
        let (script, started) = (call.script_name(), Instant::now());
        // A call gets a span only as part of a trace that is under way.
        let span = if Span::current().is_disabled() { Span::none() } else { tracing::info_span!("store", script) };
        let reply = call.run_on(&self.engine).instrument(span).await;
        (self.observer)(script, started.elapsed(), reply.as_ref().err());
        reply
    }

    /// For publishing, subscribing and the store's health.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }
}
