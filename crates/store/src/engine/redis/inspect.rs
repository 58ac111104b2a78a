//! Questions for every primary: which keys it holds, and whether its settings could lose pins.

use futures_util::future::join_all;
use redis::{Cmd, FromRedisValue, RedisResult, Value};
use tokio::time::Instant;

use super::dial::in_time;
use super::server::Server;
use super::{Redis, cluster};
use crate::StoreError;
use crate::engine::{CALL_TIMEOUT, SCAN_PAGE, bad_cursor};

/// The life of the key that shows whether databases are separate.
const SELECT_CHECK_MILLIS: u32 = 5000;

impl Redis {
    /// Goes through the primaries in order of address. A cursor reads `position@address`.
    pub async fn scan(&self, prefix: &str, cursor: Option<&str>) -> Result<(Vec<String>, Option<String>), StoreError> {
        if cursor.is_none() && self.directory.shared.is_cluster {
            // Nothing else would tell a quiet node of a primary that has been added.
            cluster::refresh(&self.directory, &self.seeds).await;
        }
        let primaries = self.directory.primaries();
        let resume = |cursor: &str| {
            let (position, address) = cursor.split_once('@')?;
            Some((primaries.iter().position(|server| server.address.to_string() == address)?, position.parse().ok()?))
        };
        let (index, position): (usize, u64) = cursor.map_or(Some((0, 0)), resume).ok_or_else(bad_cursor)?;

        let mut command = redis::cmd("SCAN");
        command.arg(position).arg("MATCH").arg(starting_with(prefix)).arg("COUNT").arg(SCAN_PAGE);
        let (position, keys): (u64, Vec<String>) = query(&primaries[index], &command).await?;
        let next = primaries.get(if position == 0 { index + 1 } else { index });
        Ok((keys, next.map(|server| format!("{position}@{}", server.address))))
    }

    pub async fn warnings_by_reading(&self) -> Vec<String> {
        join_all(self.directory.primaries().iter().map(|server| warnings(server))).await.concat()
    }

    pub async fn warnings(&self) -> Vec<String> {
        let (primaries, mut all) = (self.directory.primaries(), self.warnings_by_reading().await);
        let (address, db) = (&primaries[0].address, self.directory.shared.dialer.login.db);
        if db != 0 && in_time(self.ignores_select(&primaries[0])).await.unwrap_or(false) {
            all.push(format!(
                "Redis at {address} ignores SELECT, so database {db} is database 0, and all relays on it share their \
                 accounts and rooms; give each relay a server of its own, and leave the number out of the URL"
            ));
        }
        all
    }

    /// Whether a key that is written to the URL's database shows in database 0, as on Redis Cloud.
    async fn ignores_select(&self, server: &Server) -> RedisResult<bool> {
        // A connection of its own, because this one is left in the wrong database.
        let mut connection = self.directory.shared.dialer.commands(&server.address, || ()).await?;
        let key = format!("tr:select-check:{:x}", rand::random::<u128>());
        let mut check = redis::pipe();
        check.cmd("SET").arg(&key).arg("").arg("PX").arg(SELECT_CHECK_MILLIS).ignore();
        check.cmd("SELECT").arg(0).ignore().cmd("EXISTS").arg(&key);
        check.query_async(&mut *connection).await.map(|(exists,)| exists)
    }
}

/// Reads `INFO`, because hosted servers often hide `CONFIG`.
async fn warnings(server: &Server) -> Vec<String> {
    let address = &server.address;
    let info: Result<String, _> = query(server, &redis::cmd("INFO")).await;
    let warning = |line: &str| match line.split_once(':')? {
        ("maxmemory_policy", policy) if policy != "noeviction" => Some(format!(
            "Redis at {address} has maxmemory-policy {policy}, so it drops pins when it is full; set it to noeviction"
        )),
        ("aof_enabled", "0") => Some(format!(
            "Redis at {address} keeps no append-only file, so a restart loses recent pins or all; set appendonly yes"
        )),
        ("role", "slave") => Some(format!("Redis at {address} is a replica, so it stores nothing; use its primary")),
        _ => None,
    };
    let unread = |why: String| {
        format!(
            "cannot read the maxmemory-policy of Redis at {address} ({why}); check that it is noeviction, or Redis \
             drops pins when it is full"
        )
    };
    match info {
        Ok(info) => {
            let missing = (!info.contains("\nmaxmemory_policy:")).then(|| unread("INFO leaves it out".into()));
            info.lines().filter_map(warning).chain(missing).collect()
        }
        Err(error) => vec![unread(error.to_string())],
    }
}

pub(super) async fn query<T: FromRedisValue>(server: &Server, command: &Cmd) -> Result<T, StoreError> {
    match server.call(command, false, Instant::now() + CALL_TIMEOUT).await? {
        Value::ServerError(error) => Err(format!("{} {}", error.code(), error.details().unwrap_or_default())),
        value => T::from_redis_value(value).map_err(|error| error.to_string()),
    }
    .map_err(StoreError::Unavailable)
}

/// The glob pattern for keys that start with this very text.
fn starting_with(prefix: &str) -> String {
    let escaped = prefix.chars().flat_map(|c| r"*?[]\".contains(c).then_some('\\').into_iter().chain([c]));
    escaped.chain(['*']).collect()
}
