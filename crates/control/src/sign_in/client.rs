//! HTTP to a provider: over TLS unless it is on loopback, within a time limit, and without redirects.

use axum::http::header::{ACCEPT, AUTHORIZATION};
use axum::http::{Method, Request, StatusCode};
use bytes::Bytes;
use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};
use reqwest::redirect::Policy;
use std::path::Path;
use std::pin::Pin;
use std::str::FromStr;
use std::time::Duration;
use tofu_relay_protocol::Malformed;
use tofu_relay_tls::server::{Outbound, TlsError};
use url::{Host, Url};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_URL_BYTES: usize = 255;
pub(super) const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";
pub(super) const WRONG_CLIENT: &str = "it does not take the relay's client id and secret";

/// Where a provider is, without a last slash.
pub struct ProviderUrl(pub(super) Url);

impl ProviderUrl {
    pub fn as_str(&self) -> &str {
        self.0.as_str().trim_end_matches('/')
    }

    pub(super) fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }
}

impl FromStr for ProviderUrl {
    type Err = Malformed;

    /// The address of a discovery document stands for its issuer.
    fn from_str(text: &str) -> Result<Self, Malformed> {
        let is_bare =
            |url: &Url| url.query().or(url.fragment()).or(url.password()).is_none() && url.username().is_empty();
        let url = Url::parse(text.trim_end_matches(DISCOVERY_PATH)).ok();
        let url = url.filter(|url| is_safe(url) && is_bare(url) && url.as_str().len() <= MAX_URL_BYTES);
        url.map(Self).ok_or(Malformed("an https:// URL with no user or query; http:// is allowed only to loopback"))
    }
}

pub(super) fn is_safe(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    }
}

/// The provider gave no answer of its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Outage(pub(super) String);

#[derive(Clone)]
pub struct ProviderClient(Outbound);

impl ProviderClient {
    pub fn new(ca_file: Option<&Path>) -> Result<Self, TlsError> {
        Outbound::new(ca_file, "--sign-in-ca-file").map(Self)
    }

    pub(super) async fn get(&self, url: &str, bearer: Option<&str>) -> Result<HttpResponse, Outage> {
        let request = Request::get(url).header(ACCEPT, "application/json");
        let request = bearer.iter().fold(request, |it, token| it.header(AUTHORIZATION, format!("Bearer {token}")));
        self.send(request.body(Vec::new()).map_err(|error| Outage(error.to_string()))?).await
    }

    pub(super) async fn send(&self, request: HttpRequest) -> Result<HttpResponse, Outage> {
        let url = Url::parse(&request.uri().to_string()).ok().filter(is_safe);
        let url = url.ok_or_else(|| Outage("it names an address without TLS".into()))?;
        let client = reqwest::Client::builder().redirect(Policy::none()).timeout(REQUEST_TIMEOUT);
        let client = if is_loopback(&url) { client.no_proxy() } else { client };
        let is_for_token = request.method() == Method::POST;
        let reply = self.0.send(client, request.map(Bytes::from)).await.map_err(Outage)?;
        match reply.status() {
            // Some providers give no standard error with it.
            StatusCode::UNAUTHORIZED if is_for_token => Err(Outage(WRONG_CLIENT.into())),
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                Err(Outage(format!("it answered {status}")))
            }
            _ => Ok(reply.map(Vec::from)),
        }
    }
}

impl<'a> AsyncHttpClient<'a> for ProviderClient {
    type Error = Outage;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse, Outage>> + Send + 'a>>;

    fn call(&'a self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send(request))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_only_for_loopback() {
        for (typed, url) in [
            ("https://ID.example.com/", "https://id.example.com"),
            ("https://id.example.com/o/relay/.well-known/openid-configuration", "https://id.example.com/o/relay"),
            ("http://localhost:9400", "http://localhost:9400"),
            ("http://[::1]:9400/", "http://[::1]:9400"),
        ] {
            assert_eq!(typed.parse::<ProviderUrl>().unwrap().as_str(), url);
        }
        for typed in ["id.example.com", "http://10.0.0.1", "http://localhost.example.com", "https://me@id.example.com"]
        {
            assert!(typed.parse::<ProviderUrl>().is_err(), "{typed}");
        }
    }
}
