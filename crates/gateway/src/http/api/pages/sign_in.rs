//! `/auth/web-login`: the page that offers the providers, or takes a key and sends the browser to the Mac with a code.

use super::callback::Callback;
use crate::http::api::keys::spend;
use crate::http::attempt::Attempt;
use crate::http::html::{self, PAGE_STYLE};
use crate::http::node::Node;
use crate::http::reply::{Refusal, Reply};
use crate::http::request::{MAX_BODY_BYTES, Request, body};
use askama::Template;
use hyper::{StatusCode, Uri};
use std::net::IpAddr;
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

pub fn show(node: &Node, uri: &Uri) -> Reply {
    Callback::named_in(uri.query()).map_or_else(broken_link, |callback| form(node, StatusCode::OK, "", &callback, None))
}

pub async fn submit(node: &Node, request: Request, address: IpAddr) -> Reply {
    let Some(callback) = Callback::named_in(request.uri().query()) else { return broken_link() };
    let (status, problem) = match issue_code(node, request, address).await {
        Ok(code) => return callback.redirect(&code),
        Err(Refusal { status: status @ StatusCode::UNAUTHORIZED, message, .. }) => {
            (status, format!("{message}. Check it, or ask whoever runs this relay for a new one."))
        }
        Err(Refusal { status, message, .. }) => (status, format!("{message}.")),
    };
    form(node, status, &problem, &callback, None)
}

async fn issue_code(node: &Node, request: Request, address: IpAddr) -> Result<SignInCode, Refusal> {
    let form = body(request, MAX_BODY_BYTES).await?;
    let typed = form_urlencoded::parse(&form).find(|(name, _)| name == "key").unwrap_or_default().1;
    let key = ApiKey::pasted(&typed).ok_or_else(|| {
        Refusal::bad_request("That is not a key. A key is rdkey_ followed by 32 digits and letters from a to f")
    })?;
    let code = SignInCode::generate(key.account());
    spend(Attempt::new(node, address, Kind::Key, key.reveal()), key.account(), &families::issue_code(&key, &code))
        .await?;
    Ok(code)
}

pub(super) fn broken_link() -> Reply {
    dead_end(StatusCode::BAD_REQUEST, "This link lacks a valid port or state.")
}

pub(super) fn dead_end(status: StatusCode, cause: &str) -> Reply {
    let problem = format!("{cause} Run termonmac on your Mac and sign in from there.");
    html::page(status, &Page { problem: &problem, ..Page::default() }, &PAGE_STYLE, "'none'")
}

/// `path` leads from the request's address to this page's, if they differ.
pub(super) fn form(node: &Node, status: StatusCode, problem: &str, callback: &Callback, path: Option<&str>) -> Reply {
    let query = callback.query();
    let mut page =
        Page { problem, has_form: true, action: path.map(|path| format!("{path}?{query}")), providers: Vec::new() };
    if let Some(sign_in) = &node.config.sign_in {
        // On the public address, because the provider sends the browser back there, and the cookie must come along.
        let links = sign_in.providers.iter().map(|it| (&*it.name, format!("{}?{query}", sign_in.start_url(it))));
        page.providers = links.collect();
    }
    html::page(status, &page, &PAGE_STYLE, &format!("'self' {}", callback.origin()))
}
