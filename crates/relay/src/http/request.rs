//! Reads a request's parameters and body. Both are untrusted text.

use super::activity::Activity;
use super::error::ApiError;
use axum::extract::Request;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::{StatusCode, Uri};
use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

pub const MAX_BODY_BYTES: usize = 16 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// The first query parameter of that name.
pub fn parameter<T: FromStr<Err: Display>>(uri: &Uri, name: &str) -> Result<Option<T>, ApiError> {
    field(uri.query().unwrap_or_default().as_bytes(), name)
}

/// The same, in a query or in the body of a form.
pub fn field<T: FromStr<Err: Display>>(form: &[u8], name: &str) -> Result<Option<T>, ApiError> {
    let mut parameters = form_urlencoded::parse(form);
    let value = parameters.find(|(key, _)| key == name).map(|(_, value)| value.parse());
    value.transpose().map_err(|rule| ApiError::bad_request(format!("The parameter `{name}` is malformed: {rule}")))
}

pub async fn body(mut request: Request, limit: usize) -> Result<Bytes, ApiError> {
    let activity = request.extensions_mut().remove::<Arc<Activity>>();
    activity.as_ref().inspect(|activity| activity.set_served(false));
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(request.into_body(), limit).collect()).await {
        Ok(Ok(body)) => {
            activity.inspect(|activity| activity.set_served(true));
            Ok(body.to_bytes())
        }
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE", format!("The body is over {limit} bytes")))
        }
        Ok(Err(_)) => Err(ApiError::bad_request("The body broke off")),
        Err(_) => Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "TIMEOUT", "The body did not arrive in time")),
    }
}
