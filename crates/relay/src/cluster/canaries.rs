//! Notices that one primary of a Redis Cluster has lost data. The lease shows that only for the primary that holds it,
//! so the node also keeps a canary key on each.

use super::membership::Cluster;
use super::rounds::ROUND_INTERVAL;
use futures_util::future::join_all;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;
use tofu_relay_store::Timestamp;
use tofu_relay_store::membership::{self, Loss};

/// Its rounds are apart from the lease's, so that a silent primary cannot make this node look dead.
pub struct Canaries {
    cluster: Arc<Cluster>,
    /// The last value that each primary acknowledged, by a hash tag that it holds.
    confirmed: HashMap<String, Timestamp>,
    unreported: Option<Loss>,
}

impl Canaries {
    /// Writes the keys before the node serves anyone. A primary that does not answer gets its key later.
    pub async fn start(cluster: Arc<Cluster>) -> Self {
        let mut canaries = Self { cluster, confirmed: HashMap::new(), unreported: None };
        canaries.renew().await;
        canaries
    }

    pub async fn keep_renewing(mut self) {
        let cluster = self.cluster.clone();
        let Some(rounds) = &cluster.canary_rounds else { return };
        loop {
            rounds.wait_for_next(ROUND_INTERVAL).await;
            let began = Instant::now();
            if self.renew().await {
                rounds.finish(began);
            }
        }
    }

    /// Returns whether every primary has answered, and any loss has been reported.
    async fn renew(&mut self) -> bool {
        let Cluster { id, store, renewals, .. } = &*self.cluster;
        let current = store.engine().primary_tags();
        // When hash slots move, a primary may get a new tag. Until that has a key, only its old one can show a loss.
        let tags: HashSet<_> = current.iter().chain(self.confirmed.keys()).cloned().collect();
        let renew = async |tag: &String| {
            let (asked, call) =
                (Instant::now(), membership::renew_canary(tag, *id, self.confirmed.get(tag).copied(), true));
            let reply = store.run(&call).await;
            reply.inspect(|reply| self.cluster.record_clock(tag, reply.now, asked))
        };
        let replies = join_all(tags.iter().map(renew)).await;

        let is_complete = replies.iter().all(Result::is_ok);
        for (tag, canary) in tags.into_iter().zip(replies).filter_map(|(tag, reply)| Some((tag, reply.ok()?))) {
            self.confirmed.insert(tag, canary.at);
            self.unreported = self.unreported.max(canary.loss);
        }
        if is_complete {
            self.confirmed.retain(|tag, _| current.contains(tag));
        }
        if let Some(loss) = self.unreported
            && store.run(&membership::report_loss(loss)).await.is_ok()
        {
            self.unreported = None;
            renewals.ask();
        }
        is_complete && self.unreported.is_none()
    }
}
