//! Makes a switchboard's call to the store, in a span of its own.

use super::decision::{Asker, decide};
use super::registration::Registration;
use crate::capacity::Lane;
use crate::node::Node;
use tofu_relay_store::StoreError;
use tofu_relay_store::rooms::{Request, attempt_id};
use tofu_relay_switchboard::{Answer, StoreCall, Urgency};
use tracing::{Instrument, Span, info_span};

pub(super) async fn make(node: &Node, asker: Asker, call: &StoreCall) -> Answer {
    let room = call.room.as_str();
    let span = match call.request {
        // It is only a heartbeat or an upkeep that waits for a reread, so neither waits for a store that is away.
        Request::Sync if !node.cluster.is_reachable() => return Answer::Shed,
        Request::Sync => Span::none(),
        Request::Register { .. } => info_span!("register", room),
        Request::Rotate { .. } => info_span!("rotate", room),
        Request::Join { .. } => info_span!("join", room),
        Request::Leave(_) => info_span!("leave", room),
        Request::Unpark { .. } => info_span!("unpark", room),
    };
    let lane = if call.urgency == Urgency::Background { Lane::Reread } else { Lane::Room };
    let store = node.windows.store(lane, asker.party);
    let answer = async {
        match &call.request {
            Request::Register { by, keys, secret, .. } => {
                let attempt = &attempt_id(secret, &keys.public_key);
                Registration { node, store: &store, asker, call, by: *by, attempt }.run().await
            }
            _ => decide(node, &store, asker, call).await.map(Answer::Decided),
        }
    };
    match answer.instrument(span).await {
        Ok(answer) => answer,
        Err(StoreError::Busy) => Answer::Shed,
        Err(_) => Answer::Failed,
    }
}
