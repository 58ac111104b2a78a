//! Gets and renews a certificate by ACME (RFC 8555). The listener itself answers the challenge, TLS-ALPN-01 (RFC 8737).

mod authority;
mod backoff;
mod diagnosis;
mod folder;
mod names;
mod order;

pub use authority::Authority;
pub use names::{Directory, Domain, Email};

use super::certificate::{Certificate, TlsError, date};
use super::served::Served;
use backoff::Backoff;
use diagnosis::Failure;
use folder::Folder;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use tokio::sync::Notify;
use tokio::time::timeout;

/// For one order, from the directory to the certificate.
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
/// Timers stand still while a machine sleeps, and its clock can be set. So a long wait looks at the clock this often.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(60);

/// One name's certificate, from one authority.
pub struct Acme {
    domain: Domain,
    email: Option<Email>,
    authority: Authority,
    folder: Folder,
}

impl Acme {
    /// Touches neither the disk nor the network.
    pub fn new(domain: Domain, email: Option<Email>, authority: Authority, data_folder: &Path) -> Self {
        Self { folder: Folder::new(data_folder, &authority.directory, &domain), domain, email, authority }
    }

    pub fn domain(&self) -> &str {
        self.domain.as_str()
    }

    /// Holds the chain and its key.
    pub fn certificate_file(&self) -> PathBuf {
        self.folder.certificate.clone()
    }

    /// What an earlier run left.
    pub(super) fn stored(&self) -> Served {
        let stored = match Certificate::read(&self.folder.certificate, &self.folder.certificate) {
            Ok(stored) if stored.validity.is_some() && stored.covers(self.domain()) => Ok(Some(stored)),
            Ok(_) => Err(format!("{:?} is for another name", self.folder.certificate)),
            Err(TlsError::Unreadable { cause, .. }) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.to_string()),
        };
        let current = stored.unwrap_or_else(|cause| {
            tracing::warn!("the stored certificate will be replaced: {cause}");
            None
        });
        Served { current: current.into(), setback: Some(self.asking()).into(), ..Served::default() }
    }

    fn asking(&self) -> String {
        format!("the relay is asking {} for one for {}", self.authority.directory.host(), self.domain())
    }

    pub(super) async fn keep_renewing(&self, served: &Served, retry: &Notify) {
        let mut backoff: Backoff = folder::read_json(&self.folder.backoff).await.unwrap_or_default();
        let mut due = served.validity().map_or(SystemTime::UNIX_EPOCH, |validity| validity.renewal());
        loop {
            let next = backoff.next_try();
            if next > SystemTime::now().max(due) {
                let setback = backoff.describe();
                tracing::warn!("cannot get a certificate for {}: {setback}", self.domain());
                *served.setback.lock() = Some(setback);
            }
            tokio::select! {
                () = sleep_until(next.max(due)) => {}
                () = retry.notified() => {
                    backoff.hurry();
                    continue;
                }
            }

            *served.setback.lock() = Some(self.asking());
            tracing::info!(
                domain = self.domain(),
                authority = self.authority.directory.host(),
                "ordering a certificate"
            );
            backoff.handle_start(SystemTime::now());
            match self.renew(served, &backoff).await {
                Ok(renewal) => (backoff, due) = (Backoff::default(), renewal),
                Err(failure) => {
                    let cause = diagnosis::explain(&failure, &self.domain, &self.authority.directory).await;
                    let retry_after = self.authority.take_retry_after();
                    backoff.handle_failure(cause, failure.is_outage(), retry_after, SystemTime::now());
                }
            }
            // The next order writes it again, and reports a failure to do so.
            let _ = folder::write_json(&self.folder.backoff, &backoff).await;
        }
    }

    /// Returns when the new certificate is due for renewal.
    async fn renew(&self, served: &Served, backoff: &Backoff) -> Result<SystemTime, Failure> {
        // First, so that a process which dies in a loop keeps to the limits, and none orders what it could not keep.
        folder::write_json(&self.folder.backoff, backoff).await.map_err(Failure::Local)?;
        let ordering = order::place(&self.authority, &self.folder, &self.domain, self.email.as_ref(), served);
        let outcome = timeout(ORDER_TIMEOUT, ordering).await;
        *served.challenge.write() = None;
        let pem = outcome.map_err(|_| instant_acme::Error::Timeout(None))??;

        let file = (pem.as_bytes(), &*self.folder.certificate);
        let certificate = Certificate::from_pem(file, file).ok().filter(|issued| issued.covers(self.domain()));
        let Some(certificate @ Certificate { validity: Some(validity), .. }) = certificate else {
            return Err(Failure::Local("the authority sent a certificate that does not fit the order".to_owned()));
        };
        let now = SystemTime::now();
        if validity.left_at(now).is_zero() {
            return Err(Failure::Local("the new certificate has expired already: set this machine's clock".to_owned()));
        }
        if let Err(cause) = folder::write(&self.folder.certificate, pem.into_bytes()).await {
            tracing::error!("the new certificate is served, but a restart will lose it: {cause}");
        }
        *served.current.write() = Some(certificate);
        // An authority may backdate a short certificate so far that it is due at once.
        let renewal = validity.renewal().max(now + validity.left_at(now) / 3);
        tracing::info!(
            domain = self.domain(),
            expires = date(validity.until),
            renewal = date(renewal),
            "got a certificate"
        );
        Ok(renewal)
    }
}

async fn sleep_until(time: SystemTime) {
    while let Ok(left) = time.duration_since(SystemTime::now()) {
        tokio::time::sleep(left.min(CLOCK_CHECK_INTERVAL)).await;
    }
}

#[cfg(test)]
mod tests;
