//! The state that every handler shares.

use crate::config::AdminToken;
use crate::sign_in::{Provider, SignIn};
use crate::webhook::Webhook;
use futures_util::{StreamExt, TryStreamExt, stream};
use std::sync::Arc;
use tofu_relay_relay::{Failures, FairQueue, Handle};
use tofu_relay_store::{Call, StoreError};

/// How many store calls one request has under way.
pub const CALLS_AT_ONCE: usize = 32;

pub struct App {
    pub relay: Handle,
    pub admin_token: Option<AdminToken>,
    pub sign_in: Option<Arc<SignIn>>,
    pub webhook: Option<Arc<Webhook>>,
    /// Sign-ins that wait for a provider. Each has one connection to it at a time.
    pub provider_calls: FairQueue,
    /// Counts returns from a provider, each of which makes the relay call that provider.
    pub provider_returns: Failures,
}

impl App {
    pub fn new(
        relay: Handle,
        admin_token: Option<AdminToken>,
        sign_in: Option<Arc<SignIn>>,
        webhook: Option<Arc<Webhook>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            relay,
            admin_token,
            sign_in,
            webhook,
            provider_calls: FairQueue::new(8, 32),
            provider_returns: Failures::default(),
        })
    }

    pub fn providers(&self) -> &[Provider] {
        self.sign_in.as_ref().map_or(&[], |sign_in| &sign_in.providers)
    }

    /// Makes one call for each id, and gives each id with its reply, in order.
    pub async fn for_each<Id, Found>(
        &self,
        ids: Vec<Id>,
        call: fn(&Id) -> Call<Found>,
    ) -> Result<Vec<(Id, Found)>, StoreError> {
        let ask = |id| async move { self.relay.store().run(&call(&id)).await.map(|found| (id, found)) };
        stream::iter(ids).map(ask).buffered(CALLS_AT_ONCE).try_collect().await
    }
}
