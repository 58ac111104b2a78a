//! Follows a certificate that the operator keeps in files.

use super::certificate::Certificate;
use super::served::Served;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

/// How often the files are read again. Comparing contents notices every way of replacing them, symlink swaps included.
pub const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Files {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, PartialEq)]
pub enum Reload {
    NoNews,
    Replaced,
    Broke(String),
}

impl Files {
    /// While the files are broken or half-written, the last good pair is served.
    pub async fn keep_reloading(&self, served: &Arc<Served>, now: &Notify) {
        loop {
            let _ = tokio::time::timeout(RELOAD_INTERVAL, now.notified()).await;
            let (files, served) = (self.clone(), served.clone());
            match tokio::task::spawn_blocking(move || files.reload(&served)).await {
                Ok(Reload::Replaced) => tracing::info!(cert = ?self.cert, "reloaded the TLS certificate"),
                Ok(Reload::Broke(cause)) => tracing::warn!("keeping the old TLS certificate: {cause}"),
                Ok(Reload::NoNews) | Err(_) => {}
            }
        }
    }

    /// What is wrong with the files is news only once.
    pub fn reload(&self, served: &Served) -> Reload {
        let pair = Certificate::read(&self.cert, &self.key).map_err(|error| error.to_string());
        let reported = std::mem::replace(&mut *served.setback.lock(), pair.as_ref().err().cloned());
        match pair {
            // The key matches the chain, so the same chain means the same key.
            Ok(pair) if served.current.read().as_ref().is_some_and(|it| it.key.cert == pair.key.cert) => Reload::NoNews,
            Ok(pair) => {
                *served.current.write() = Some(pair);
                Reload::Replaced
            }
            Err(cause) if reported.as_ref() == Some(&cause) => Reload::NoNews,
            Err(cause) => Reload::Broke(cause),
        }
    }
}
