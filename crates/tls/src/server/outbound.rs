//! The relay's own requests to other servers, within a limit of size.

use super::certificate::{TlsError, read_file};
use crate::Trust;
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::{Request, Response};
use reqwest::ClientBuilder;
use std::error::Error;
use std::path::Path;

const MAX_REPLY_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Outbound {
    tls: rustls::ClientConfig,
    /// The flag that names a private authority.
    ca_flag: &'static str,
}

impl Outbound {
    /// With a `ca_file`, a server's certificate must come from an authority in it, not from the system's.
    pub fn new(ca_file: Option<&Path>, ca_flag: &'static str) -> Result<Self, TlsError> {
        let trust = match ca_file {
            Some(path) => Trust::from_pem(&read_file(path)?).ok_or_else(|| TlsError::NoCertificate(path.to_owned()))?,
            None => Trust::system(),
        };
        Ok(Self { tls: trust.client_config().with_no_client_auth(), ca_flag })
    }

    /// Builds a client for each request, because they are rare and nothing should stay open between them.
    /// The error is the root cause, which holds nothing of the request.
    pub async fn send(&self, client: ClientBuilder, request: Request<Bytes>) -> Result<Response<Bytes>, String> {
        let client = client.tls_backend_preconfigured(self.tls.clone());
        let client = client.user_agent(concat!("tofu-relay/", env!("CARGO_PKG_VERSION")));
        let reply = async { client.build()?.execute(request.try_into()?).await }.await;
        let (head, body) = Response::from(reply.map_err(|error| self.explain(&error.without_url()))?).into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(|error| self.explain(&*error))?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }

    fn explain(&self, error: &(dyn Error + 'static)) -> String {
        let root = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
        match crate::cause(error) {
            Some(cause) => {
                format!("{}; for a private authority, see {}", crate::describe(cause), self.ca_flag)
            }
            None => root.to_string(),
        }
    }
}
