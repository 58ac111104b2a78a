//! An account's register, with the steps around it that keep the account within its room quota and its cap on pins.
//! They are separate scripts, because a room and its account have different hash tags.

use super::decision::decide;
use super::handles::Handles;
use crate::audit::audit;
use crate::switchboard::{Answer, DEADLINE_MARGIN, StoreCall};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Role, RoomId};
use tofu_relay_store::rooms::Outcome;
use tofu_relay_store::slots::{self, Confirmation, Reservation};
use tofu_relay_store::{AccountId, SocketId, StoreError, accounts, inspect};

/// Together they outlast an outage that closes no socket.
const REPAIR_ATTEMPTS: u32 = 7;
const REPAIR_INTERVAL: Duration = Duration::from_secs(5);

pub(super) async fn register(
    node: &Arc<Handles>,
    call: &StoreCall,
    account: AccountId,
    socket: SocketId,
) -> Result<Answer, StoreError> {
    let (room, tier) = (&call.room, node.meters.of(account).tier());
    let Some(reservation) = node.store.run(&slots::reserve(account, room, tier.rooms)).await? else {
        return Ok(at_room_limit(node, account, room).await);
    };
    let repair_later = |_: &StoreError| {
        let deadline = call.deadline.unwrap_or_else(Instant::now);
        tokio::spawn(repair_after(deadline, node.clone(), account, room.clone(), reservation));
    };
    let decision = decide(node, call).await.inspect_err(repair_later)?;
    if decision.verdict.outcome != Outcome::Seated {
        // If this fails, the reservation expires in 15 minutes.
        let _ = node.store.run(&slots::give_back(account, room, reservation, decision.state.owner())).await;
        return Ok(Answer::Decided(decision));
    }

    // A fault of the store refuses no Mac.
    let confirmation = node.store.run(&slots::confirm(account, room, tier.rooms)).await.inspect_err(repair_later);
    match confirmation.unwrap_or(Confirmation::Held) {
        Confirmation::Held => {
            if reservation.pins > tier.pin_cap() {
                // If this fails, the next registration tries again.
                let _ = Box::pin(forget_surplus(node, account, tier.pin_cap())).await;
            }
            Ok(Answer::Decided(decision))
        }
        Confirmation::RoomLimit => {
            // This node is sent the notice too: it may have heard of the seat already.
            Box::pin(node.notifier.unseat(room, Role::Mac, node.cluster.id, socket)).await?;
            if decision.verdict.pinned {
                Box::pin(node.notifier.forget(room, Some(account), true)).await?;
            }
            Ok(at_room_limit(node, account, room).await)
        }
        Confirmation::AccountDeleted => {
            Box::pin(node.notifier.forget(room, Some(account), false)).await.inspect_err(repair_later)?;
            Ok(Answer::RoomLimit)
        }
    }
}

/// A call that failed may have pinned the room, or yet do so until its deadline. Only then can the room tell.
async fn repair_after(
    deadline: Instant,
    node: Arc<Handles>,
    account: AccountId,
    room: RoomId,
    reservation: Reservation,
) {
    let repair = async || {
        let owner = node.store.run(&inspect::room(&room)).await?.and_then(|state| state.owner());
        if owner != Some(account) {
            return node.store.run(&slots::give_back(account, &room, reservation, owner)).await;
        }
        // Whatever the quota, because a pin that is not listed would outlive its account.
        if node.store.run(&slots::confirm(account, &room, u32::MAX)).await? == Confirmation::AccountDeleted {
            node.notifier.forget(&room, Some(account), false).await?;
        }
        Ok(())
    };
    for attempt in 0..REPAIR_ATTEMPTS {
        tokio::time::sleep_until((deadline + DEADLINE_MARGIN + attempt * REPAIR_INTERVAL).into()).await;
        if repair().await.is_ok() {
            break;
        }
    }
}

async fn at_room_limit(node: &Handles, account: AccountId, room: &RoomId) -> Answer {
    let _ = node.store.run(&accounts::note_refusal(account, room, "room_limit")).await;
    Answer::RoomLimit
}

async fn forget_surplus(node: &Handles, account: AccountId, cap: u64) -> Result<(), StoreError> {
    for room in node.store.run::<Vec<RoomId>>(&slots::surplus(account, cap)).await? {
        if node.notifier.forget(&room, Some(account), true).await? != Outcome::InUse {
            audit!("pin_evicted", %room, %account);
        }
    }
    Ok(())
}
