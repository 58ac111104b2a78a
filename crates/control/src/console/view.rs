//! What every page of the console has, and the pages that show no data of the relay's.

use crate::html::{self, CONSOLE_STYLE};
use askama::Template;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use bytes::Bytes;
use std::fmt::Display;
use std::str::FromStr;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::http::request::field;

/// By the value of `done`. A link can choose among these, and put no words of its own on a page.
const NOTICES: &[(&str, &str)] = &[
    ("rename", "The account is renamed."),
    ("tier", "The tier is set."),
    ("grant", "The grant is set."),
    ("suspend", "The account is suspended, and its sockets are closed."),
    ("restore", "The account is restored. Its Macs come back by themselves."),
    ("delete", "The account is deleted."),
    ("link", "The identity is linked."),
    ("unlink", "The identity is unlinked."),
    ("label", "The label is set."),
    ("revoke", "The key is revoked."),
    ("revoke-all", "All keys are revoked."),
    ("block", "The phone is blocked. A new phone now needs a pairing code."),
    ("unblock", "The phone is unblocked."),
    ("name", "The name is set."),
    ("kick", "The room's sockets are closed."),
    ("forget", "The room is forgotten."),
    ("signed-out", "You are signed out."),
    (
        "signed-out-here",
        "This browser is signed out. The store did not answer, so a copy of its cookie lasts out its hour.",
    ),
];

/// A query, or the body of a form.
#[derive(Default)]
pub struct Form(Bytes);

impl Form {
    pub fn new(encoded: Bytes) -> Self {
        Self(encoded)
    }

    /// Without blanks around it, and empty if it is missing.
    pub fn text(&self, name: &str) -> String {
        field::<String>(&self.0, name).ok().flatten().unwrap_or_default().trim().to_owned()
    }

    /// The query for another page of the same list. Without `after`, it is the first.
    pub fn at_page(&self, after: Option<&str>) -> String {
        let kept = form_urlencoded::parse(&self.0).filter(|(name, _)| name != "after" && name != "done");
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept)
            .extend_pairs(after.map(|it| ("after", it)))
            .finish()
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        if self.text(name).is_empty() { Ok(None) } else { field(&self.0, name) }
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, ApiError> {
        self.optional(name)?.ok_or_else(|| ApiError::bad_request(format!("The field `{name}` is empty")))
    }
}

pub struct View {
    pub path: String,
    pub status: StatusCode,
    /// Empty without a session.
    pub csrf: String,
    pub query: Form,
    /// What was posted.
    pub form: Form,
    pub notice: &'static str,
    pub problem: String,
}

#[derive(Template)]
#[template(path = "console/sign_in.html")]
struct SignIn<'a> {
    view: &'a View,
    next: &'a str,
}

#[derive(Template)]
#[template(path = "console/refusal.html")]
struct Refused<'a> {
    view: &'a View,
}

impl View {
    pub fn new(uri: &Uri) -> Self {
        let query = Form::new(uri.query().unwrap_or_default().to_owned().into());
        let notice = NOTICES.iter().find(|(done, _)| *done == query.text("done")).map_or("", |(_, notice)| notice);
        Self {
            path: uri.path().to_owned(),
            query,
            status: StatusCode::OK,
            csrf: String::new(),
            form: Form::default(),
            notice,
            problem: String::new(),
        }
    }

    pub fn with_problem(self, ApiError { status, message, .. }: ApiError) -> Self {
        Self { status, problem: format!("{message}."), ..self }
    }

    pub fn render(&self, template: &impl Template) -> Response {
        html::page(self.status, template, &CONSOLE_STYLE, "'self'")
    }

    pub fn sign_in(&self, next: &str) -> Response {
        self.render(&SignIn { view: self, next })
    }

    pub fn refuse(self, refusal: ApiError) -> Response {
        let view = self.with_problem(refusal);
        view.render(&Refused { view: &view })
    }
}

/// From RFC 3339, to the minute.
pub fn short_time(time: &str) -> String {
    time.get(..16).unwrap_or(time).replace('T', " ")
}

/// With a comma between thousands.
pub fn count(number: impl Display) -> String {
    let digits = number.to_string().into_bytes();
    Vec::from_iter(digits.rchunks(3).rev().map(String::from_utf8_lossy)).join(",")
}
