//! Talks to a running relay's admin listener.

use crate::data_folder;
use crate::output::printable;
use crate::settings::{Settings, parse_admin_token};
use anyhow::{Context, Result, anyhow, bail};
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::redirect::Policy;
use reqwest::{Method, StatusCode, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;
use tofu_relay_control::admin_api;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// Within the 5 s that the container's health check allows.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(4);
const TOKEN_ADVICE: &str =
    "give --admin-token-file, --admin-token, or the relay's --data-dir. For the service that setup installs, use sudo";

pub struct Relay {
    http: Client,
    pub address: SocketAddr,
    /// Or why none was found. That matters only once a relay has answered and asked for it.
    token: Result<String>,
}

/// The relay's own refusal.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refused {
    pub status: StatusCode,
    message: String,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "no relay is running at {0}: start one with `tofu-relay serve` or `systemctl start tofu-relay`, or say where it is with --admin-listen"
)]
pub struct NotRunning(pub SocketAddr);

impl Relay {
    pub fn new(settings: &Settings) -> Result<Self> {
        let token = settings.read_admin_token()?.map_or_else(|| generated_token(settings), Ok);
        Ok(Self { token, ..Self::without_token(settings)? })
    }

    pub fn without_token(settings: &Settings) -> Result<Self> {
        let mut address = settings.admin_listen;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        // The token goes to this address and no other. It is plain HTTP, so no certificate needs loading.
        let http = Client::builder().no_proxy().redirect(Policy::none()).tls_certs_only([]);
        let http = http.connect_timeout(CONNECT_TIMEOUT).timeout(REQUEST_TIMEOUT).build()?;
        Ok(Self { http, address, token: Err(anyhow!("none was given")) })
    }

    pub fn check_readiness(&self) -> Result<()> {
        self.execute(self.request(Method::GET, "/readyz").timeout(HEALTH_TIMEOUT)).map(drop)
    }

    pub fn is_running(&self) -> bool {
        !self.check_readiness().is_err_and(|error| error.is::<NotRunning>())
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path)
    }

    pub fn call<T: DeserializeOwned>(&self, method: Method, path: &str) -> Result<T> {
        self.read(self.request(method, path))
    }

    pub fn send<T: DeserializeOwned>(&self, method: Method, path: &str, body: &impl Serialize) -> Result<T> {
        self.read(self.request(method, path).json(body))
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("http://{}{path}", self.address));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    fn read<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.execute(request)?.json().with_context(|| format!("cannot read the answer from {}", self.address))
    }

    fn execute(&self, request: RequestBuilder) -> Result<Response> {
        let address = self.address;
        let response = request.send().map_err(|error| match error {
            error if error.is_timeout() => anyhow!("the relay at {address} did not answer in time"),
            error if error.is_connect() => NotRunning(address).into(),
            error => anyhow!(error.without_url()).context(format!("no answer from {address}")),
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let url = response.url().clone();
        match (status, &self.token, response.json()) {
            (StatusCode::UNAUTHORIZED, Ok(_), _) => {
                bail!("the relay at {address} has another admin token: {TOKEN_ADVICE}")
            }
            (StatusCode::UNAUTHORIZED, Err(cause), _) => {
                bail!("the relay at {address} wants its admin token ({cause:#}): {TOKEN_ADVICE}")
            }
            (_, _, Ok(admin_api::Error { message, .. })) if status != StatusCode::NOT_FOUND || self.has_route(url) => {
                Err(Refused { status, message: printable(&message) }.into())
            }
            _ => bail!("{address} answered {status}: check that it is a relay's --admin-listen address"),
        }
    }

    /// A missing route and a missing account or room get the same `NOT_FOUND`. But a route that exists answers
    /// a method that it does not take with 405.
    fn has_route(&self, url: Url) -> bool {
        let answer = self.http.request(Method::OPTIONS, url).timeout(HEALTH_TIMEOUT).send();
        !answer.is_ok_and(|answer| answer.status() == StatusCode::NOT_FOUND)
    }
}

pub fn encode(parameter: &str) -> String {
    percent_encoding::utf8_percent_encode(parameter, percent_encoding::NON_ALPHANUMERIC).to_string()
}

fn generated_token(settings: &Settings) -> Result<String> {
    let token = data_folder::read_admin_token(&data_folder::find(settings)?)?;
    parse_admin_token(&token).map(|_| token)
}
