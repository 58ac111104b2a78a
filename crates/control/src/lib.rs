//! The control plane of tofu-relay: the account and admin APIs, sign-in, the console and the webhook.
//!
//! `routes` lists every route. A handler reaches its node only through a [`Handle`](tofu_relay_relay::Handle).

mod account_api;
mod admin;
pub mod admin_api;
mod alerts;
mod app;
mod config;
mod console;
mod extract;
mod health;
mod html;
pub mod mac_steps;
mod narration;
mod openapi;
mod pages;
pub mod refusals;
mod routes;
pub mod sign_in;
pub mod webhook;

pub use config::{AdminToken, Config};

use std::sync::Arc;
use tofu_relay_relay::{Gateway, Listeners, StartError};
use tofu_relay_store::Store;

/// Starts a node with both planes, and returns once it is ready.
pub async fn start(config: Config, listeners: Listeners, store: Store) -> Result<Gateway, StartError> {
    let Config { mut relay, admin_token, sign_in, webhook } = config;
    if let Some(sign_in) = sign_in.clone() {
        relay.shuts_out = Arc::new(move |account, root| sign_in.allow.shuts_out(account, root));
    }
    if let Some(webhook) = webhook.clone() {
        relay.audit_listener = Arc::new(move |event| webhook.offer(event));
    }
    let mut app = None;
    let routes = |handle| routes::all(app.insert(app::App::new(handle, admin_token, sign_in, webhook)).clone());
    let mut gateway = Gateway::start(relay, listeners, store, routes).await?;
    gateway.spawn(alerts::keep_sending(app.expect("a gateway that starts has made its routes")));
    Ok(gateway)
}
