//! Makes a switchboard's call to the store, in a span of its own.

use super::Command;
use super::registration::register;
use crate::audit::audit;
use crate::node::Node;
use crate::switchboard::{Answer, Decision, StoreCall};
use crate::telemetry::{metrics, trace_parent};
use std::sync::Arc;
use tofu_relay_store::rooms::{Applicant, Caller, DetailedVerdict, HangUp, Outcome, Request};
use tofu_relay_store::{StoreError, Timestamp, accounts};
use tracing::{Instrument, Span, info_span};

pub(super) async fn make(node: &Arc<Node>, call: &StoreCall, hang_up: Option<&HangUp>) -> Answer {
    let room = call.room.as_str();
    let span = match call.request {
        // It is only a heartbeat or an upkeep that waits for a reread, so neither waits for a store that is away.
        Request::Sync if !node.fleet.is_reachable() => return Answer::Failed,
        Request::Sync => Span::none(),
        Request::Register { .. } => info_span!("register", room),
        Request::Rotate { .. } => info_span!("rotate", room),
        Request::Join { .. } => info_span!("join", room),
        Request::Leave { .. } => info_span!("leave", room),
    };
    let answer = async {
        match call.request {
            Request::Register { by: Applicant { account: Some(account), socket, .. }, .. } => {
                register(node, call, account, socket).await
            }
            _ => decide(node, call, hang_up).await.map(Answer::Decided),
        }
    };
    answer.instrument(span).await.unwrap_or(Answer::Failed)
}

pub(super) async fn decide(
    node: &Node,
    call: &StoreCall,
    hang_up: Option<&HangUp>,
) -> Result<Box<Decision>, StoreError> {
    let trace = trace_parent(&Span::current());
    let caller = Caller {
        node: node.fleet.id,
        known: call.known.as_deref(),
        deadline: call.deadline.map_or(Timestamp::MAX, |deadline| node.fleet.store_time(deadline)),
        wary: call.wary,
        trace: trace.as_deref(),
    };
    let (DetailedVerdict { verdict, times_refused, .. }, state) =
        node.run(&call.request.detailed_call(&call.room, &caller, hang_up)).await?;
    if let (Request::Register { by, .. }, Some(times)) = (&call.request, times_refused) {
        node.shards.of_room(&call.room).post(Command::TimesRefused(by.socket, times));
    }
    if verdict.restored {
        metrics().restored();
        audit!("restoration", room = %call.room);
    }

    let (mut mac_email, mut ios_email) = (None, None);
    if let (Request::Join { by, .. }, Outcome::AccountMismatch, Some(owner)) =
        (&call.request, verdict.outcome, state.owner())
    {
        mac_email = node.run(&accounts::read(owner)).await.ok().flatten().and_then(|account| account.email);
        ios_email = by.account.and_then(|account| node.ledger.tab(account).email());
    }
    Ok(Box::new(Decision { verdict, state, mac_email, ios_email }))
}
