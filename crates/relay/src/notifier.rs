//! Makes the changes that other nodes must hear of: at once by a notice and, in case that never comes, by the change log.

use crate::audit::Audit;
use crate::cluster::Cluster;
use crate::mailbox::{Command, Shards};
use crate::telemetry::trace_parent;
use parking_lot::Mutex;
use std::collections::HashSet;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Fingerprint, Role, RoomId};
use tofu_relay_store::endings::Entry;
use tofu_relay_store::phones::{self, Block};
use tofu_relay_store::rooms::{self, Caller, Leave, Logged, Outcome, Reply, Request, Verdict};
use tofu_relay_store::{AccountId, Call, NodeId, RoomState, SocketId, Store, StoreError, changes, index, membership};
use tofu_relay_switchboard::message::Change;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

/// How long a request waits for the other nodes. Its notice is still resent after that.
const ACK_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Less than [`changes::DELAY`], by as much as two clocks may be misjudged.
const LOGGED_FOR: Duration = changes::DELAY.saturating_sub(Duration::from_secs(2));
/// A room's audience can change between two tries.
const MOST_TRIES: usize = 4;

pub struct Notifier {
    store: Store,
    cluster: Arc<Cluster>,
    shards: Arc<Shards>,
    audit: Arc<Audit>,
    /// Accounts that the change log must still be told of.
    unlogged: Mutex<HashSet<AccountId>>,
    has_unlogged: Notify,
}

impl Notifier {
    pub(crate) fn new(store: Store, cluster: Arc<Cluster>, shards: Arc<Shards>, audit: Arc<Audit>) -> Self {
        Self { store, cluster, shards, audit, unlogged: Mutex::default(), has_unlogged: Notify::new() }
    }

    /// [`change_account`](Self::change_account) by one call.
    pub async fn run<T>(&self, id: AccountId, call: &Call<T>) -> Result<T, StoreError> {
        self.change_account(id, self.store.run(call)).await
    }

    /// Makes a change after which every node looks at the account again, even if this one dies or gets no answer.
    pub async fn change_account<T, E>(
        &self,
        id: AccountId,
        change: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        // On Cluster the log may be on a primary that is away, which must not hold up a revocation.
        let (began, logged) = (Instant::now(), self.store.run(&changes::log_account(id)).await);
        let outcome = change.await;
        // A call that failed may yet run.
        if logged.is_err() || outcome.is_err() || began.elapsed() > LOGGED_FOR {
            self.log_later(id);
        }
        outcome
    }

    fn log_later(&self, id: AccountId) {
        self.unlogged.lock().insert(id);
        self.has_unlogged.notify_one();
    }

    pub(crate) async fn keep_logging(&self) {
        loop {
            self.has_unlogged.notified().await;
            self.log_the_rest().await;
            sleep(RETRY_INTERVAL).await;
        }
    }

    pub(crate) async fn log_the_rest(&self) {
        let unlogged = mem::take(&mut *self.unlogged.lock());
        for id in unlogged {
            if self.store.run(&changes::log_account(id)).await.is_err() {
                self.log_later(id);
            }
        }
    }

    /// Has every node look at the account again, and close the sockets that may not stay.
    pub async fn announce_account(&self, id: AccountId, endings: Vec<Entry>) -> Result<(), StoreError> {
        // Without the store's list, the nodes of the roster are still told.
        let live = self.store.run(&membership::live_nodes()).await;
        let nodes = live.iter().flat_map(|live| &live.nodes).map(|node| node.id).collect();
        let (done, acknowledged) = oneshot::channel();
        self.shards.first().post(Command::Broadcast(nodes, Change::Account { id, endings }, done));
        live?;
        let _ = timeout(ACK_TIMEOUT, acknowledged).await;
        Ok(())
    }

    /// Empties a seat, if that socket still holds it.
    pub async fn unseat(&self, room: &RoomId, role: Role, node: NodeId, socket: SocketId) -> Result<(), StoreError> {
        let leave = Request::Leave(vec![Leave::of(role, node, socket)]);
        self.change_room(&self.store, room, Caller::OUTSIDER, |caller| leave.call(room, caller)).await.map(drop)
    }

    pub async fn block(&self, room: &RoomId, phone: Fingerprint, change: Block) -> Result<Reply, StoreError> {
        self.change_room(&self.store, room, Caller::OUTSIDER, |caller| phones::block(room, phone, change, caller)).await
    }

    /// Sets or removes the name of a phone or, without one, of the room.
    pub async fn set_name(
        &self,
        room: &RoomId,
        phone: Option<Fingerprint>,
        name: Option<&str>,
    ) -> Result<Reply, StoreError> {
        self.change_room(&self.store, room, Caller::OUTSIDER, |caller| phones::set_name(room, phone, name, caller))
            .await
    }

    /// Erases the room if it is `owner`'s (`None`: whoever's), and takes it off that account's list.
    pub async fn forget(
        &self,
        store: &Store,
        room: &RoomId,
        owner: Option<AccountId>,
        only_if_idle: bool,
    ) -> Result<Outcome, StoreError> {
        let forget = |caller: &Caller<'_>| rooms::forget(room, owner, only_if_idle, caller);
        let (Verdict { outcome, .. }, _) = self.change_room(store, room, Caller::OUTSIDER, forget).await?;
        if outcome != Outcome::InUse {
            index::remove_room(store, room, owner).await?;
        }
        Ok(outcome)
    }

    /// Runs one of the room's scripts, logs its events, and sends its new state to the nodes that the script names.
    pub(crate) async fn change_room(
        &self,
        store: &Store,
        room: &RoomId,
        caller: Caller<'_>,
        call: impl Fn(&Caller<'_>) -> Call<Reply>,
    ) -> Result<Reply, StoreError> {
        let mut logged = Logged::default();
        for _ in 0..MOST_TRIES {
            let caller = Caller { logged: Some(&logged), keeps_history: self.audit.keeps_history, ..caller };
            let (mut verdict, state) = store.run(&call(&caller)).await?;
            if verdict.outcome != Outcome::Unlogged {
                mem::take(&mut verdict.events)
                    .into_iter()
                    .for_each(|it| self.audit.log_of_room(store, it.in_room(room)));
                self.announce_room(room, &verdict, &state);
                return Ok((verdict, state));
            }
            let deadline = self.cluster.room_time(room, Instant::now() + LOGGED_FOR);
            logged = Logged { nodes: verdict.audience, deadline };
            Box::pin(store.run(&changes::log_room(room, &logged.nodes))).await?;
        }
        Err(StoreError::Busy)
    }

    fn announce_room(&self, room: &RoomId, verdict: &Verdict, state: &RoomState) {
        if !verdict.audience.is_empty() {
            let (state, trace) = (Box::new(state.clone()), trace_parent(&tracing::Span::current()));
            let change = Change::Room { id: room.clone(), state, trace };
            self.shards.of_room(room).post(Command::Announce(verdict.audience.clone(), change));
        }
    }
}
