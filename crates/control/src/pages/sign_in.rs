//! `/auth/web-login`: the page that offers the providers, or takes a key and sends the browser to the Mac with a code.

use super::callback::Callback;
use crate::account_api::keys::spend;
use crate::app::App;
use crate::extract::Client;
use crate::html::{self, PAGE_STYLE};
use askama::Template;
use axum::extract::Request;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use std::net::IpAddr;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::http::request::{MAX_BODY_BYTES, body};
use tofu_relay_store::families::{self, Kind};
use tofu_relay_store::{ApiKey, SignInCode};

#[derive(Template, Default)]
#[template(path = "sign_in.html")]
struct Page<'a> {
    problem: &'a str,
    /// Only if there is a Mac to go back to.
    has_form: bool,
    /// Each one's name, and the address that starts its flow.
    providers: Vec<(&'a str, String)>,
    /// Without one, the form posts to the page's own address.
    action: Option<String>,
}

/// The sign-in page
///
/// `port` is that of the Mac's callback on 127.0.0.1. `state` is passed on to it, and has at most 512 bytes.
#[utoipa::path(get, path = "/auth/web-login", params(("port" = u16, Query), ("state" = String, Query)))]
pub async fn show_sign_in(Client { ref app, .. }: Client, uri: Uri) -> Response {
    Callback::named_in(uri.query()).map_or_else(broken_link, |callback| form(app, StatusCode::OK, "", &callback, None))
}

/// Trade the form's `key` for a code that works once, for 60 s
///
/// It redirects to `http://127.0.0.1:PORT/callback?code=CODE&state=STATE`.
#[utoipa::path(post, path = "/auth/web-login", params(("port" = u16, Query), ("state" = String, Query)),
    request_body(content_type = "application/x-www-form-urlencoded"))]
pub async fn submit_sign_in(Client { ref app, address }: Client, request: Request) -> Response {
    let Some(callback) = Callback::named_in(request.uri().query()) else { return broken_link() };
    let (status, problem) = match issue_code(app, request, address).await {
        Ok(code) => return callback.redirect(&code),
        Err(ApiError { status: status @ StatusCode::UNAUTHORIZED, message, .. }) => {
            (status, format!("{message}. Check it, or ask whoever runs this relay for a new one."))
        }
        Err(ApiError { status, message, .. }) => (status, format!("{message}.")),
    };
    form(app, status, &problem, &callback, None)
}

async fn issue_code(app: &App, request: Request, address: IpAddr) -> Result<SignInCode, ApiError> {
    let form = body(request, MAX_BODY_BYTES).await?;
    let typed = form_urlencoded::parse(&form).find(|(name, _)| name == "key").unwrap_or_default().1;
    let key = ApiKey::pasted(&typed).ok_or_else(|| {
        ApiError::bad_request("That is not a key. A key is rdkey_ followed by 32 digits and letters from a to f")
    })?;
    let code = SignInCode::generate(key.account());
    let attempt = app.relay.attempt(address, Kind::Key, key.reveal());
    spend(app, attempt, key.account(), &families::issue_code(&key, &code)).await?;
    Ok(code)
}

pub(super) fn broken_link() -> Response {
    dead_end(StatusCode::BAD_REQUEST, "This link lacks a valid port or state.")
}

pub(super) fn dead_end(status: StatusCode, cause: &str) -> Response {
    let problem = format!("{cause} Run termonmac on your Mac and sign in from there.");
    html::page(status, &Page { problem: &problem, ..Page::default() }, &PAGE_STYLE, "'none'")
}

/// `path` leads from the request's address to this page's, if they differ.
pub(super) fn form(app: &App, status: StatusCode, problem: &str, callback: &Callback, path: Option<&str>) -> Response {
    let query = callback.query();
    let mut page =
        Page { problem, has_form: true, action: path.map(|path| format!("{path}?{query}")), providers: Vec::new() };
    if let Some(sign_in) = &app.sign_in {
        // On the public address, because the provider sends the browser back there, and the cookie must come along.
        let links = sign_in.providers.iter().map(|it| (&*it.name, format!("{}?{query}", sign_in.start_url(it))));
        page.providers = links.collect();
    }
    html::page(status, &page, &PAGE_STYLE, &format!("'self' {}", callback.origin()))
}
