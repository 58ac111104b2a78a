//! The public API that the Mac client calls, the pages, the admin API and the console. `openapi.json` describes them.

mod admin;
mod console;
mod keys;
mod pages;
mod rooms;
mod routes;
mod usage;

pub use admin::admin;
pub use console::console;
pub use routes::wrong_method;

use crate::accounts::{KeyFault, KeyHolder};
use crate::capacity::{Party, Permit};
use crate::http::attempt::Attempt;
use crate::http::headers::bearer;
use crate::http::node::Node;
use crate::http::reply::{self, Refusal, Reply};
use crate::http::request::Request;
use crate::sign_in::Provider;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use hyper::{Method, StatusCode};
use pages::provider::Visit;
use pages::{front, sign_in};
use routes::Route;
use serde::Serialize;
use serde_json::json;
use std::net::IpAddr;
use tofu_relay_store::families::Kind;
use tofu_relay_store::{AccountId, Call, StoreError};

const OPENAPI: &str = include_str!("../../../openapi.json");
/// How many store calls one request has under way.
const CALLS_AT_ONCE: usize = 32;

type Answer = Result<Reply, Refusal>;

#[derive(Clone, Copy)]
enum Operation {
    FrontPage,
    Describe,
    ShowSignIn,
    SubmitSignIn,
    LeaveForProvider(&'static str),
    ReturnFromProvider(&'static str),
    Exchange,
    Refresh,
    Revoke,
    Profile,
    Usage,
    History,
    ListRooms,
    DeleteRoom,
}

const ROUTES: &[Route<Operation>] = &[
    (Method::GET, "/", Operation::FrontPage),
    (Method::GET, "/openapi.json", Operation::Describe),
    (Method::GET, "/auth/web-login", Operation::ShowSignIn),
    (Method::POST, "/auth/web-login", Operation::SubmitSignIn),
    (Method::GET, "/auth/oidc", Operation::LeaveForProvider("oidc")),
    (Method::GET, "/auth/oidc/callback", Operation::ReturnFromProvider("oidc")),
    (Method::GET, "/auth/github", Operation::LeaveForProvider("github")),
    (Method::GET, "/auth/github/callback", Operation::ReturnFromProvider("github")),
    (Method::POST, "/auth/exchange", Operation::Exchange),
    (Method::POST, "/auth/refresh", Operation::Refresh),
    (Method::POST, "/auth/revoke", Operation::Revoke),
    (Method::GET, "/profile", Operation::Profile),
    (Method::GET, "/usage", Operation::Usage),
    (Method::GET, "/usage/history", Operation::History),
    (Method::GET, "/api/rooms", Operation::ListRooms),
    (Method::DELETE, "/api/rooms/{room_id}", Operation::DeleteRoom),
];

pub async fn public(node: &Node, path: &[&str], request: Request, address: IpAddr) -> Answer {
    let (operation, path) = match routes::find(ROUTES, request.method(), path) {
        Ok(found) => found,
        Err(allowed) => return Ok(wrong_method(&allowed)),
    };
    let key = bearer(request.headers());
    let attempt = Attempt::new(node, address, Kind::Key, key.unwrap_or_default());
    let caller = || node.authenticator.identify(key, None, address).map_err(|fault| attempt.refuse(fault));
    match operation {
        Operation::FrontPage => Ok(front::show(node, request.headers())),
        Operation::Describe => Ok(description()),
        Operation::ShowSignIn => Ok(sign_in::show(node, request.uri())),
        Operation::SubmitSignIn => Ok(sign_in::submit(node, request, address).await),
        // Boxed, so that these large futures do not weigh on the other requests.
        Operation::LeaveForProvider(route) => Box::pin(Visit::new(node, route, address)?.start(request)).await,
        Operation::ReturnFromProvider(route) => Box::pin(Visit::new(node, route, address)?.finish(request)).await,
        Operation::Exchange => keys::exchange(node, request, address).await,
        Operation::Refresh => keys::refresh(node, request, address).await,
        Operation::Revoke => keys::revoke(attempt).await,
        Operation::Profile => profile(node, caller().await?),
        Operation::Usage => ok(usage::current(node, &caller().await?.account)),
        Operation::History => usage::history(node, caller().await?).await,
        Operation::ListRooms => rooms::list(node, caller().await?).await,
        Operation::DeleteRoom => {
            rooms::delete(node, caller().await?.id, path.get("room_id")?, request.uri(), address).await
        }
    }
}

/// Whether a public route begins with this segment.
pub fn has_routes_under(segment: &str) -> bool {
    ROUTES.iter().any(|(_, path, _)| path.split('/').nth(1) == Some(segment))
}

fn description() -> Reply {
    reply::content(StatusCode::OK, "application/json", OPENAPI)
}

fn profile(node: &Node, KeyHolder { id, account, .. }: KeyHolder) -> Answer {
    let provider = account.identities.first().map_or("key", |identity| {
        let mut providers = node.config.sign_in.iter().flat_map(|sign_in| &sign_in.providers);
        providers.find(|provider| provider.issuer == identity.issuer).map_or("oidc", Provider::brand)
    });
    ok(json!({ "user_id": id, "name": account.name, "email": account.email, "primary_provider": provider }))
}

fn ok(body: impl Serialize) -> Answer {
    Ok(reply::json(StatusCode::OK, &body))
}

/// An account holds one for each store call, or for each row of calls that follow one another.
async fn permit(node: &Node, account: AccountId) -> Result<Permit, Refusal> {
    Ok(node.capacity.request_calls.acquire(Party::Account(account)).await.ok_or(KeyFault::StoreUnavailable)?)
}

/// Makes one call for each id, and gives each id with its reply, in order.
async fn for_each<Id, Found>(
    node: &Node,
    ids: Vec<Id>,
    call: fn(&Id) -> Call<Found>,
) -> Result<Vec<(Id, Found)>, StoreError> {
    let ask = |id| async move { node.store.run(&call(&id)).await.map(|found| (id, found)) };
    stream::iter(ids).map(ask).buffered(CALLS_AT_ONCE).try_collect().await
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;
    use std::collections::BTreeSet;

    #[test]
    fn the_description_has_exactly_the_routes() {
        let outside_the_tables = ["/ws", "/healthz", "/readyz", "/metrics"].map(|path| (&Method::GET, path));
        let served: BTreeSet<_> = (ROUTES.iter().map(|(method, path, _)| (method, *path)))
            .chain(admin::ROUTES.iter().map(|(method, path, _)| (method, *path)))
            .chain(console::ROUTES.iter().map(|(method, path, _)| (method, *path)))
            .chain(outside_the_tables)
            .map(|(method, path)| format!("{method} {path}"))
            .collect();

        let description: Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, item) in description["paths"].as_object().unwrap() {
            let methods = item.as_object().unwrap().keys().filter(|key| !["parameters", "servers"].contains(&&***key));
            described.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        assert_eq!(described, served);
        assert_eq!(description["info"]["version"], env!("CARGO_PKG_VERSION"));
    }
}
