//! A register, with the steps around it that keep its account within its room quota and its cap on pins.
//! They are separate scripts, because a room and its account have different hash tags.

use super::decision::decide;
use crate::audit;
use crate::capacity::Party;
use crate::config::AuthMode;
use crate::node::Node;
use std::time::Instant;
use tofu_relay_protocol::Role;
use tofu_relay_store::rooms::{self, Applicant, Outcome};
use tofu_relay_store::{AccountId, StoreError, accounts, index, quota};
use tofu_relay_switchboard::{Answer, StoreCall};

/// `attempt` names the register's secret and key.
pub(super) async fn register(
    node: &Node,
    party: Option<Party>,
    call: &StoreCall,
    by: Applicant,
    attempt: &str,
) -> Result<Answer, StoreError> {
    let (store, room) = (&node.store, &call.room);
    // Without its count, the refusal is merely not delayed.
    let count_refusal =
        async || store.run(&rooms::count_refusal(room, node.cluster.id, by, attempt)).await.unwrap_or(0);
    let Some(account) = by.account else {
        if node.config.auth == AuthMode::Open {
            store.run(&index::add_room(room)).await?;
            return decide(node, call).await.map(Answer::Decided);
        }
        // A stranger may write to the store only as often as a key may fail. Beyond that, it waits the longest.
        let may_write =
            matches!(party, Some(Party::Address(it)) if node.guest_refusals.count_for_address(it, Instant::now()));
        return Ok(Answer::Guest(if may_write { count_refusal().await } else { u32::MAX }));
    };

    let tier = node.meters.of(account).tier();
    let Some(claim) = store.run(&quota::claim(account, room, tier.rooms)).await? else {
        let _ = store.run(&accounts::note_refusal(account, room, "room_limit")).await;
        return Ok(Answer::RoomLimit(count_refusal().await));
    };
    if claim.last_used.is_none() {
        store.run(&index::add_room(room)).await?;
    }
    let decision = decide(node, call).await?;

    // From here on, a fault of the store changes no answer. A claim lapses in 15 minutes, and the sweep lists a pin.
    if decision.state.owner() != Some(account) {
        let _ = store.run(&quota::unlist(account, room)).await;
    } else if decision.state.holder(Role::Mac).is_none() {
        let _ = store.run(&quota::unclaim(account, room, claim.last_used)).await;
    } else if decision.verdict.pinned {
        // The room may have been erased since its claim, or the account deleted.
        if claim.last_used.is_some() {
            let _ = store.run(&index::add_room(room)).await;
        }
        if !store.run(&quota::list(account, room, None)).await.unwrap_or(true) {
            Box::pin(node.notifier.forget(room, Some(account), false)).await?;
            return Ok(Answer::RoomLimit(0));
        }
    }
    if decision.verdict.outcome == Outcome::Seated && claim.pins > tier.pin_cap() {
        let _ = Box::pin(forget_surplus(node, account, tier.pin_cap())).await;
    }
    Ok(Answer::Decided(decision))
}

async fn forget_surplus(node: &Node, account: AccountId, cap: u64) -> Result<(), StoreError> {
    for room in node.store.run(&quota::surplus(account, cap)).await? {
        if node.notifier.forget(&room, Some(account), true).await? != Outcome::InUse {
            audit!("pin_evicted", %room, %account);
        }
    }
    Ok(())
}
