//! Replies, and refusals as `{"error": CODE, "message": TEXT}`.

use crate::accounts::KeyFault;
use crate::admin_api;
use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{
    CACHE_CONTROL, CONTENT_TYPE, HeaderValue, RETRY_AFTER, UPGRADE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use hyper::{Response, StatusCode};
use serde::Serialize;
use std::borrow::Cow;
use tofu_relay_store::StoreError;

pub type Reply = Response<Full<Bytes>>;

pub fn content(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    for (name, value) in [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")]
    {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if matches!(status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
        reply.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("2"));
    }
    reply
}

pub fn text(body: &'static str) -> Reply {
    content(StatusCode::OK, "text/plain; charset=utf-8", body)
}

pub fn json(status: StatusCode, body: &impl Serialize) -> Reply {
    content(status, "application/json", serde_json::to_vec(body).expect("a reply has only string keys"))
}

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: Cow<'static, str>,
}

impl Refusal {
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

    pub fn into_reply(self) -> Reply {
        let body = admin_api::Error { error: self.code.to_owned(), message: self.message.into_owned() };
        let mut reply = json(self.status, &body);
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

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::debug!(%error, "a request found the store unavailable");
        Self::unavailable(STORE_UNAVAILABLE)
    }
}

impl From<KeyFault> for Refusal {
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
