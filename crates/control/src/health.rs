//! `/healthz`, `/readyz` and `/metrics`.

use crate::admin_api::Error;
use crate::extract::Client;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use tofu_relay_relay::http::ApiError;
use tofu_relay_tls::server::Tls;

/// Whether the process runs
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = str)))]
pub async fn check_health() -> &'static str {
    "ok\n"
}

/// Whether the node takes sockets and, with TLS, has a valid certificate
#[utoipa::path(get, path = "/readyz", responses((status = 200, body = str), (status = 503, body = Error)))]
pub async fn check_readiness(Client { app, .. }: Client) -> Result<&'static str, ApiError> {
    app.relay.ill_health().map_or(Ok("ready\n"), |cause| Err(ApiError::unavailable(cause)))
}

/// Only the operator hears what is wrong with the certificate, because that may name files and addresses.
pub async fn explain_readiness(client: Client) -> Result<&'static str, ApiError> {
    let relay = &client.app.relay;
    check_readiness(client.clone()).await.map_err(|error| {
        let detail =
            relay.config().tls.as_ref().filter(|_| relay.status().unreadiness.is_none()).and_then(Tls::concern);
        ApiError { message: detail.map_or(error.message, Into::into), ..error }
    })
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", responses((status = 200, body = str)))]
pub async fn show_metrics(Client { app, .. }: Client) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], app.relay.metrics())
}
