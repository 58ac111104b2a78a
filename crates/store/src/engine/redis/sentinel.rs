//! Asks the sentinels who the primary is, without end: a primary that has been replaced goes on taking writes for seconds.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::RedisResult;

use super::dial::{Connection, Dialer, explain, in_time, is_refused_login};
use super::directory::{Directory, one_primary};
use super::inspect::query;
use super::url::Address;

/// How often each sentinel is asked, and so about how long writes can go to a replaced primary.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A sentinel or a replica that has been silent for this long may be on the other side of a partition.
const SILENT_AFTER: Duration = Duration::from_secs(3);

pub struct Sentinels {
    dialer: Dialer,
    addresses: Vec<Address>,
    service: String,
    /// The number of the failover that chose the current primary. It tells a sentinel with news from one that lags.
    epoch: AtomicU64,
    /// How many replicas the sentinels last knew of.
    replicas: AtomicUsize,
    answered_at: Mutex<BTreeMap<Address, Instant>>,
}

struct Vote {
    epoch: u64,
    primary: Address,
}

impl Sentinels {
    pub fn new(dialer: Dialer, addresses: Vec<Address>, service: String) -> Self {
        Self { dialer, addresses, service, epoch: 0.into(), replicas: 0.into(), answered_at: Mutex::default() }
    }

    /// The primary according to the best-informed sentinel that answers.
    pub async fn discover(&self) -> Result<Address, String> {
        let ask = async |address| self.ask(address, &mut None).await.map_err(|error| self.explain(address, &error));
        let answers = join_all(self.addresses.iter().map(ask)).await;
        let best = answers.into_iter().max_by_key(|result| result.as_ref().ok().map(|answer| answer.epoch));
        let answer = best.expect("a URL names at least one sentinel")?;
        self.epoch.store(answer.epoch, Ordering::Relaxed);
        Ok(answer.primary)
    }

    /// Asks each sentinel on its own, so that a silent one delays no other.
    pub async fn watch(self, directory: Arc<Directory>) {
        let polls = join_all(self.addresses.iter().map(|address| self.poll(address, &directory)));
        futures_util::future::join(polls, self.keep_fencing(&directory)).await;
    }

    /// On the small side of a partition, the primary goes on taking writes, and drops them all when the partition heals.
    async fn keep_fencing(&self, directory: &Directory) {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let cause = self.cause_to_fence(directory).await;
            *directory.shared.fence.write() = cause;
        }
    }

    /// The sentinels cannot have chosen another primary if half of them answer, or if every replica still follows.
    async fn cause_to_fence(&self, directory: &Directory) -> Option<String> {
        let answering = self.answered_at.lock().values().filter(|at| at.elapsed() < SILENT_AFTER).count();
        if 2 * answering >= self.addresses.len() {
            return None;
        }
        let primary = directory.primary_for("");
        let info: String = query(&primary, redis::cmd("INFO").arg("replication")).await.ok()?;
        let lags = info.lines().filter_map(|line| line.split_once(",lag=")?.1.split(',').next()?.parse::<u64>().ok());
        let following = lags.filter(|lag| *lag < SILENT_AFTER.as_secs()).count();
        (following < self.replicas.load(Ordering::Relaxed)).then(|| {
            format!(
                "{} may have been replaced as the primary: most sentinels are silent, and so is one of its replicas",
                primary.address
            )
        })
    }

    async fn poll(&self, sentinel: &Address, directory: &Directory) {
        let mut connection = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            match self.ask(sentinel, &mut connection).await {
                Ok(answer) => self.apply(answer, directory).await,
                Err(error) => tracing::debug!(error = self.explain(sentinel, &error), "a sentinel gave no answer"),
            }
        }
    }

    async fn apply(&self, answer: Vote, directory: &Directory) {
        let epoch = self.epoch.load(Ordering::Relaxed);
        if answer.epoch <= epoch {
            // Sentinels that were set up anew count from zero again. They are believed if the servers confirm it.
            let current = directory.primary_for("").address.clone();
            let dialer = &directory.shared.dialer;
            let is_confirmed = answer.primary != current
                && is_primary(dialer, &answer.primary).await
                && !is_primary(dialer, &current).await;
            if !is_confirmed || self.epoch.load(Ordering::Relaxed) != epoch {
                return;
            }
        }
        self.epoch.store(answer.epoch, Ordering::Relaxed);
        directory.adopt(one_primary(answer.primary));
    }

    /// Leaves a connection that worked in `kept`, for the next time.
    async fn ask(&self, sentinel: &Address, kept: &mut Option<Connection>) -> RedisResult<Vote> {
        in_time(async {
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => self.dialer.connect(sentinel, drop).await?,
            };
            // In mid-failover only the second names the new primary. In this order, it is never older than the epoch.
            let state: HashMap<String, String> =
                redis::cmd("SENTINEL").arg("MASTER").arg(&self.service).query_async(&mut connection.redis).await?;
            let (host, port) = redis::cmd("SENTINEL")
                .arg("GET-MASTER-ADDR-BY-NAME")
                .arg(&self.service)
                .query_async(&mut connection.redis)
                .await?;
            *kept = Some(connection);
            self.answered_at.lock().insert(sentinel.clone(), Instant::now());
            self.replicas.store(state.get("num-slaves").and_then(|it| it.parse().ok()).unwrap_or(0), Ordering::Relaxed);
            let epoch = state.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0);
            Ok(Vote { epoch, primary: Address { host, port } })
        })
        .await
    }

    fn explain(&self, sentinel: &Address, error: &redis::RedisError) -> String {
        let detail = error.detail().unwrap_or_default();
        if is_refused_login(error) {
            format!(
                "the sentinel at {sentinel} refused the login; check the URL's sentinel_username and sentinel_password"
            )
        } else if detail.starts_with("No such master") {
            format!("the sentinel at {sentinel} knows no service {:?}; check its name in the URL", self.service)
        } else if detail.starts_with("unknown command") && !detail.contains("HELLO") {
            format!("Redis at {sentinel} is not a sentinel; list the sentinels, or start the URL with redis://")
        } else {
            explain(sentinel, error)
        }
    }
}

async fn is_primary(dialer: &Dialer, address: &Address) -> bool {
    dialer.hello(address).await.is_ok_and(|hello| hello.is_primary)
}
