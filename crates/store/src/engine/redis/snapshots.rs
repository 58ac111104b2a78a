//! Has a Redis that would restart from an old snapshot write a new one.

use std::sync::Once;
use std::time::Duration;

use futures_util::future::join_all;
use redis::{InfoDict, Value};
use tokio::time::{Instant, sleep, timeout};

use super::Redis;
use super::inspect::query;
use super::server::Server;
use crate::StoreError;
use crate::engine::CALL_TIMEOUT;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Within the minute that the admin commands wait.
const LONGEST_WAIT: Duration = Duration::from_secs(45);

static HAS_WARNED: Once = Once::new();

impl Redis {
    pub async fn renew_snapshots(&self) -> Result<(), StoreError> {
        let primaries = self.directory.primaries();
        let outcomes = timeout(LONGEST_WAIT, join_all(primaries.iter().map(|server| renew(server)))).await;
        outcomes.map_err(|_| StoreError::Unavailable("its snapshot takes too long".into()))?.into_iter().collect()
    }
}

async fn renew(server: &Server) -> Result<(), StoreError> {
    let persistence = async || query::<InfoDict>(server, redis::cmd("INFO").arg("persistence")).await;
    let is_set = |info: &InfoDict, field: &str| info.get::<u64>(field).is_some_and(|value| value > 0);
    let finish_saving = async || {
        loop {
            match persistence().await {
                Ok(info) if is_set(&info, "rdb_bgsave_in_progress") => sleep(POLL_INTERVAL).await,
                outcome => break outcome,
            }
        }
    };
    // INFO may be forbidden, and one primary of a cluster that is down must not fail a change on another.
    let Ok(info) = persistence().await else { return Ok(()) };
    // A server that has never had a snapshot restarts empty, and its operator may want it so.
    if is_set(&info, "aof_enabled") || !(is_set(&info, "rdb_saves") || is_set(&info, "rdb_last_load_keys_loaded")) {
        return Ok(());
    }
    // One that is under way may have begun too early.
    finish_saving().await?;
    match server.call(&redis::cmd("BGSAVE"), false, Instant::now() + CALL_TIMEOUT).await? {
        // Unless another node has just started one.
        Value::ServerError(refusal) if !refusal.details().is_some_and(|text| text.contains("in progress")) => {
            HAS_WARNED.call_once(|| {
                tracing::warn!(
                    "Redis at {} refuses BGSAVE, so only the running nodes keep a revocation through its crash; \
                     unless it is a hosted service, allow that command, or set appendonly yes",
                    server.address
                );
            });
            Ok(())
        }
        _ => match finish_saving().await?.get::<String>("rdb_last_bgsave_status").as_deref() {
            Some("err") => Err(StoreError::Unavailable(format!("{} cannot write its snapshot", server.address))),
            _ => Ok(()),
        },
    }
}
