//! A register, with the steps around it that keep its account within its room quota and its cap on pins.
//! They are separate scripts, because a room and its account have different hash tags.

use super::decision::{Asker, decide};
use crate::capacity::Party;
use crate::config::AuthMode;
use crate::node::Node;
use std::time::Instant;
use tofu_relay_protocol::Role;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::rooms::{self, Applicant, Outcome};
use tofu_relay_store::{AccountId, Store, StoreError, index, quota};
use tofu_relay_switchboard::{Answer, StoreCall};

pub(super) struct Registration<'a> {
    pub node: &'a Node,
    pub store: &'a Store,
    pub asker: Asker,
    pub call: &'a StoreCall,
    pub by: Applicant,
    /// Names the register's secret and key.
    pub attempt: &'a str,
}

impl Registration<'_> {
    pub async fn run(&self) -> Result<Answer, StoreError> {
        let (&Self { node, store, asker, call, .. }, room) = (self, &self.call.room);
        let Some(account) = self.by.account else { return self.run_for_guest().await };

        let (tier, mut claim) = (node.meters.of(account).tier(), None);
        if !asker.has_place {
            claim = store.run(&quota::claim(account, room, tier.rooms)).await?;
            if claim.is_none() {
                let (reason, address) = (Some("room_limit".into()), asker.address);
                let refusal = AuditEvent { reason, address, ..AuditEvent::of("refusal", account) };
                node.audit.keep(store, &[refusal.in_room(room)]).await;
                return Ok(Answer::RoomLimit(self.count_refusal().await));
            }
        }
        let is_new = claim.is_some_and(|claim| claim.last_used.is_none());
        if is_new {
            store.run(&index::add_room(room)).await?;
        }
        let decision = decide(node, store, asker, call).await?;

        // From here on, a fault of the store changes no answer. A claim lapses in 15 minutes, and the sweep lists a pin.
        if decision.state.owner() != Some(account) {
            let _ = store.run(&quota::unlist(account, room)).await;
        } else if let (Some(claim), None) = (claim, decision.state.holder(Role::Mac)) {
            let _ = store.run(&quota::unclaim(account, room, claim.last_used)).await;
        } else if decision.verdict.pinned {
            // The store may have lost an earlier pin, and a block with it.
            if node.endings.blocks(account).iter().any(|(blocked_in, ..)| blocked_in == room) {
                node.endings.suspect([account], node.cluster.now());
            }
            // The room may have been erased since its claim, or the account deleted.
            if !is_new {
                let _ = store.run(&index::add_room(room)).await;
            }
            if !store.run(&quota::list(account, room, None)).await.unwrap_or(true) {
                Box::pin(node.notifier.forget(&node.store, room, Some(account), false)).await?;
                return Ok(Answer::RoomLimit(0));
            }
        }
        if decision.verdict.outcome == Outcome::Seated && claim.is_some_and(|claim| claim.pins > tier.pin_cap()) {
            let _ = Box::pin(self.forget_surplus(account, tier.pin_cap())).await;
        }
        Ok(Answer::Decided(decision))
    }

    async fn run_for_guest(&self) -> Result<Answer, StoreError> {
        let &Self { node, store, call, asker, .. } = self;
        if node.config.auth == AuthMode::Open {
            store.run(&index::add_room(&call.room)).await?;
            return decide(node, store, asker, call).await.map(Answer::Decided);
        }
        // A stranger may write to the store only as often as a key may fail. Beyond that, it waits the longest.
        let may_write =
            matches!(asker.party, Party::Address(it) if node.guest_refusals.count_for_address(it, Instant::now()));
        Ok(Answer::Guest(if may_write { self.count_refusal().await } else { u32::MAX }))
    }

    /// Without its count, the refusal is merely not delayed.
    async fn count_refusal(&self) -> u32 {
        let count = rooms::count_refusal(&self.call.room, self.node.cluster.id, self.by, self.attempt);
        self.store.run(&count).await.unwrap_or(0)
    }

    async fn forget_surplus(&self, account: AccountId, cap: u64) -> Result<(), StoreError> {
        for room in self.store.run(&quota::surplus(account, cap)).await? {
            if self.node.notifier.forget(self.store, &room, Some(account), true).await? != Outcome::InUse {
                self.node.audit.record(self.store, &[AuditEvent::of("pin_evicted", account).in_room(&room)]).await;
            }
        }
        Ok(())
    }
}
