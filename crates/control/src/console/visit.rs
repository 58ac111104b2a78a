//! Who may see a page of the console, and who may post a form to it.

use super::session::Session;
use super::view::{Form, View};
use crate::app::App;
use crate::extract::{Admin, Client, Path};
use aws_lc_rs::hmac;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use std::sync::Arc;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::http::headers::fetch_site;
use tofu_relay_relay::http::request::{MAX_BODY_BYTES, body};
use tofu_relay_store::spent;

pub const HOME: &str = "/admin/";
pub const SIGN_OUT: &str = "/admin/console/sign-out";

/// A bad id is refused only after the session is checked, and with a page.
pub type PageId<T> = Result<Path<T>, ApiError>;

/// Anyone's request, unless it is a form from another site.
pub struct Visit {
    pub client: Client,
    pub view: View,
    pub headers: HeaderMap,
    /// Signs sessions.
    pub key: hmac::Key,
    is_post: bool,
}

impl FromRequest<Arc<App>> for Visit {
    type Rejection = Response;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Response> {
        let key = Admin::token(app).map_err(IntoResponse::into_response)?.session_key();
        let (mut parts, posted) = request.into_parts();
        let Ok(client) = Client::from_request_parts(&mut parts, app).await;
        let (headers, is_post, mut view) = (parts.headers.clone(), parts.method == Method::POST, View::new(&parts.uri));
        if is_post {
            // It is of the form before this one.
            view.notice = "";
            if is_from_elsewhere(&headers) {
                return Err(
                    view.refuse(ApiError::forbidden("This form was sent from another site, so nothing was changed"))
                );
            }
            let form = body(Request::from_parts(parts, posted), MAX_BODY_BYTES).await;
            view.form = Form::new(form.map_err(IntoResponse::into_response)?);
        }
        Ok(Self { client, view, headers, key, is_post })
    }
}

/// A request with a session and, if it posts a form, with that session's CSRF token.
pub struct Operator {
    pub admin: Admin,
    pub view: View,
    pub headers: HeaderMap,
    pub session: Session,
}

impl FromRequest<Arc<App>> for Operator {
    type Rejection = Response;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Response> {
        let Visit { client, mut view, headers, key, is_post } = Visit::from_request(request, app).await?;
        let is_overview = view.path == HOME.trim_end_matches('/');
        let session = Session::resume(&key, &headers, app.relay.now());
        let session = match unless_signed_out(app, session, !is_overview && view.path != SIGN_OUT).await {
            Ok(Some(session)) => session,
            Ok(None) => {
                if is_post {
                    view = view.with_problem(ApiError::unauthorized("Your session is over, so nothing was changed"));
                } else if !is_overview {
                    view.status = StatusCode::UNAUTHORIZED;
                }
                return Err(view.sign_in(&view.path));
            }
            Err(error) => return Err(view.refuse(error)),
        };
        view.csrf = session.csrf_token();
        if is_post && !session.has_csrf_token(&view.form.text("csrf")) {
            return Err(view.refuse(ApiError::forbidden("This form is not of your session, so nothing was changed")));
        }
        Ok(Self { admin: Admin(client), view, headers, session })
    }
}

impl Operator {
    pub fn app(&self) -> &App {
        &self.admin.0.app
    }

    /// The page, or one that says why there is none.
    pub fn show(self, page: Result<Response, ApiError>) -> Response {
        page.unwrap_or_else(|error| self.view.refuse(error))
    }

    /// For showing a page again, with what was wrong with its form.
    pub fn with_problem(self, error: ApiError) -> Self {
        Self { view: self.view.with_problem(error), ..self }
    }
}

/// Only the store knows who has signed out. The overview must work without it, because it says what is wrong with it.
async fn unless_signed_out(
    app: &App,
    session: Option<Session>,
    needs_store: bool,
) -> Result<Option<Session>, ApiError> {
    let Some(session) = session else { return Ok(None) };
    if !needs_store && !app.relay.status().is_store_reachable {
        return Ok(Some(session));
    }
    match app.relay.store().run(&spent::find(session.id())).await {
        Ok(Some(_)) => Ok(None),
        Err(error) if needs_store => Err(error.into()),
        _ => Ok(Some(session)),
    }
}

/// `SameSite` does not tell two ports apart. The CSRF token covers a browser that sends neither header.
fn is_from_elsewhere(headers: &HeaderMap) -> bool {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    match (fetch_site(headers), text(ORIGIN).and_then(|origin| origin.split_once("://"))) {
        (Some(site), _) => site != "same-origin",
        (None, Some((_, host))) => Some(host) != text(HOST),
        (None, None) => false,
    }
}
