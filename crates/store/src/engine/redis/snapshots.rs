//! Has a Redis that would restart from an old snapshot write a new one.

use std::time::Duration;

use futures_util::future::join_all;
use redis::InfoDict;
use tokio::time::{sleep, timeout};

use super::Redis;
use super::inspect::query;
use super::server::Server;
use crate::StoreError;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

impl Redis {
    pub async fn renew_snapshots(&self) {
        let primaries = self.directory.primaries();
        let outcomes = timeout(LONGEST_WAIT, join_all(primaries.iter().map(|server| renew(server)))).await;
        for error in outcomes.into_iter().flatten().filter_map(Result::err) {
            // Hosted services refuse BGSAVE. Their servers do not go down together with the relay's nodes.
            tracing::debug!(%error, "Redis wrote no snapshot");
        }
    }
}

async fn renew(server: &Server) -> Result<(), StoreError> {
    let persistence = async || query::<InfoDict>(server, redis::cmd("INFO").arg("persistence")).await;
    let is_set = |info: &InfoDict, field: &str| info.get::<u64>(field).is_some_and(|value| value > 0);
    let finish_saving = async || {
        while is_set(&persistence().await?, "rdb_bgsave_in_progress") {
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    };
    // A server that has never had a snapshot restarts empty, and its operator may want it so.
    let info = persistence().await?;
    if is_set(&info, "aof_enabled") || !(is_set(&info, "rdb_saves") || is_set(&info, "rdb_last_load_keys_loaded")) {
        return Ok(());
    }
    // One that is under way may have begun too early.
    finish_saving().await?;
    match query::<()>(server, &redis::cmd("BGSAVE")).await {
        // Another node has just started one.
        Err(StoreError::Unavailable(cause)) if cause.contains("in progress") => {}
        outcome => outcome?,
    }
    finish_saving().await
}
