//! Questions for every primary: which keys it holds, whether its settings could lose pins, and whether it is full.

use futures_util::future::join_all;
use redis::{Cmd, FromRedisValue, InfoDict, RedisResult, Value};
use tokio::time::Instant;

use super::dial::in_time;
use super::server::Server;
use super::{Redis, cluster};
use crate::StoreError;
use crate::engine::{CALL_TIMEOUT, SCAN_PAGE, Script, bad_cursor};

/// The life of the key that shows whether databases are separate.
const SELECT_CHECK_MILLIS: u32 = 5000;
/// Its flags say that it may write, so Redis refuses it whenever it would refuse a new pin.
static WRITE_TRIAL: Script = Script::new("write_trial", "#!lua\nreturn ''");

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

    pub async fn warnings(&self) -> Vec<String> {
        let findings = join_all(self.directory.primaries().iter().map(|server| inspect(server))).await;
        findings.into_iter().flat_map(|found| found.eviction.into_iter().chain(found.warnings)).collect()
    }

    pub async fn check_settings(&self, may_write: bool) -> Result<(), String> {
        let primaries = self.directory.primaries();
        let findings = join_all(primaries.iter().map(|server| inspect(server))).await;
        findings.into_iter().find_map(|found| found.eviction).map_or(Ok(()), Err)?;
        let (address, db) = (&primaries[0].address, self.directory.shared.dialer.login.db);
        if may_write && db != 0 && in_time(self.ignores_select(&primaries[0])).await.unwrap_or(false) {
            return Err(format!(
                "Redis at {address} ignores SELECT, so database {db} is database 0, and all relays on it would share \
                 their accounts and rooms; give each relay a server of its own, and leave the number out of the URL"
            ));
        }
        Ok(())
    }

    pub async fn lack_of_space(&self) -> Option<String> {
        let try_writing = async |tag: String| {
            let Err(StoreError::Unavailable(cause)) = self.run(&WRITE_TRIAL, &[format!("tr:{{{tag}}}")], &[]).await
            else {
                return None;
            };
            let fault = match cause.split(' ').next()? {
                "OOM" => "is out of memory, so nobody can register, join or sign in; raise its maxmemory",
                "MISCONF" => "cannot write to its disk, so it stores nothing; free some space there, and read its log",
                _ => return None,
            };
            Some(format!("Redis at {} {fault}", self.primary_of(&tag)))
        };
        join_all(self.directory.primary_tags().into_iter().map(try_writing)).await.into_iter().flatten().next()
    }

    /// Whether a key that is written to the URL's database shows in database 0, as on Redis Cloud.
    async fn ignores_select(&self, server: &Server) -> RedisResult<bool> {
        // A connection of its own, because this one is left in the wrong database.
        let mut connection = self.directory.shared.dialer.connect(&server.address, drop).await?;
        let key = format!("tr:select-check:{:x}", rand::random::<u128>());
        let mut check = redis::pipe();
        check.cmd("SET").arg(&key).arg("").arg("PX").arg(SELECT_CHECK_MILLIS).ignore();
        check.cmd("SELECT").arg(0).ignore().cmd("EXISTS").arg(&key);
        check.query_async(&mut connection.redis).await.map(|(exists,)| exists)
    }
}

#[derive(Default)]
struct Findings {
    eviction: Option<String>,
    warnings: Vec<String>,
}

/// Reads `INFO`, because hosted servers often hide `CONFIG`.
async fn inspect(server: &Server) -> Findings {
    let (address, mut found) = (&server.address, Findings::default());
    let info = query::<InfoDict>(server, &redis::cmd("INFO")).await;
    let field = |name| info.as_ref().ok().and_then(|info| info.get::<String>(name));
    match field("maxmemory_policy") {
        Some(policy) if policy == "noeviction" => {}
        Some(policy) => {
            found.eviction = Some(format!(
                "Redis at {address} has maxmemory-policy {policy}, so it drops pins when it is full, and a stranger can \
                 then take their rooms; set it to noeviction"
            ));
        }
        None => found.warnings.push(format!(
            "cannot read the maxmemory-policy of Redis at {address} ({}); check that it is noeviction, or Redis drops \
             pins when it is full",
            info.as_ref().map_or_else(ToString::to_string, |_| "INFO leaves it out".to_owned())
        )),
    }
    if field("aof_enabled").is_some_and(|it| it == "0") {
        found.warnings.push(format!(
            "Redis at {address} keeps no append-only file, so a restart loses recent pins or all; set appendonly yes"
        ));
    }
    if field("role").is_some_and(|it| it == "slave") {
        found.warnings.push(format!("Redis at {address} is a replica, so it stores nothing; use its primary"));
    }
    found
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
