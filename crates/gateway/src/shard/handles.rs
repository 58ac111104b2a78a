//! The parts of a node that its shards use.

use super::mailbox::{Command, Shards};
use super::notifier::Notifier;
use crate::accounts::{Endings, Failures, Meters};
use crate::audit::Repeats;
use crate::capacity::{Capacity, Party};
use crate::cluster::Cluster;
use crate::config::Config;
use std::sync::Arc;
use tofu_relay_store::AccountId;
use tofu_relay_store::Store;

#[derive(Clone)]
pub struct Handles {
    pub config: Arc<Config>,
    pub store: Store,
    pub cluster: Arc<Cluster>,
    pub meters: Arc<Meters>,
    pub failures: Arc<Failures>,
    pub endings: Arc<Endings>,
    pub shards: Arc<Shards>,
    pub notifier: Arc<Notifier>,
    pub capacity: Arc<Capacity>,
    pub repeats: Arc<Repeats>,
}

impl Handles {
    /// Has the account's sockets closed, as far as their keys or its credits have ended.
    pub fn review_sockets(&self, account: AccountId) {
        for socket in self.capacity.sockets.of(Party::Account(account)) {
            self.shards.of_socket(socket).post(Command::Review(socket));
        }
    }
}
