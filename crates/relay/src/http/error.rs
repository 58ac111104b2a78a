//! The error of every HTTP route, as `{"error": CODE, "message": TEXT}`.

use crate::accounts::KeyFault;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderValue, UPGRADE, WWW_AUTHENTICATE};
use serde_json::json;
use std::borrow::Cow;
use tofu_relay_store::StoreError;

#[derive(Debug)]
pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: Cow<'static, str>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { status, code, message: message.into() }
    }

    pub fn bad_request(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "BAD_REQUEST", cause)
    }

    pub fn unauthorized(cause: &'static str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", cause)
    }

    pub fn forbidden(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "FORBIDDEN", cause)
    }

    pub fn not_found(what: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "NOT_FOUND", what)
    }

    pub fn unavailable(cause: &'static str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", cause)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let body = json!({ "error": self.code, "message": self.message }).to_string();
        let mut reply = (self.status, [(CONTENT_TYPE, "application/json")], body).into_response();
        let (name, value) = match self.status {
            // Without a realm, the header crashes Swift's Foundation on Linux.
            StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, r#"Bearer realm="tofu-relay""#),
            StatusCode::UPGRADE_REQUIRED => (UPGRADE, "websocket"),
            _ => return reply,
        };
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
        reply
    }
}

const STORE_UNAVAILABLE: &str = "The store did not answer; try again";

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::debug!(%error, "a request found the store unavailable");
        Self::unavailable(STORE_UNAVAILABLE)
    }
}

impl From<KeyFault> for ApiError {
    fn from(fault: KeyFault) -> Self {
        match fault {
            KeyFault::Missing => Self::unauthorized("Send a key, as Authorization: Bearer KEY"),
            KeyFault::Unknown => Self::unauthorized("This key is unknown"),
            KeyFault::Expired(_) => Self::unauthorized("This key has expired"),
            KeyFault::Revoked(_) => Self::unauthorized("This key was revoked"),
            // The Mac keeps trying after a 403, and so comes back by itself. After a 410 it stops for good.
            KeyFault::Suspended(_) => {
                Self::new(StatusCode::FORBIDDEN, "ACCOUNT_SUSPENDED", "This account is suspended")
            }
            KeyFault::NotAllowed(_) => {
                Self::new(StatusCode::FORBIDDEN, "NOT_ALLOWED", "This relay no longer admits this account's owner")
            }
            KeyFault::TierMissing => Self::unavailable("This account's tier is not configured on the relay"),
            KeyFault::AccountDeleted => Self::new(StatusCode::GONE, "ACCOUNT_DELETED", "This account was deleted"),
            KeyFault::PerhapsLost => {
                Self::unavailable("This key is unknown, but the store may have lost it in a recent fault")
            }
            KeyFault::StoreUnavailable => Self::unavailable(STORE_UNAVAILABLE),
        }
    }
}
