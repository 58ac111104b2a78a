//! The parts of a node that its request handlers use.

use super::keyless::KeylessPhones;
use crate::access::Access;
use crate::accounts::{Authenticator, Failures, Meters};
use crate::audit::Repeats;
use crate::capacity::Capacity;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::shard::{Notifier, Shards};
use std::sync::Arc;
use tofu_relay_store::Store;

pub struct Node {
    pub config: Arc<Config>,
    pub store: Store,
    pub cluster: Arc<Cluster>,
    pub authenticator: Authenticator,
    pub access: Arc<Access>,
    pub meters: Arc<Meters>,
    pub shards: Arc<Shards>,
    pub notifier: Arc<Notifier>,
    pub capacity: Arc<Capacity>,
    pub repeats: Arc<Repeats>,
    pub store_health: Arc<crate::store_health::StoreHealth>,
    /// Counts returns from a provider, each of which makes the relay call that provider.
    pub provider_returns: Failures,
    pub keyless_phones: KeylessPhones,
}
