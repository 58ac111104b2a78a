//! Makes the changes that come from no socket (kicks, erasures, revocations), and sees that every node hears of them.

use crate::mailbox::{Command, Shards};
use crate::telemetry::trace_parent;
use std::sync::Arc;
use std::time::Duration;
use tofu_relay_protocol::{LeaveReason, Role, RoomId};
use tofu_relay_store::Store;
use tofu_relay_store::endings::{Entry, Event};
use tofu_relay_store::rooms::{self, Caller, Outcome, Reply, Request, Verdict};
use tofu_relay_store::{AccountId, Call, NodeId, RoomState, SocketId, StoreError, index, membership};
use tofu_relay_switchboard::message::Change;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

/// How long a request waits for the other nodes. Its notice is still resent after that.
const ACK_TIMEOUT: Duration = Duration::from_secs(1);
/// Every node rereads all that it holds, so calls that keep failing must not set the pace.
const SHORTEST_REREAD_INTERVAL: Duration = Duration::from_secs(5);

pub struct Notifier {
    store: Store,
    shards: Arc<Shards>,
    call_has_failed: Notify,
}

impl Notifier {
    pub(crate) fn new(store: Store, shards: Arc<Shards>) -> Self {
        Self { store, shards, call_has_failed: Notify::new() }
    }

    /// Runs a call whose effect other nodes must hear of. If it fails it may have run, so they will reread everything.
    pub async fn run<T>(&self, call: &Call<T>) -> Result<T, StoreError> {
        self.store.run(call).await.inspect_err(|_| self.call_has_failed.notify_one())
    }

    pub(crate) async fn keep_requesting_rereads(&self) {
        loop {
            self.call_has_failed.notified().await;
            // Twice, because a call that timed out may yet run after the first.
            for _ in 0..2 {
                let _ = self.run(&membership::request_reread()).await;
                sleep(SHORTEST_REREAD_INTERVAL).await;
            }
        }
    }

    /// Has every node look at the account again, and close the sockets that may not stay.
    pub async fn announce_account(&self, id: AccountId, endings: Vec<Entry>) -> Result<(), StoreError> {
        let deleted = endings.iter().any(|entry| entry.event == Event::Deleted);
        let nodes = self.run(&membership::live_nodes()).await?.nodes.into_iter().map(|node| node.id).collect();
        let (done, acknowledged) = oneshot::channel();
        self.shards.first().post(Command::Broadcast(nodes, Change::Account { id, deleted, endings }, done));
        let _ = timeout(ACK_TIMEOUT, acknowledged).await;
        Ok(())
    }

    /// Empties a seat, if that socket still holds it.
    pub async fn unseat(&self, room: &RoomId, role: Role, node: NodeId, socket: SocketId) -> Result<(), StoreError> {
        let leave = Request::Leave {
            role,
            node,
            socket,
            reason: LeaveReason::ClientLeft,
            hang_up: None,
            is_read_to_end: false,
        };
        self.change_room(room, &leave.call(room, &Caller::OUTSIDER)).await.map(drop)
    }

    /// Erases the room if it is `owner`'s (`None`: whoever's), and takes it off that account's list.
    pub async fn forget(
        &self,
        room: &RoomId,
        owner: Option<AccountId>,
        only_if_idle: bool,
    ) -> Result<Outcome, StoreError> {
        let outcome = self.change_room(room, &rooms::forget(room, owner, only_if_idle)).await?;
        if outcome != Outcome::InUse {
            index::remove_room(&self.store, room, owner).await?;
        }
        Ok(outcome)
    }

    async fn change_room(&self, room: &RoomId, call: &Call<Reply>) -> Result<Outcome, StoreError> {
        let (verdict, state) = self.run(call).await?;
        self.announce_room(room, &verdict, &state);
        Ok(verdict.outcome)
    }

    /// Sends the room's state to the nodes that its script named.
    pub(crate) fn announce_room(&self, room: &RoomId, verdict: &Verdict, state: &RoomState) {
        if !verdict.audience.is_empty() {
            let (state, trace) = (Box::new(state.clone()), trace_parent(&tracing::Span::current()));
            let change = Change::Room { id: room.clone(), state, trace };
            self.shards.of_room(room).post(Command::Announce(verdict.audience.clone(), change));
        }
    }
}
