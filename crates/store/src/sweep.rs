//! Brings the indexes into line with the records, lists each pin for its owner, and removes the history that has
//! expired: daily, and after a loss of data.

use crate::{AccountId, Call, Store, StoreError, accounts, history, index, inspect, keys};
use futures_util::future::OptionFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use std::str::FromStr;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::sleep;

const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// By then, a record has followed the entry that was written before it.
const LONGEST_CHANGE: Duration = Duration::from_secs(10);
const ENTRIES_PER_PAGE: usize = 250;
/// From one index. The next sweep removes the rest.
const MOST_REMOVED: usize = 100_000;
const RECORDS_AT_ONCE: usize = 32;

/// Indexes a store that has never been swept, and then drops `indexing`. From then on it sweeps whenever a sweep is `due`
/// and this node is the first to claim it. It never returns.
pub async fn keep_sweeping(store: Store, history_retention: Duration, indexing: impl Sized, due: &Notify) {
    let is_swept = Call::<bool>::new(script!("read_sweep"), vec![keys::leases()], args!());
    let mut is_indexed = !persist(|| store.run(&is_swept)).await;
    // No sweep is claimed before this is over, so if the node stops, the next start repeats it.
    if is_indexed {
        add_missing(&store).await;
    }
    drop(indexing);
    let claim = Call::new(script!("claim_sweep"), vec![keys::leases(), keys::name_digests()], args!());
    loop {
        if store.run(&claim).await.unwrap_or(false) {
            if !is_indexed {
                add_missing(&store).await;
            }
            for_each_key(&store, keys::HISTORY_PREFIX, |key| async {
                store.run(&history::trim(key, history_retention)).await
            })
            .await;
            remove_stale(&store).await;
            tracing::debug!("swept the indexes");
        }
        is_indexed = false;
        due.notified().await;
    }
}

/// Repeats one step until it succeeds, so that a fault of the store does not send the sweep back to its start.
async fn persist<T, F: Future<Output = Result<T, StoreError>>>(step: impl Fn() -> F) -> T {
    loop {
        match step().await {
            Ok(value) => return value,
            Err(error) => tracing::warn!(%error, "a sweep of the indexes broke off, and goes on in ten seconds"),
        }
        sleep(RETRY_INTERVAL).await;
    }
}

async fn remove_stale(store: &Store) {
    let is_pinned = |entry: String| async move {
        let Ok(id) = entry.parse() else { return Ok(false) };
        Ok(store.run(&inspect::room(&id)).await?.is_some_and(|state| state.room.is_some()))
    };
    let is_name = |entry: String| async move {
        let Some(id) = index::account_in(&entry) else { return Ok(false) };
        let entries = match store.run(&accounts::read(id)).await? {
            Some(it) if !it.deleted => Some(index::name_entries(id, &it.name, it.email.as_deref())),
            _ => (index::former_name(store, id).await?)
                .and_then(|it| Some(index::deleted_entries(id, &it.name?, it.email.as_deref()))),
        };
        Ok(entries.is_some_and(|entries| entries.contains(&entry)))
    };
    prune(store, keys::room_index(), is_pinned).await;
    prune(store, keys::name_index(), is_name).await;
}

/// Removes the entries that no record bears out. It looks twice, since an entry comes before its record.
async fn prune<F>(store: &Store, key: String, is_true: impl Fn(String) -> F)
where
    F: Future<Output = Result<bool, StoreError>>,
{
    let (mut last, mut suspects) = (None, Vec::new());
    while suspects.len() < MOST_REMOVED {
        let page = index::page(key.clone(), "", last.as_ref(), ENTRIES_PER_PAGE);
        let entries: Vec<String> = persist(|| store.run(&page)).await;
        let Some(end) = entries.last() else { break };
        last = Some(end.clone());
        suspects.extend(persist(|| untrue(entries.clone(), &is_true)).await);
    }
    if !suspects.is_empty() {
        sleep(LONGEST_CHANGE).await;
    }
    for entries in suspects.chunks(ENTRIES_PER_PAGE) {
        let (key, is_true) = (&key, &is_true);
        persist(
            || async move { store.run(&index::remove(key.clone(), &untrue(entries.to_vec(), is_true).await?)).await },
        )
        .await;
    }
}

async fn untrue<F>(entries: Vec<String>, is_true: impl Fn(String) -> F) -> Result<Vec<String>, StoreError>
where
    F: Future<Output = Result<bool, StoreError>>,
{
    let judge = |entry: String| is_true(entry.clone()).map(move |verdict| unless_damaged(&entry, verdict, true));
    let truths: Vec<_> = stream::iter(entries.clone()).map(judge).buffered(RECORDS_AT_ONCE).try_collect().await?;
    Ok(entries.into_iter().zip(truths).filter(|(_, is_true)| !is_true).map(|(entry, _)| entry).collect())
}

async fn add_missing(store: &Store) {
    let add_account = |id: AccountId| async move {
        match store.run(&accounts::read(id)).await? {
            Some(it) if !it.deleted => index::add_account(store, id, &it.name, it.email.as_deref()).await,
            _ => store.run(&index::add(keys::account_index(), &[id])).await,
        }
    };
    for_each(store, keys::ACCOUNT_PREFIX, add_account).await;
    for_each(store, keys::ROOM_PREFIX, |id| async move { index::relist_room(store, &id).await.map(drop) }).await;
}

async fn for_each<Id: FromStr, F>(store: &Store, prefix: &str, visit: impl Fn(Id) -> F)
where
    F: Future<Output = Result<(), StoreError>>,
{
    let visit_record = |key: String| OptionFuture::from(keys::id_in(&key, prefix).map(&visit));
    for_each_key(store, prefix, |key| visit_record(key).map(|outcome| outcome.unwrap_or(Ok(())))).await;
}

async fn for_each_key<F>(store: &Store, prefix: &str, visit: impl Fn(String) -> F)
where
    F: Future<Output = Result<(), StoreError>>,
{
    let visit = |key: String| visit(key.clone()).map(move |outcome| unless_damaged(&key, outcome, ()));
    let visit_page = |cursor: Option<String>| {
        let visit = &visit;
        async move {
            let (keys, next) = match store.engine().scan(prefix, cursor.as_deref()).await {
                // The cursor is that of a primary which has been replaced.
                Err(StoreError::Setup(_)) => store.engine().scan(prefix, None).await?,
                page => page?,
            };
            stream::iter(keys).map(Ok).try_for_each_concurrent(RECORDS_AT_ONCE, visit).await.map(|()| next)
        }
    };
    let mut cursor = None;
    while let Some(next) = persist(|| visit_page(cursor.clone())).await {
        cursor = Some(next);
    }
}

/// One record that cannot be read must not end the sweep.
fn unless_damaged<T>(record: &str, outcome: Result<T, StoreError>, otherwise: T) -> Result<T, StoreError> {
    match outcome {
        Err(StoreError::Script { .. }) => {
            tracing::warn!(record, "the sweep skips a record that it cannot read");
            Ok(otherwise)
        }
        outcome => outcome,
    }
}
