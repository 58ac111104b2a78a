//! What the history says of the last seven days: the last refusal, and the warnings.

use super::recorded;
use crate::admin_api::{HistoryEntry, LastRefusal, Warning};
use crate::app::App;
use crate::narration;
use std::cmp::Reverse;
use std::time::Duration;
use tofu_relay_protocol::RoomId;
use tofu_relay_relay::rfc3339;
use tofu_relay_store::history::{AuditEvent, Of, Recorded};
use tofu_relay_store::{AccountId, Room, StoreError};

const SPAN: Duration = Duration::from_secs(7 * 24 * 3600);

/// The refusals and parkings that name a room, the latest first.
pub struct Troubles(Vec<Recorded>);

impl Troubles {
    pub async fn of_room(app: &App, id: &RoomId, room: &Room) -> Result<Self, StoreError> {
        let sources = room.owner.map(Of::Account).into_iter().chain([Of::Room(id.clone())]).collect();
        let is_of_pin = |it: &Recorded| it.event.room_id.as_ref() == Some(id) && it.at >= room.born;
        Self::read(app, sources, is_of_pin).await
    }

    pub async fn of_account(app: &App, id: AccountId, rooms: &[(RoomId, Room)]) -> Result<Self, StoreError> {
        let sources = rooms.iter().map(|(room, _)| Of::Room(room.clone())).chain([Of::Account(id)]).collect();
        Self::read(app, sources, |it| it.event.room_id.is_some() && recorded::is_about(it, id)).await
    }

    async fn read(app: &App, sources: Vec<Of>, is_wanted: impl Fn(&Recorded) -> bool) -> Result<Self, StoreError> {
        let since = app.relay.now() - SPAN;
        let mut entries = recorded::read(app, sources, Some(since)).await?;
        entries.retain(|it| ["refusal", "parking"].contains(&&*it.event.event) && it.at >= since && is_wanted(it));
        entries.sort_by_key(|it| Reverse(it.at));
        Ok(Self(entries))
    }

    pub fn has_refusal(&self) -> bool {
        self.0.iter().any(|it| it.event.event == "refusal")
    }

    pub async fn last_refusal(&self, app: &App) -> Result<Option<LastRefusal>, StoreError> {
        // What anyone can cause with only the room's id must not hide another refusal.
        let is_anyones = |it: &&Recorded| {
            is_keyless(it) || (it.event.account.is_none() && it.event.reason.as_deref() == Some("bad_credential"))
        };
        let last = self.0.iter().filter(|it| it.event.event == "refusal").min_by_key(is_anyones);
        let entry = narration::entries(app, Vec::from_iter(last.cloned())).await?.pop();
        Ok(entry.and_then(|HistoryEntry { at, text, event, .. }| {
            let AuditEvent { room_id, reason, role, account: user_id, address, .. } = event;
            Some(LastRefusal { room_id: room_id?, reason: reason?.into_owned(), at, role, user_id, address, text })
        }))
    }

    /// The latest of each reason.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings = Vec::<Warning>::new();
        for entry in self.0.iter().filter(|it| it.event.event == "parking" || is_keyless(it)) {
            if let Some(reason) = entry.event.reason.as_deref()
                && warnings.iter().all(|later| later.reason != reason)
            {
                warnings.push(Warning { reason: reason.to_owned(), at: rfc3339(entry.at) });
            }
        }
        warnings
    }
}

fn is_keyless(entry: &Recorded) -> bool {
    matches!(entry.event.reason.as_deref(), Some("key_missing" | "key_unknown"))
}
