//! Notices that one primary of a cluster has lost data. The lease shows that only for the primary that holds it, so
//! the node also keeps a mark on each.

use super::RENEWAL_INTERVAL;
use crate::node::Node;
use futures_util::future::join_all;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;
use tofu_relay_store::Timestamp;
use tofu_relay_store::fleet::{self, Loss};

/// Its rounds are apart from the lease's, so that a silent primary cannot make this node look dead.
#[derive(Default)]
pub struct Marks {
    /// The last mark that each primary acknowledged, by a hash tag that it holds.
    confirmed: HashMap<String, Timestamp>,
    unreported: Option<Loss>,
}

/// Marks the primaries before the node serves anyone. One that does not answer is marked later.
pub async fn first_marks(node: &Node) -> Marks {
    let mut marks = Marks::default();
    marks.renew(node).await;
    marks
}

pub async fn keep_marks(node: Arc<Node>, mut marks: Marks) {
    let Some(rounds) = &node.fleet.marking else { return };
    loop {
        rounds.wait_for_turn(RENEWAL_INTERVAL).await;
        let began = Instant::now();
        if marks.renew(&node).await {
            rounds.finish(began);
        }
    }
}

impl Marks {
    /// Returns whether every primary has answered, and any loss has been reported.
    async fn renew(&mut self, node: &Node) -> bool {
        let current = node.store.engine().primary_tags();
        // When slots move, a primary may get a new tag. Until that is marked, only its old one can show a loss.
        let tags: HashSet<_> = current.iter().chain(self.confirmed.keys()).cloned().collect();
        let renew = async |tag: &String| {
            node.run(&fleet::renew_mark(tag, node.fleet.id, self.confirmed.get(tag).copied())).await
        };
        let replies = join_all(tags.iter().map(renew)).await;

        let is_complete = replies.iter().all(Result::is_ok);
        for (tag, mark) in tags.into_iter().zip(replies).filter_map(|(tag, reply)| Some((tag, reply.ok()?))) {
            self.confirmed.insert(tag, mark.at);
            self.unreported = self.unreported.max(mark.loss);
        }
        if is_complete {
            self.confirmed.retain(|tag, _| current.contains(tag));
        }
        if let Some(loss) = self.unreported
            && node.run(&fleet::report_loss(loss)).await.is_ok()
        {
            self.unreported = None;
            node.fleet.renew_now();
        }
        is_complete && self.unreported.is_none()
    }
}
