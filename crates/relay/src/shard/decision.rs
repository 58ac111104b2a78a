//! Runs the script that decides a switchboard's call, and has the other nodes told of what it changed.

use crate::capacity::Party;
use crate::node::Node;
use crate::telemetry::metrics;
use std::time::Duration;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::rooms::{Caller, Outcome, Request};
use tofu_relay_store::{Address, FamilyId, Room, Store, StoreError, accounts, index};
use tofu_relay_switchboard::{Decision, StoreCall};
use tokio::time::timeout;

/// On Cluster the index may be on a primary that is away. A client waits only this long for it.
const INDEX_TIMEOUT: Duration = Duration::from_millis(500);

/// What the shard knows of the socket behind a call, and the switchboard does not.
#[derive(Clone, Copy)]
pub(super) struct Asker {
    /// The call waits for its turn.
    pub party: Party,
    pub address: Option<Address>,
    pub key_id: Option<FamilyId>,
    /// A register's room counts toward its quota already, so it needs no claim. That makes a reconnect one script.
    pub has_place: bool,
}

pub(super) async fn decide(
    node: &Node,
    store: &Store,
    asker: Asker,
    call: &StoreCall,
) -> Result<Box<Decision>, StoreError> {
    let cluster = &node.cluster;
    let caller = call.caller(cluster.id, cluster.lost_at(&call.room), |time| cluster.room_time(&call.room, time));
    let caller = Caller { address: asker.address, key_id: asker.key_id, ..caller };
    let (verdict, state) =
        node.notifier.change_room(store, &call.room, caller, |it| call.request.call(&call.room, it)).await?;
    let is_rotated = state.room.as_ref().is_some_and(Room::is_rotated);
    if is_rotated && matches!((&call.request, verdict.outcome), (Request::Rotate { .. }, Outcome::Done)) {
        cluster.note_rotation();
    }
    if verdict.restored {
        metrics().rooms_restored.add(1, &[]);
        node.audit.log(&AuditEvent::new("restoration").in_room(&call.room));
        // The sweep that follows a loss of data makes up for a failure.
        let _ = timeout(INDEX_TIMEOUT, Box::pin(store.run(&index::add_room(&call.room)))).await;
    }

    let (mut mac_email, mut ios_email) = (None, None);
    if let (Request::Join { by, .. }, Outcome::AccountMismatch, Some(owner)) =
        (&call.request, verdict.outcome, state.owner())
    {
        mac_email = store.run(&accounts::read(owner)).await.ok().flatten().and_then(|account| account.email);
        ios_email = by.account.and_then(|account| node.meters.of(account).email());
    }
    Ok(Box::new(Decision { verdict, state, mac_email, ios_email }))
}
