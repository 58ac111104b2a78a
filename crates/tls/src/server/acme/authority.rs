//! HTTPS to an authority, within limits of time and size that the ACME client does not set itself.

use super::names::Directory;
use crate::server::certificate::TlsError;
use crate::server::outbound::Outbound;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::header::RETRY_AFTER;
use hyper::{Request, Response, StatusCode};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use parking_lot::Mutex;
use serde_json::Value;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const LETS_ENCRYPT: &str = instant_acme::LetsEncrypt::Production.url();
const LETS_ENCRYPT_TERMS: &str = "https://letsencrypt.org/repository/";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// The window of Let's Encrypt's longest limit.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// A certificate authority that speaks ACME.
#[derive(Clone)]
pub struct Authority {
    pub(super) directory: Directory,
    outbound: Outbound,
    /// From the latest refusal. The ACME client's errors leave it out.
    retry_after: Arc<Mutex<Option<SystemTime>>>,
}

/// The authority gave no answer of its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Outage(String);

impl Authority {
    /// With a `ca_file`, the directory's own certificate must come from an authority in it, not from the system's.
    pub fn new(directory: Directory, ca_file: Option<&Path>) -> Result<Self, TlsError> {
        Ok(Self { directory, outbound: Outbound::new(ca_file, "--acme-ca-file")?, retry_after: Arc::default() })
    }

    /// Where its terms of service stand, if it has any. The text is the authority's own.
    pub async fn terms(&self) -> Result<Option<String>, String> {
        if self.directory.as_str() == LETS_ENCRYPT {
            return Ok(Some(LETS_ENCRYPT_TERMS.to_owned()));
        }
        let request = Request::get(self.directory.as_str()).body(Bytes::new()).map_err(|error| error.to_string())?;
        let reply = self.send(request).await.map_err(|outage| outage.0)?;
        let directory = serde_json::from_slice::<Value>(reply.body()).ok().filter(|it| it["newOrder"].is_string());
        let directory = directory.ok_or("its answer is not an ACME directory")?;
        Ok(directory["meta"]["termsOfService"].as_str().map(str::to_owned))
    }

    pub(super) fn take_retry_after(&self) -> Option<SystemTime> {
        self.retry_after.lock().take()
    }

    async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, Outage> {
        let client = reqwest::Client::builder().https_only(true).timeout(REQUEST_TIMEOUT);
        let (mut head, body) = self.outbound.send(client, request).await.map_err(Outage)?.into_parts();

        // Removed, because the ACME client adds it to the time unchecked.
        let wait = head.headers.remove(RETRY_AFTER).and_then(|value| parse_wait(value.to_str().ok()?));
        if head.status == StatusCode::TOO_MANY_REQUESTS || head.status.is_server_error() {
            *self.retry_after.lock() = wait.map(|wait| SystemTime::now() + wait);
        } else if let Some(wait) = wait {
            head.headers.insert(RETRY_AFTER, wait.as_secs().into());
        }
        if head.status.is_server_error() {
            return Err(Outage(format!("it answered {}", head.status)));
        }
        Ok(Response::from_parts(head, body))
    }
}

impl HttpClient for Authority {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let (authority, (head, body)) = (self.clone(), request.into_parts());
        Box::pin(async move {
            let Ok(body) = body.collect().await;
            let reply = authority.send(Request::from_parts(head, body.to_bytes())).await;
            let (parts, body) = reply.map_err(|outage| Error::Other(outage.into()))?.into_parts();
            Ok(BytesResponse { parts, body: Box::new(body) })
        })
    }
}

fn parse_wait(text: &str) -> Option<Duration> {
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until).map(|wait| wait.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_read_in_both_forms_and_has_a_limit() {
        assert_eq!(parse_wait("120"), Some(Duration::from_secs(120)));
        assert_eq!(parse_wait(&u64::MAX.to_string()), Some(LONGEST_RETRY_AFTER));
        assert_eq!(parse_wait("Fri, 31 Dec 9999 23:59:59 GMT"), Some(LONGEST_RETRY_AFTER));
        assert_eq!(parse_wait("Fri, 31 Dec 1999 23:59:59 GMT"), None);
        assert_eq!(parse_wait("soon"), None);
    }
}
