//! The parts of a running node.

use crate::access::Access;
use crate::accounts::{Admission, Authenticator, Endings, Failures, Meters};
use crate::audit::Audit;
use crate::capacity::{Capacity, Lane, Party, StoreWindows};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::keyless::KeylessPhones;
use crate::mailbox::{Command, Shards};
use crate::notifier::Notifier;
use crate::store_health::StoreHealth;
use std::net::IpAddr;
use std::sync::Arc;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, Store};
use tokio::sync::Notify;

pub struct Node {
    pub config: Config,
    /// Its calls wait behind nothing. What clients can ask for in numbers goes through `windows`.
    pub store: Store,
    pub windows: Arc<StoreWindows>,
    /// For the node's own work that can wait.
    pub background: Store,
    pub store_health: Arc<StoreHealth>,
    pub capacity: Arc<Capacity>,
    pub cluster: Arc<Cluster>,
    pub endings: Arc<Endings>,
    pub meters: Meters,
    pub shards: Arc<Shards>,
    pub notifier: Arc<Notifier>,
    pub authenticator: Authenticator,
    /// Apart from those of keys, so that a keyless Mac does not use up what its neighbours may fail.
    pub guest_refusals: Failures,
    pub access: Access,
    pub audit: Arc<Audit>,
    pub keyless_phones: KeylessPhones,
    pub sweep_is_due: Notify,
}

impl Node {
    /// Makes each part from those before it.
    pub fn new(config: Config, store: Store) -> Self {
        let (store_health, endings) = (Arc::<StoreHealth>::default(), Arc::<Endings>::default());
        let health = store_health.clone();
        let store = store.observed_by(Arc::new(move |script, took, error| health.observe(script, took, error)));
        let windows = StoreWindows::new(store.clone());
        let background = windows.store(Lane::Background, Party::Node);
        let capacity = Capacity::new(config.limits.max_sockets, config.limits.max_buffered_bytes);
        let cluster = Arc::new(Cluster::new(
            store.clone(),
            capacity.clone(),
            config.listen,
            config.tls.clone(),
            config.tiers.digest(),
        ));
        let shards = Arc::new(Shards::new(config.shards));
        let audit = Arc::new(Audit::new(config.history_retention, config.audit_listener.clone()));
        let notifier = Arc::new(Notifier::new(store.clone(), cluster.clone(), shards.clone(), audit.clone()));
        let admission = Admission::new(endings.clone(), config.tiers.clone(), config.shuts_out.clone());
        Self {
            meters: Meters::new(
                store.clone(),
                background.clone(),
                cluster.clone(),
                endings.clone(),
                config.tiers.clone(),
            ),
            authenticator: Authenticator::new(windows.clone(), cluster.clone(), admission),
            access: Access::new(
                store.clone(),
                background.clone(),
                cluster.clone(),
                notifier.clone(),
                endings.clone(),
                audit.clone(),
            ),
            guest_refusals: Failures::default(),
            keyless_phones: KeylessPhones::default(),
            sweep_is_due: Notify::new(),
            config,
            store,
            windows,
            background,
            audit,
            store_health,
            capacity,
            cluster,
            endings,
            shards,
            notifier,
        }
    }

    /// Audits the refusal of a request that names no room. Says whether it is the first of its kind lately.
    pub fn refuse_request(&self, reason: &'static str, account: Option<AccountId>, address: IpAddr) -> bool {
        let store = self.windows.store(Lane::Request, Party::of(account, address));
        self.audit.log_refusal(&store, AuditEvent::refusal(reason, account, address))
    }

    /// Has the account's sockets closed, as far as their keys or its credits have ended.
    pub fn review_sockets(&self, account: AccountId) {
        for socket in self.capacity.sockets.of(Party::Account(account)) {
            self.shards.of_socket(socket).post(Command::Review(socket));
        }
    }
}
