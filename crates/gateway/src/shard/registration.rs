//! An account's register, with the steps around it that keep the account within its room limit and its cap on pins.
//! They are separate scripts, because a room and its account have different hash tags.

use super::store_calls::decide;
use crate::audit::audit;
use crate::node::Node;
use crate::switchboard::{Answer, DEADLINE_MARGIN, StoreCall};
use std::sync::Arc;
use std::time::Instant;
use tofu_relay_protocol::{LeaveReason, Role, RoomId};
use tofu_relay_store::rooms::{self, Caller, Outcome, Request};
use tofu_relay_store::slots::{self, Confirmation, Reservation};
use tofu_relay_store::{AccountId, SocketId, StoreError, accounts, inspect};

pub(super) async fn register(
    node: &Arc<Node>,
    call: &StoreCall,
    account: AccountId,
    socket: SocketId,
) -> Result<Answer, StoreError> {
    let (room, tier) = (&call.room, node.ledger.tab(account).tier());
    let Some(reservation) = node.run(&slots::reserve(account, room, tier.rooms)).await? else {
        return Ok(at_room_limit(node, account, room).await);
    };
    let decision = decide(node, call, None).await.inspect_err(|_| {
        if let Some(deadline) = call.deadline {
            tokio::spawn(give_back_after(deadline, node.clone(), account, room.clone(), reservation));
        }
    })?;
    if decision.verdict.outcome != Outcome::Seated {
        // If this fails, the slot frees itself in 15 minutes.
        let _ = node.run(&slots::give_back(account, room, reservation, decision.state.owner())).await;
        return Ok(Answer::Decided(decision));
    }

    // A fault of the store refuses no Mac.
    match node.run(&slots::confirm(account, room, tier.rooms)).await.unwrap_or(Confirmation::Held) {
        Confirmation::Held => {
            if reservation.pins > tier.pin_cap() {
                // If this fails, the next registration tries again.
                let _ = Box::pin(forget_surplus(node, account, tier.pin_cap())).await;
            }
            Ok(Answer::Decided(decision))
        }
        Confirmation::RoomLimit => {
            Box::pin(unseat(node, room, socket)).await?;
            if decision.verdict.pinned {
                Box::pin(forget(node, account, room, true)).await?;
            }
            Ok(at_room_limit(node, account, room).await)
        }
        Confirmation::AccountDeleted => {
            Box::pin(forget(node, account, room, false)).await?;
            Ok(Answer::RoomLimit)
        }
    }
}

/// A call that failed may have seated its Mac, or yet do so until its deadline. Only then can the room tell.
async fn give_back_after(
    deadline: Instant,
    node: Arc<Node>,
    account: AccountId,
    room: RoomId,
    reservation: Reservation,
) {
    tokio::time::sleep_until((deadline + DEADLINE_MARGIN).into()).await;
    let Ok(state) = node.run(&inspect::room(&room)).await.map(Option::unwrap_or_default) else { return };
    if state.owner() != Some(account) || state.holder(Role::Mac).is_none() {
        let _ = node.run(&slots::give_back(account, &room, reservation, state.owner())).await;
    }
}

async fn at_room_limit(node: &Node, account: AccountId, room: &RoomId) -> Answer {
    let _ = node.run(&accounts::note_refusal(account, room, "room_limit")).await;
    Answer::RoomLimit
}

/// As an outsider, so that this node gets the notice too: it may have heard of the seat already.
async fn unseat(node: &Node, room: &RoomId, socket: SocketId) -> Result<(), StoreError> {
    let leave = Request::Leave { role: Role::Mac, node: node.fleet.id, socket, reason: LeaveReason::ClientLeft };
    node.run(&leave.call(room, &Caller::OUTSIDER)).await.map(drop)
}

async fn forget_surplus(node: &Node, account: AccountId, cap: u64) -> Result<(), StoreError> {
    for room in node.run::<Vec<RoomId>>(&slots::surplus(account, cap)).await? {
        if forget(node, account, &room, true).await? {
            audit!("pin_evicted", %room, %account);
        }
    }
    Ok(())
}

/// Returns whether the account is rid of the room.
async fn forget(node: &Node, account: AccountId, room: &RoomId, only_if_idle: bool) -> Result<bool, StoreError> {
    let (verdict, _) = node.run(&rooms::forget(room, Some(account), only_if_idle)).await?;
    let is_gone = verdict.outcome != Outcome::InUse;
    if is_gone {
        slots::unlist_unless_owned(&node.store, account, room).await?;
    }
    Ok(is_gone)
}
