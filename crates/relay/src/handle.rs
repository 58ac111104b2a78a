//! All that the routes see of a node. It has no way to a shard or a socket.

use crate::access::Access;
use crate::accounts::KeyFault;
use crate::audit::Audit;
use crate::capacity::{Lane, Party};
use crate::config::Config;
use crate::http::{ApiError, Attempt};
use crate::node::Node;
use crate::notifier::Notifier;
use crate::telemetry::{metrics, prometheus_text};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_store::families::{Kind, Receipt};
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::membership::NodeReport;
use tofu_relay_store::{AccountId, Call, NodeId, Seat, Store, Timestamp};

/// The pause after a change to an account's credentials, in lengths of that call. The rest of the store's time is left.
const PAUSE_FACTOR: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// The control plane's way into a running node.
pub struct Handle(pub(crate) Arc<Node>);

/// What the operator may need to know of a node.
pub struct Status {
    pub id: NodeId,
    pub sockets: usize,
    /// Why it takes no sockets.
    pub unreadiness: Option<&'static str>,
    pub is_store_reachable: bool,
    /// Why a call to the store has failed within the last minute.
    pub store_failure: Option<String>,
    /// The grace period after data loss is running.
    pub may_have_lost_keys: bool,
    /// The tiers that clients have had, and the settings lack.
    pub missing_tiers: Vec<String>,
    pub has_refused_keyless_phones: bool,
    /// Of the last minute or two, one for each reason and account.
    pub refusals: Vec<AuditEvent>,
}

impl Handle {
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// For the operator's calls that no other node needs to hear of. They wait behind nothing.
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    /// For changes that other nodes must hear of.
    pub fn notifier(&self) -> &Notifier {
        &self.0.notifier
    }

    /// For changes that end someone's access.
    pub fn access(&self) -> &Access {
        &self.0.access
    }

    /// For what the operator may need to look up later.
    pub fn audit(&self) -> &Audit {
        &self.0.audit
    }

    /// Begins to judge a request's credential.
    pub fn attempt<'a>(&'a self, address: IpAddr, kind: Kind, text: &'a str) -> Attempt<'a> {
        Attempt::new(&self.0, address, kind, text)
    }

    /// Counts and audits a refusal that no rate limit covers. Says whether it is the first of its kind lately.
    pub fn refused(&self, reason: &'static str, account: Option<AccountId>, address: IpAddr) -> bool {
        metrics().refusals.count(reason);
        self.0.refuse_request(reason, account, address)
    }

    /// For a client's calls, each of which waits for a turn of its party.
    pub fn store_for(&self, party: Party) -> Store {
        self.0.windows.store(Lane::Request, party)
    }

    /// Runs a call that reads all of the account's credentials. An account makes one at a time, and pauses after each.
    pub async fn change_credentials(&self, id: AccountId, call: &Call<Receipt>) -> Result<Receipt, ApiError> {
        let permit =
            self.0.capacity.credential_changes.acquire(Party::Account(id)).await.ok_or(KeyFault::StoreUnavailable)?;
        let (began, reply) = (Instant::now(), self.0.store.run(call).await);
        let pause = (began.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE);
        tokio::spawn(async move { (tokio::time::sleep(pause).await, drop(permit)) });
        Ok(reply?)
    }

    /// By the store's clock.
    pub fn now(&self) -> Timestamp {
        self.0.cluster.now()
    }

    /// The live nodes, as of their last renewals.
    pub fn nodes(&self) -> Vec<NodeReport> {
        self.0.cluster.nodes()
    }

    /// Whether someone holds the seat, on a node that is alive.
    pub fn is_held(&self, seat: &Seat) -> bool {
        seat.keys.is_some() && !self.0.cluster.has_lost(seat)
    }

    /// Asks for a renewal of the lease, which notices a loss of data and a request to reread.
    pub fn renew_soon(&self) {
        self.0.cluster.renewals.ask();
    }

    /// Says whether no key can have been lost, by a fresh renewal.
    pub async fn check_store(&self) -> bool {
        // A lone node renews only twice a minute, and `is_sure_of_keys` does not wait for it.
        self.renew_soon();
        self.0.cluster.is_sure_of_keys().await
    }

    /// Why new clients should stay away.
    pub fn ill_health(&self) -> Option<&'static str> {
        self.0.cluster.ill_health()
    }

    pub fn status(&self) -> Status {
        let Node { cluster, capacity, store_health, authenticator, keyless_phones, audit, .. } = &*self.0;
        Status {
            id: cluster.id,
            sockets: capacity.sockets.count(),
            unreadiness: cluster.unreadiness(),
            is_store_reachable: cluster.is_reachable(),
            store_failure: store_health.recent_failure(),
            may_have_lost_keys: cluster.may_have_lost_keys(),
            missing_tiers: authenticator.admission.missing_tiers(),
            has_refused_keyless_phones: keyless_phones.were_refused_lately(),
            refusals: audit.repeats.refusals(),
        }
    }

    /// In Prometheus's text format.
    pub fn metrics(&self) -> Vec<u8> {
        // A lone node publishes its health only every 30 s, and a certificate can change in between.
        self.0.cluster.publish_health();
        prometheus_text().into()
    }
}
