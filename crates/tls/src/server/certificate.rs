//! A certificate with its key, how it is read from files, and what its dates mean.

use super::apple::apple_refusal;
use rustls::client::verify_server_name;
use rustls::pki_types::ServerName;
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

/// Far above any real chain.
const MAX_FILE_BYTES: u64 = 1 << 20;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// Let's Encrypt advises renewing a certificate of a shorter life than this halfway, and others after two thirds.
const SHORT_LIFE: Duration = DAY.saturating_mul(10);
/// Keep this and the share in [`Validity::ends_soon`] equal to those of the alert `TofuRelayCertificateExpiring`.
const EARLIEST_WARNING: Duration = DAY.saturating_mul(14);
const UNFIT_KEY: &str =
    "the key is too short, damaged or of a rare kind; use RSA with at least 2048 bits, or ECDSA with P-256 or P-384";

/// Why a pair of files cannot be served. Never quotes their contents.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    /// A file is missing, or may not be read.
    #[error("cannot read {path:?}: {cause}")]
    Unreadable {
        /// The certificate or the key.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The certificate file holds something else.
    #[error("{0:?} holds no complete PEM certificate")]
    NoCertificate(PathBuf),
    /// The key file holds something else.
    #[error("{0:?} holds no complete, unencrypted PEM private key")]
    NoKey(PathBuf),
    /// The two files do not belong together.
    #[error("the key in {key:?} does not match the first certificate in {cert:?}")]
    Mismatch {
        /// The certificate file.
        cert: PathBuf,
        /// The key file.
        key: PathBuf,
    },
    /// Both files were read, but rustls refuses them.
    #[error("cannot use {cert:?} with {key:?}: {}", crate::describe(.cause))]
    Unusable {
        /// The certificate file.
        cert: PathBuf,
        /// The key file.
        key: PathBuf,
        /// What rustls said.
        cause: rustls::Error,
    },
}

pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// `None` for a certificate that rustls serves, but whose dates cannot be read.
    pub validity: Option<Validity>,
    /// Its host name, if it has exactly one and that is no wildcard.
    pub only_name: Option<String>,
    pub apple_refusal: Option<String>,
}

impl Certificate {
    pub fn read(cert: &Path, key: &Path) -> Result<Self, TlsError> {
        Self::from_pem((&read_file(cert)?, cert), (&read_file(key)?, key))
    }

    /// Each text comes with the path that an error names.
    pub fn from_pem((chain, cert): (&[u8], &Path), (secret, key): (&[u8], &Path)) -> Result<Self, TlsError> {
        let chain = crate::certificates(chain).ok_or_else(|| TlsError::NoCertificate(cert.to_owned()))?;
        let secret = crate::private_key(secret).ok_or_else(|| TlsError::NoKey(key.to_owned()))?;
        let pair = CertifiedKey::from_der(chain, secret, &crate::crypto_provider()).map_err(|cause| {
            let (cert, key) = (cert.to_owned(), key.to_owned());
            match cause {
                rustls::Error::InconsistentKeys(_) => TlsError::Mismatch { cert, key },
                // rustls says only that it cannot parse the key.
                rustls::Error::General(_) => {
                    TlsError::Unusable { cert, key, cause: rustls::Error::General(UNFIT_KEY.into()) }
                }
                cause => TlsError::Unusable { cert, key, cause },
            }
        })?;
        let leaf = x509_parser::parse_x509_certificate(&pair.cert[0]).ok().map(|(_, leaf)| leaf);
        let time = |at: ASN1Time| SystemTime::UNIX_EPOCH + Duration::from_secs(at.timestamp().max(0).cast_unsigned());
        let validity =
            leaf.as_ref().map(|it| Validity { from: time(it.validity.not_before), until: time(it.validity.not_after) });
        let names = leaf.as_ref().and_then(|leaf| leaf.subject_alternative_name().ok()?);
        let only_name = match names.map(|names| &names.value.general_names[..]) {
            Some([GeneralName::DNSName(name)]) if !name.starts_with('*') => Some((*name).to_owned()),
            _ => None,
        };
        Ok(Self { apple_refusal: apple_refusal(&pair.cert), key: Arc::new(pair), validity, only_name })
    }

    pub fn covers(&self, host: &str) -> bool {
        let (leaf, host) = (ParsedCertificate::try_from(&self.key.cert[0]), ServerName::try_from(host));
        leaf.ok().zip(host.ok()).is_some_and(|(leaf, host)| verify_server_name(&leaf, &host).is_ok())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Validity {
    pub from: SystemTime,
    pub until: SystemTime,
}

impl Validity {
    pub fn life(&self) -> Duration {
        self.left_at(self.from)
    }

    pub fn left_at(&self, now: SystemTime) -> Duration {
        self.until.duration_since(now).unwrap_or_default()
    }

    pub fn renewal(&self) -> SystemTime {
        self.until - self.life() / if self.life() < SHORT_LIFE { 2 } else { 3 }
    }

    /// It comes well after the renewal, so that a certificate which is renewed in time causes no warning.
    pub fn ends_soon(&self, now: SystemTime) -> bool {
        self.left_at(now) <= (self.life() / 6).min(EARLIEST_WARNING)
    }
}

pub fn read_file(path: &Path) -> Result<Vec<u8>, TlsError> {
    let mut contents = Vec::new();
    let cause = match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut contents)) {
        Ok(length) if length as u64 <= MAX_FILE_BYTES => return Ok(contents),
        Ok(_) => io::Error::other(format!("it is larger than {MAX_FILE_BYTES} bytes")),
        Err(cause) => cause,
    };
    Err(TlsError::Unreadable { path: path.to_owned(), cause })
}

/// To the second, in UTC.
pub fn date(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).unwrap_or(jiff::Timestamp::MAX).strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renewal_and_warning_scale_with_the_life() {
        let from = SystemTime::UNIX_EPOCH;
        for (life, renewal, warning) in [(6, 3, 5), (90, 60, 76), (360, 240, 346)] {
            let validity = Validity { from, until: from + DAY * life };
            assert_eq!(validity.renewal(), from + DAY * renewal);
            assert!(validity.ends_soon(from + DAY * warning));
            assert!(!validity.ends_soon(from + DAY * warning - Duration::from_secs(1)));
        }
    }
}
