//! What the history says of the last seven days: the last refusal, and the warnings.

use super::history;
use crate::admin_api::{LastRefusal, Warning};
use crate::app::App;
use std::cmp::Reverse;
use std::time::Duration;
use tofu_relay_protocol::RoomId;
use tofu_relay_relay::rfc3339;
use tofu_relay_store::history::{Of, Recorded};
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
        Self::read(app, sources, |it| it.event.room_id.is_some() && history::is_about(it, id)).await
    }

    async fn read(app: &App, sources: Vec<Of>, is_wanted: impl Fn(&Recorded) -> bool) -> Result<Self, StoreError> {
        let since = app.relay.now() - SPAN;
        let mut entries = history::read(app, sources, Some(since)).await?;
        entries.retain(|it| ["refusal", "parking"].contains(&&*it.event.event) && it.at >= since && is_wanted(it));
        entries.sort_by_key(|it| Reverse(it.at));
        Ok(Self(entries))
    }

    pub fn last_refusal(&self) -> Option<LastRefusal> {
        // Anyone can be refused for having no key, so that must not hide another refusal.
        let Recorded { at, event, .. } =
            self.0.iter().filter(|it| it.event.event == "refusal").min_by_key(|it| is_keyless(it))?;
        Some(LastRefusal {
            room_id: event.room_id.clone()?,
            reason: event.reason.as_ref()?.to_string(),
            at: rfc3339(*at),
            role: event.role,
            user_id: event.account,
            address: event.address,
            fingerprint: event.fingerprint,
        })
    }

    /// The latest of each reason.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings = Vec::<Warning>::new();
        for entry in self.0.iter().filter(|it| it.event.event == "parking" || is_keyless(it)) {
            let reason = entry.event.reason.as_deref().unwrap_or_default();
            if warnings.iter().all(|later| later.reason != reason) {
                warnings.push(Warning { reason: reason.to_owned(), at: rfc3339(entry.at) });
            }
        }
        warnings
    }
}

fn is_keyless(entry: &Recorded) -> bool {
    matches!(entry.event.reason.as_deref(), Some("key_missing" | "key_unknown"))
}
