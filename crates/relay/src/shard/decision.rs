//! Runs the script that decides a switchboard's call, and has the other nodes told of what it changed.

use crate::audit;
use crate::node::Node;
use crate::telemetry::metrics;
use std::time::Duration;
use tofu_relay_store::rooms::{Outcome, Request};
use tofu_relay_store::{Store, StoreError, accounts, index};
use tofu_relay_switchboard::{Decision, StoreCall};
use tokio::time::timeout;

/// On Cluster the index may be on a primary that is away. A client waits only this long for it.
const INDEX_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) async fn decide(node: &Node, store: &Store, call: &StoreCall) -> Result<Box<Decision>, StoreError> {
    let cluster = &node.cluster;
    let caller = call.caller(cluster.id, cluster.lost_at(&call.room), |time| cluster.room_time(&call.room, time));
    let (verdict, state) =
        node.notifier.change_room(store, &call.room, caller, |it| call.request.call(&call.room, it)).await?;
    let is_rotated = state.room.as_ref().is_some_and(|room| room.secret.at > room.born);
    if is_rotated && matches!((&call.request, verdict.outcome), (Request::Rotate { .. }, Outcome::Done)) {
        cluster.note_rotation();
    }
    if verdict.restored {
        metrics().rooms_restored.add(1, &[]);
        audit!("restoration", room = %call.room);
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
