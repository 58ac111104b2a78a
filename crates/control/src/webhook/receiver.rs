//! One request to the webhook's receiver, signed as the Standard Webhooks specification says.

use aws_lc_rs::hmac;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, RETRY_AFTER};
use axum::http::{Request, StatusCode};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use reqwest::redirect::Policy;
use std::str::FromStr;
use std::time::Duration;
use tofu_relay_protocol::Malformed;
use tofu_relay_store::Timestamp;
use tofu_relay_tls::server::{Outbound, TlsError};
use url::Url;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// Where events are posted. A chat's is a secret, so it is never shown.
pub struct WebhookUrl(Url);

impl FromStr for WebhookUrl {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let is_usable = |url: &Url| ["https", "http"].contains(&url.scheme()) && !text.contains(char::is_whitespace);
        Url::parse(text).ok().filter(is_usable).map(Self).ok_or(Malformed("an https:// or http:// URL, without spaces"))
    }
}

/// Signs the requests.
pub struct WebhookSecret(hmac::Key);

impl FromStr for WebhookSecret {
    type Err = Malformed;

    /// The specification writes a key as `whsec_` and its base64. Any other text is the key itself.
    fn from_str(text: &str) -> Result<Self, Malformed> {
        let key = text.strip_prefix("whsec_").map_or(Some(text.into()), |encoded| BASE64_STANDARD.decode(encoded).ok());
        let key = key.filter(|key| key.len() >= 16).map(|key| hmac::Key::new(hmac::HMAC_SHA256, &key));
        key.map(Self).ok_or(Malformed("whsec_ and the base64 of at least 16 bytes, or other text of that length"))
    }
}

pub struct Receiver {
    url: Url,
    secret: Option<WebhookSecret>,
    outbound: Outbound,
}

pub struct Failure {
    /// It holds nothing of the URL.
    pub cause: String,
    /// The least time until the next try. `None` if that would fail too.
    pub retry_after: Option<Duration>,
}

impl Receiver {
    pub fn new(WebhookUrl(url): WebhookUrl, secret: Option<WebhookSecret>) -> Result<Self, TlsError> {
        Ok(Self { url, secret, outbound: Outbound::new(None, "SSL_CERT_FILE")? })
    }

    /// `id` is the same for each try.
    pub async fn post(&self, id: &str, body: Bytes) -> Result<(), Failure> {
        let passing = |cause| Failure { cause, retry_after: Some(Duration::ZERO) };
        let request = self.request(id, body).map_err(|cause| Failure { cause, retry_after: None })?;
        let client = reqwest::Client::builder().redirect(Policy::none()).timeout(REQUEST_TIMEOUT);
        let client = if crate::sign_in::is_loopback(&self.url) { client.no_proxy() } else { client };
        let reply = self.outbound.send(client, request).await.map_err(passing)?;
        let status = reply.status();
        if status.is_success() {
            return Ok(());
        }
        let may_pass =
            status.is_server_error() || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status);
        let seconds = reply.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let retry_after = may_pass.then(|| Duration::from_secs(seconds.unwrap_or(0)));
        Err(Failure { cause: format!("it answered {status}"), retry_after })
    }

    fn request(&self, id: &str, body: Bytes) -> Result<Request<Bytes>, String> {
        let (mut url, seconds) = (self.url.clone(), Timestamp::now().unix_millis() / 1000);
        let mut request = Request::post("/").header(CONTENT_TYPE, "application/json");
        if url.password().is_some() || !url.username().is_empty() {
            let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let login = BASE64_STANDARD.encode(Vec::from_iter(percent_encoding::percent_decode_str(&login)));
            request = request.header(AUTHORIZATION, format!("Basic {login}"));
            let _ = (url.set_username(""), url.set_password(None));
        }
        if let Some(WebhookSecret(key)) = &self.secret {
            let signature = hmac::sign(key, &[format!("{id}.{seconds}.").as_bytes(), &body].concat());
            request = request.header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(signature)));
        }
        let request = request.uri(url.as_str()).header("webhook-id", id).header("webhook-timestamp", seconds);
        request.body(body).map_err(|error| error.to_string())
    }
}
