//! The API that the Mac client calls with its account's key.

pub mod keys;
pub mod rooms;
pub mod usage;

use crate::extract::{Client, Reply, User};
use crate::sign_in::Provider;
use axum::Json;
use serde::Serialize;
use tofu_relay_relay::KeyHolder;
use tofu_relay_store::AccountId;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub struct Profile {
    user_id: AccountId,
    name: String,
    email: Option<String>,
    /// `github`, `google` or `oidc` for the account's first identity, or `key` if it has none.
    primary_provider: &'static str,
}

/// Whose key this is
#[utoipa::path(get, path = "/profile", responses((status = 200, body = Profile)))]
pub async fn show_profile(User(Client { app, .. }, KeyHolder { id, account, .. }): User) -> Reply<Profile> {
    let primary_provider = account.identities.first().map_or("key", |identity| {
        app.providers().iter().find(|provider| provider.issuer == identity.issuer).map_or("oidc", Provider::brand)
    });
    Ok(Json(Profile { user_id: id, name: account.name, email: account.email, primary_provider }))
}
