//! What handlers take from a request. Each extractor fails with an [`ApiError`], so every error has one form.

use crate::app::App;
use crate::config::AdminToken;
use axum::extract::{self, FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::http::headers::bearer;
use tofu_relay_relay::http::request::{MAX_BODY_BYTES, body};
use tofu_relay_relay::{KeyHolder, Party};
use tofu_relay_store::AccountId;
use tofu_relay_store::families::Kind;
use tofu_relay_store::history::AuditEvent;

/// What a JSON route replies.
pub type Reply<T> = Result<axum::Json<T>, ApiError>;

/// Anyone.
#[derive(Clone)]
pub struct Client {
    pub app: Arc<App>,
    pub address: IpAddr,
}

impl FromRequestParts<Arc<App>> for Client {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Infallible> {
        Ok(Self { app: app.clone(), address: *parts.extensions.get().expect("the listener adds it") })
    }
}

impl Client {
    /// Audits what this client has done to its own account.
    pub async fn audit(&self, account: AccountId, events: impl IntoIterator<Item = AuditEvent>) {
        let own = |event| AuditEvent { account: Some(account), ..event }.at(self.address);
        let (relay, events) = (&self.app.relay, Vec::from_iter(events.into_iter().map(own)));
        relay.audit().record(&relay.store_for(Party::Account(account)), &events).await;
    }
}

/// Whoever has presented a valid key.
pub struct User(pub Client, pub KeyHolder);

impl FromRequestParts<Arc<App>> for User {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, ApiError> {
        let Ok(client) = Client::from_request_parts(parts, app).await;
        let key = bearer(&parts.headers).unwrap_or_default();
        let holder = app.relay.attempt(client.address, Kind::Key, key).identify().await?;
        Ok(Self(client, holder))
    }
}

/// Whoever has presented the admin token, or has a console session. An admin handler has no other way to the app.
#[derive(Clone)]
pub struct Admin(pub Client);

impl Admin {
    pub fn token(app: &App) -> Result<&AdminToken, ApiError> {
        let missing = "There are no admin routes: the relay was started without an admin token";
        app.admin_token.as_ref().ok_or_else(|| ApiError::not_found(missing))
    }

    /// Audits what this admin has done to one account or room.
    pub async fn audit(&self, events: impl IntoIterator<Item = AuditEvent>) {
        let Client { app, address } = &self.0;
        let events = Vec::from_iter(events.into_iter().map(|event| event.by("admin").at(*address)));
        app.relay.audit().record(app.relay.store(), &events).await;
    }

    pub fn by_token(client: Client, presented: &str) -> Result<Self, ApiError> {
        if Self::token(&client.app)?.matches(presented) {
            return Ok(Self(client));
        }
        client.app.relay.attempt(client.address, Kind::Key, "").count("admin_token", None, false)?;
        Err(ApiError::unauthorized("Send the admin token, as Authorization: Bearer TOKEN"))
    }
}

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, ApiError> {
        let Ok(client) = Client::from_request_parts(parts, app).await;
        Self::by_token(client, bearer(&parts.headers).unwrap_or_default())
    }
}

pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        match extract::Path::from_request_parts(parts, state).await {
            Ok(path) => Ok(Self(path.0)),
            Err(error) => {
                let all = RawPathParams::from_request_parts(parts, state).await;
                let names = Vec::from_iter(all.iter().flatten().map(|(name, _)| name)).join(" or ");
                Err(ApiError::bad_request(format!("The {names} in the path {}", cause(&error))))
            }
        }
    }
}

pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let refuse = |error| ApiError::bad_request(format!("The query is not as expected: {}", cause(&error)));
        Ok(Self(extract::Query::try_from_uri(&parts.uri).map_err(refuse)?.0))
    }
}

/// JSON, whatever the `Content-Type`, so that `curl -d` works. No body at all counts as `null`.
pub struct Body<T, const LIMIT: usize = MAX_BODY_BYTES>(pub T);

impl<S: Sync, T: DeserializeOwned, const LIMIT: usize> FromRequest<S> for Body<T, LIMIT> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let bytes = body(request, LIMIT).await?;
        let parsed = if bytes.trim_ascii().is_empty() {
            serde_json::from_str("null").map_err(|_| "The body is empty: send a JSON object".to_owned())
        } else {
            serde_json::from_slice(&bytes).map_err(|error| format!("The body is not as expected: {error}"))
        };
        parsed.map(Self).map_err(ApiError::bad_request)
    }
}

/// Without axum's own words, which come before the first colon.
fn cause(rejection: &impl ToString) -> String {
    let text = rejection.to_string();
    text.split_once(": ").map_or(&*text, |(_, cause)| cause).to_owned()
}
