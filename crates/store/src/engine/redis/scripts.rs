//! Runs a script on the primary for its keys. It is sent again only after a reply that says it did not run.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::RwLock;
use redis::{Cmd, Value};
use tokio::time::Instant;

use super::{Redis, cluster};
use crate::StoreError;
use crate::engine::{CALL_TIMEOUT, Script};

/// The wait before another try, while a slot's keys are on their way between two servers.
const MIGRATION_PAUSE: Duration = Duration::from_millis(10);
/// No further try starts with less time left, because running out of time costs the connection.
const LAST_TRY: Duration = Duration::from_millis(500);
/// Room for a command's name, digest and number of keys.
const COMMAND_BYTES: usize = 64;

/// Errors that tell of the server's state and not of the script. Redis 7 keeps the code of one raised inside a script.
const UNAVAILABLE: [&str; 13] = [
    "ASK",
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "MOVED",
    "NOAUTH",
    "NOPERM",
    "NOREPLICAS",
    "OOM",
    "READONLY",
    "TRYAGAIN",
];
/// The same, where a cluster gives a script only the code `ERR`.
const UNAVAILABLE_TEXTS: [&str; 3] = ["non local key", "cluster is down", "hash slot"];

/// Each script's SHA-1, by the address and length of its source, which is static.
#[derive(Default)]
pub struct Digests(RwLock<HashMap<(usize, usize), String>>);

impl Digests {
    fn append(&self, script: &Script, command: &mut Cmd) {
        let id = (script.source.as_ptr().addr(), script.source.len());
        if self.0.read().get(&id).map(|digest| command.arg(digest)).is_none() {
            let digest = redis::Script::new(script.source).get_hash().to_owned();
            command.arg(&digest);
            self.0.write().insert(id, digest);
        }
    }
}

impl Redis {
    pub async fn run(&self, script: &'static Script, keys: &[String], args: &[&[u8]]) -> Result<Vec<u8>, StoreError> {
        if let Some(cause) = self.directory.shared.fence.read().clone() {
            return Err(StoreError::Unavailable(cause));
        }
        let deadline = Instant::now() + CALL_TIMEOUT;
        let key = keys.first().map_or("", String::as_str);
        let failed = |cause: String| StoreError::Script { name: script.name, cause };
        let mut server = self.directory.primary_for(key);
        let (mut with_source, mut asking, mut redirected) = (false, false, false);
        let mut guesses = 0;
        loop {
            let command = self.command(script, with_source, keys, args);
            let error = match server.call(&command, asking, deadline).await? {
                Value::BulkString(reply) => return Ok(reply),
                Value::Array(ref parts) if let Some(reply) = joined(parts) => return Ok(reply),
                Value::ServerError(error) => error,
                _ => return Err(failed("it did not return a string".into())),
            };
            let (code, detail) = (error.code(), error.details().unwrap_or_default());
            let has_time = Instant::now() + LAST_TRY < deadline;
            match code {
                "NOSCRIPT" if !with_source => with_source = true,
                "MOVED" | "ASK" if has_time => {
                    asking = code == "ASK";
                    if !asking {
                        self.directory.shared.request_refresh();
                    }
                    // For a moment, two servers may each point to the other.
                    if std::mem::replace(&mut redirected, true) {
                        tokio::time::sleep(MIGRATION_PAUSE).await;
                    }
                    server = match cluster::redirection(detail, &server.address) {
                        Some(target) => self.directory.server_at(target),
                        // No layout says where a slot is going, so each primary is tried. A wrong one replies MOVED.
                        None if asking => {
                            let primaries = self.directory.primaries();
                            guesses += 1;
                            primaries[guesses % primaries.len()].clone()
                        }
                        None => self.directory.primary_for(key),
                    };
                }
                "TRYAGAIN" if has_time => {
                    tokio::time::sleep(MIGRATION_PAUSE).await;
                    (server, asking, redirected) = (self.directory.primary_for(key), false, false);
                }
                _ if UNAVAILABLE.contains(&code) || (code == "ERR" && is_cluster_error(detail)) => {
                    self.directory.shared.request_refresh();
                    if code == "READONLY" {
                        server.note_demotion();
                    }
                    return Err(StoreError::Unavailable(format!("{code} {detail}")));
                }
                _ => return Err(failed(format!("{code} {detail}"))),
            }
        }
    }

    /// `EVAL` also leaves the script on the server, for the next `EVALSHA`.
    fn command(&self, script: &Script, with_source: bool, keys: &[String], args: &[&[u8]]) -> Cmd {
        let words = keys.iter().map(String::as_bytes).chain(args.iter().copied());
        let bytes: usize = words.clone().map(<[u8]>::len).sum();
        let mut command = Cmd::with_capacity(3 + keys.len() + args.len(), COMMAND_BYTES + bytes);
        if with_source {
            command.arg("EVAL").arg(script.source);
        } else {
            self.digests.append(script, command.arg("EVALSHA"));
        }
        command.arg(keys.len());
        for word in words {
            command.arg(word);
        }
        command
    }
}

fn is_cluster_error(detail: &str) -> bool {
    UNAVAILABLE_TEXTS.iter().any(|text| detail.contains(text))
}

/// A script leaves the joining to its caller, because Redis's Lua hashes every byte of each string that it makes.
fn joined(parts: &[Value]) -> Option<Vec<u8>> {
    let texts = parts.iter().map(|part| if let Value::BulkString(text) = part { Some(&text[..]) } else { None });
    texts.collect::<Option<Vec<_>>>().map(|texts| texts.concat())
}
