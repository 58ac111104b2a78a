//! An engine whose data is known to be in a format that this build reads.

use crate::engine::{Engine, Script};
use crate::index_state::IndexState;
use crate::{Call, StoreError, keys};
use std::sync::Arc;

/// The version of the stored data's layout.
pub const FORMAT: u32 = 1;

/// Runs [`Call`]s on an engine whose data format has been checked. Clones share the engine.
#[derive(Clone)]
pub struct Store {
    engine: Engine,
    pub(crate) indexes: Arc<IndexState>,
}

impl Store {
    /// Writes [`FORMAT`] to a new store. Refuses one that a later release wrote, or whose settings are unsafe.
    pub async fn open(engine: Engine) -> Result<Self, StoreError> {
        engine.check_settings(true).await?;
        Self::checked(engine, script!("check_format", flags = "allow-oom")).await
    }

    /// Writes nothing, and takes any settings. For exports, checks and dry runs.
    pub async fn open_unchanged(engine: Engine) -> Result<Self, StoreError> {
        Self::checked(engine, script!("read_format", flags = "no-writes")).await
    }

    async fn checked(engine: Engine, script: &'static Script) -> Result<Self, StoreError> {
        let store = Self { engine, indexes: Arc::default() };
        let check = Call::new(script, vec![keys::format()], args!(format: FORMAT));
        match store.run::<u32>(&check).await? {
            FORMAT => Ok(store),
            found => Err(StoreError::Setup(format!(
                "the store holds data of format {found}, and this release reads format {FORMAT}: upgrade tofu-relay"
            ))),
        }
    }

    /// Makes one attempt. After [`StoreError::Unavailable`] the call may have run, and can be run again.
    pub async fn run<Reply>(&self, call: &Call<Reply>) -> Result<Reply, StoreError> {
        call.run_on(&self.engine).await
    }

    /// For publishing, subscribing and the store's health.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }
}
