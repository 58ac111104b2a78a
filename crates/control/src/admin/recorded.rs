//! Reads histories from the store.

use crate::app::{App, CALLS_AT_ONCE};
use futures_util::{StreamExt, TryStreamExt, stream};
use tofu_relay_store::history::{self, Of, Recorded};
use tofu_relay_store::{AccountId, StoreError, Timestamp};

/// What these histories have that has not expired, in no order.
pub async fn read(app: &App, sources: Vec<Of>, troubled_since: Option<Timestamp>) -> Result<Vec<Recorded>, StoreError> {
    let (now, retention) = (app.relay.now(), app.relay.config().history_retention);
    let read_one = |source: Of| async move {
        let mut entries = app.relay.store().run(&history::read(&source, troubled_since)).await?;
        entries.retain(|it| now.since(it.at) < retention);
        if let Of::Room(id) = source {
            entries.iter_mut().for_each(|it| it.event.room_id = Some(id.clone()));
        }
        Ok(entries)
    };
    stream::iter(sources).map(read_one).buffered(CALLS_AT_ONCE).try_concat().await
}

/// A room may have had other owners.
pub fn is_about(entry: &Recorded, account: AccountId) -> bool {
    entry.event.owner.or(entry.event.account) == Some(account)
}
