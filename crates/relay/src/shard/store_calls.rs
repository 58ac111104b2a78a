//! Makes a switchboard's call to the store, in a span of its own.

use super::decision::decide;
use super::registration::register;
use crate::capacity::Party;
use crate::node::Node;
use tofu_relay_store::rooms::{Request, attempt_id};
use tofu_relay_switchboard::{Answer, StoreCall};
use tracing::{Instrument, Span, info_span};

/// With a `party`, the call waits for that party's permit.
pub(super) async fn make(node: &Node, party: Option<Party>, call: &StoreCall) -> Answer {
    let room = call.room.as_str();
    let span = match call.request {
        // It is only a heartbeat or an upkeep that waits for a reread, so neither waits for a store that is away.
        Request::Sync if !node.cluster.is_reachable() => return Answer::Failed,
        Request::Sync => Span::none(),
        Request::Register { .. } => info_span!("register", room),
        Request::Rotate { .. } => info_span!("rotate", room),
        Request::Join { .. } => info_span!("join", room),
        Request::Leave { .. } => info_span!("leave", room),
        Request::Unpark { .. } => info_span!("unpark", room),
    };
    let _permit = match party {
        Some(party) if let Some(permit) = node.capacity.room_calls.acquire(party).await => Some(permit),
        Some(_) => return Answer::Failed,
        None => None,
    };
    let answer = async {
        match &call.request {
            Request::Register { by, keys, secret, .. } => {
                register(node, party, call, *by, &attempt_id(secret, &keys.public_key)).await
            }
            _ => decide(node, call).await.map(Answer::Decided),
        }
    };
    answer.instrument(span).await.unwrap_or(Answer::Failed)
}
