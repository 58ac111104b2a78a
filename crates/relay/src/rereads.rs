//! Has this node read again what may have changed without its hearing of it, or what the store may have lost.

use crate::cluster::Reread;
use crate::mailbox::Command;
use crate::node::Node;
use std::time::Duration;
use tofu_relay_store::changes::{self, Subject};
use tofu_relay_store::{AccountId, StoreError, Timestamp};
use tokio::time::sleep;

const CHANGE_LOG_INTERVAL: Duration = Duration::from_secs(5);
/// An entry of the journal is dated before it is logged: by as long as one call takes, and two clocks may be misjudged.
const JOURNAL_OVERLAP: Duration = Duration::from_secs(10);

impl Node {
    pub fn reread(&self, what: Reread) {
        let (within, with_unrotated) = match what {
            Reread::Recent { within, with_unrotated } => (Some(within), with_unrotated),
            Reread::Rooms | Reread::Everything | Reread::Lost => (None, false),
        };
        let since = within.map_or(Timestamp::default(), |within| self.cluster.now() - within);
        self.shards.broadcast(|| Command::CatchUp { since, with_unrotated });
        match what {
            Reread::Rooms => return,
            Reread::Everything => self.meters.mark_all_due(),
            Reread::Recent { .. } | Reread::Lost => self.meters.suspect(within),
        }
        self.endings.suspect_since(since);
    }

    /// The account has changed. What the journal ends is closed at once, and the rest once the store has answered.
    pub fn recheck(&self, id: AccountId) {
        if self.meters.recheck(id) {
            self.review_sockets(id);
        }
    }

    /// Reads the change logs, from the first entry whose change can still have run at `began`. It never returns.
    pub async fn follow_changes(&self, began: Timestamp) {
        let mut after = began - changes::DELAY;
        loop {
            sleep(CHANGE_LOG_INTERVAL).await;
            while self.cluster.is_reachable() && self.take_changes(&mut after).await.unwrap_or(false) {}
        }
    }

    /// Returns whether there are more.
    async fn take_changes(&self, after: &mut Timestamp) -> Result<bool, StoreError> {
        let page = self.store.run(&changes::read(self.cluster.id, *after)).await?;
        if page.subjects.iter().any(|subject| matches!(subject, Subject::Account(_))) {
            self.access.read_journal(*after - JOURNAL_OVERLAP).await?;
        }
        for subject in page.subjects {
            match subject {
                Subject::Account(id) => {
                    self.meters.recount_rooms(id);
                    self.recheck(id);
                }
                Subject::Room(id) => self.shards.of_room(&id).post(Command::Reread(id)),
            }
        }
        *after = page.last;
        Ok(page.has_more)
    }
}
