//! `/`: what this is, whether it is ready, and how to connect a Mac to it.

use crate::extract::Client;
use crate::html::{self, PAGE_STYLE};
use crate::mac_steps;
use askama::Template;
use askama::filters::Safe;
use axum::http::header::HOST;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use tofu_relay_relay::Config;
use tofu_relay_relay::PublicUrl;

const PROXY_HEADERS: [&str; 5] = ["forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"];

#[derive(Template)]
#[template(path = "front.html")]
struct Front {
    status: String,
    problem: String,
    line: Safe<String>,
    providers: String,
}

/// What this is, whether it is ready, and how to connect a Mac
#[utoipa::path(get, path = "/", responses((status = 200, content_type = "text/html")))]
pub async fn show_front_page(Client { app, .. }: Client, headers: HeaderMap) -> Response {
    let url = address(app.relay.config(), &headers);
    let ill_health = app.relay.ill_health().map(|cause| format!("This relay is not ready. {cause}."));
    let at = url.as_ref().map(|url| format!(" at {url}")).unwrap_or_default();
    let status = if ill_health.is_none() { format!("This relay is ready{at}.") } else { String::new() };
    let problems = Vec::from_iter(ill_health.into_iter().chain(mac_steps::caveat(url.as_ref())));
    let providers = app.providers().iter().map(|provider| &*provider.name);
    let (problem, providers) = (problems.join(" "), Vec::from_iter(providers).join(" or "));
    // The line keeps its quotes, for scripts that read it from the page's source. It stands between tags.
    let line = Safe(mac_steps::line(url.as_ref()).replace('&', "&amp;").replace('<', "&lt;"));
    let front = Front { status, problem, line, providers };
    html::page(StatusCode::OK, &front, &PAGE_STYLE, "'none'")
}

/// The line goes into someone's shell, and decides where their key is sent. So `Host` counts only where the operator
/// named no address, and only if it is a plain host and port that is known to lead straight to this listener.
fn address(config: &Config, headers: &HeaderMap) -> Option<PublicUrl> {
    let named = config.named_url();
    // A proxy may have a scheme and a path of its own.
    if named.is_some() || PROXY_HEADERS.iter().any(|name| headers.contains_key(*name)) {
        return named;
    }
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).filter(|host| !host.contains(['/', '\\']));
    let scheme = if config.tls.is_some() { "wss" } else { "ws" };
    let claimed = host.and_then(|host| format!("{scheme}://{host}").parse::<PublicUrl>().ok());
    let is_ours = |url: &PublicUrl| match &config.tls {
        Some(tls) => tls.covers(url.host()),
        // A listener on one address knows its own. Without a port, the name is most likely that of a proxy with TLS.
        None => config.listen.ip().is_unspecified() && (url.port().is_some() || config.listen.port() == 80),
    };
    claimed.filter(is_ours).or_else(|| config.relay_url())
}
