//! Replies for browsers. The pages run no script and load nothing, and their templates escape every value.

use askama::Template;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, SET_COOKIE, X_FRAME_OPTIONS};
use axum::response::{Html, IntoResponse, Redirect, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};
use std::sync::OnceLock;

/// A style sheet that stands in its pages, and that their content security policy names by its hash.
pub struct Style {
    pub css: &'static str,
    digest: OnceLock<String>,
}

macro_rules! style {
    ($file:literal) => {
        Style {
            css: concat!(include_str!("../templates/base.css"), include_str!(concat!("../templates/", $file))),
            digest: OnceLock::new(),
        }
    };
}

pub static PAGE_STYLE: Style = style!("page.css");
pub static CONSOLE_STYLE: Style = style!("console/console.css");

/// `form_targets` also governs where a form's reply may redirect to.
pub fn page(status: StatusCode, template: &impl Template, style: &Style, form_targets: &str) -> Response {
    let style = style.digest.get_or_init(|| BASE64_STANDARD.encode(Sha256::digest(style.css)));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{style}'; form-action {form_targets}; frame-ancestors 'none'; \
         base-uri 'none'"
    );
    let html = template.render().expect("a page has only values that can be written");
    let headers = [(CONTENT_SECURITY_POLICY, &*policy), (X_FRAME_OPTIONS, "DENY"), (REFERRER_POLICY, "no-referrer")];
    (status, headers, Html(html)).into_response()
}

pub fn redirect(url: &str) -> Response {
    ([(REFERRER_POLICY, "no-referrer")], Redirect::to(url)).into_response()
}

/// No script may read it.
pub fn with_cookie(page: Response, cookie: &str, is_secure: bool) -> Response {
    ([(SET_COOKIE, format!("{cookie}; HttpOnly{}", if is_secure { "; Secure" } else { "" }))], page).into_response()
}
