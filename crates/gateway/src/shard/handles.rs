//! The parts of a node that its shards use.

use super::mailbox::Shards;
use super::notifier::Notifier;
use crate::accounts::Meters;
use crate::audit::Repeats;
use crate::capacity::Capacity;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::store::MeasuredStore;
use std::sync::Arc;

#[derive(Clone)]
pub struct Handles {
    pub config: Arc<Config>,
    pub store: MeasuredStore,
    pub cluster: Arc<Cluster>,
    pub meters: Arc<Meters>,
    pub shards: Arc<Shards>,
    pub notifier: Arc<Notifier>,
    pub capacity: Arc<Capacity>,
    pub repeats: Arc<Repeats>,
}
