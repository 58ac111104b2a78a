//! The web console on the admin listener. It calls the admin API's handlers, and a page's forms post to that page.

pub mod accounts;
pub mod actions;
mod chart;
pub mod history;
pub mod overview;
pub mod rooms;
mod session;
mod view;
mod visit;

use crate::extract::Admin;
use crate::html;
use axum::http::StatusCode;
use axum::response::Response;
use session::Session;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::spent;
use visit::{HOME, Operator, SIGN_OUT, Visit};

/// Trade the form's `token` for a session
#[utoipa::path(post, path = "/admin/console/sign-in", request_body(content_type = "application/x-www-form-urlencoded"))]
pub async fn sign_in_to_console(Visit { client, view, headers, key, .. }: Visit) -> Response {
    let next = Some(view.form.text("next")).filter(|next| is_own_page(next)).unwrap_or(HOME.to_owned());
    match Admin::by_token(client, &view.form.text("token")) {
        Ok(ref admin @ Admin(ref client)) => {
            admin.audit([AuditEvent::new("console_sign_in")]).await;
            session::set(html::redirect(&next), Some(&Session::begin(&key, client.app.relay.now())), &headers)
        }
        Err(mut error) => {
            if error.status == StatusCode::UNAUTHORIZED {
                error.message = "That is not this relay's admin token".into();
            }
            view.with_problem(error).sign_in(&next)
        }
    }
}

/// End the session on every node
#[utoipa::path(post, path = SIGN_OUT, request_body(content_type = "application/x-www-form-urlencoded"))]
pub async fn sign_out_of_console(Operator { admin, session, headers, .. }: Operator) -> Response {
    let is_recorded = admin.0.app.relay.store().run(&spent::spend(session.id(), Session::MEMORY)).await.is_ok();
    admin.audit([AuditEvent::new("console_sign_out")]).await;
    let notice = if is_recorded { "signed-out" } else { "signed-out-here" };
    session::set(html::redirect(&format!("{HOME}?done={notice}")), None, &headers)
}

fn is_own_page(path: &str) -> bool {
    path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_".contains(&byte))
        && ["/admin/console/accounts", "/admin/console/rooms", "/admin/console/history"]
            .iter()
            .any(|page| path.starts_with(page))
}
