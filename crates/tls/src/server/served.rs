//! What the listener shows in a handshake, and what to say when that is missing, is refused or expires.

use super::certificate::{Certificate, Validity, date};
use parking_lot::{Mutex, RwLock};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// The protocol that an ACME authority asks for when it validates a name (RFC 8737).
pub const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";
const EXPIRY_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const CLOCK_SKEW: Duration = Duration::from_secs(60);
const WARNING_INTERVAL: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub struct Served {
    pub current: RwLock<Option<Certificate>>,
    /// While an authority validates the name.
    pub challenge: RwLock<Option<Arc<CertifiedKey>>>,
    /// Why the next certificate has not come.
    pub setback: Mutex<Option<String>>,
}

impl Served {
    pub fn validity(&self) -> Option<Validity> {
        self.current.read().as_ref()?.validity
    }

    /// A start in the future does not count, because it is most often this machine's clock that is behind.
    pub fn is_valid(&self) -> bool {
        self.current.read().as_ref().is_some_and(|it| it.validity.is_none_or(|it| SystemTime::now() <= it.until))
    }

    pub fn apple_refusal(&self) -> Option<String> {
        self.current.read().as_ref()?.apple_refusal.clone()
    }

    pub fn concern(&self) -> Option<String> {
        self.apple_refusal().into_iter().chain(self.concern_of_dates()).reduce(|first, next| format!("{first}. {next}"))
    }

    /// A sentence, if the certificate is missing, is not valid yet, has expired or soon will.
    fn concern_of_dates(&self) -> Option<String> {
        let (now, is_missing) = (SystemTime::now(), self.current.read().is_none());
        let state = match self.validity() {
            _ if is_missing => "There is no TLS certificate yet".to_owned(),
            Some(it) if now + CLOCK_SKEW < it.from => {
                return Some(format!("The TLS certificate is not valid before {}: check the clock", date(it.from)));
            }
            Some(it) if now > it.until => format!("The TLS certificate expired at {}", date(it.until)),
            Some(it) if it.ends_soon(now) => format!("The TLS certificate expires at {}", date(it.until)),
            _ => return None,
        };
        Some(format!("{state}: {}", self.setback.lock().as_deref().unwrap_or("renew it")))
    }

    /// Warns when Apple's devices refuse a certificate, when it nears its end, when it reaches it, and daily after each.
    pub async fn keep_warning(&self) {
        let mut warned: Option<(_, Instant)> = None;
        loop {
            let state = (self.validity(), self.is_valid(), self.apple_refusal(), self.concern_of_dates().is_some());
            let is_news = warned.as_ref().is_none_or(|(of, at)| *of != state || at.elapsed() >= WARNING_INTERVAL);
            if is_news && let Some(concern) = state.0.and_then(|_| self.concern()) {
                tracing::warn!("{concern}");
                warned = Some((state, Instant::now()));
            }
            tokio::time::sleep(EXPIRY_CHECK_INTERVAL).await;
        }
    }
}

impl ResolvesServerCert for Served {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|protocols| protocols.eq([CHALLENGE_PROTOCOL])) {
            return self.challenge.read().clone();
        }
        self.current.read().as_ref().map(|certificate| certificate.key.clone())
    }
}

impl fmt::Debug for Served {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Served").finish_non_exhaustive()
    }
}
