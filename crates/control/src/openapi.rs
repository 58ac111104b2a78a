//! Completes the OpenAPI description that the handlers give, with what a whole group of routes has in common.

use crate::admin_api::Error;
use serde::Deserialize;
use serde_json::{Value, json};
use tofu_relay_protocol::{Role, RoomId};
use utoipa::OpenApi as _;
use utoipa::openapi::path::Operation;
use utoipa::openapi::{OpenApi, Server};
use utoipa_axum::router::OpenApiRouter;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "tofu-relay",
        description = "The API that TermOnMac's Mac client calls, and the admin API on a listener of its own. Both \
                       serve `/healthz`, `/readyz` and `/openapi.json`. A body may have 16 KiB and must arrive within \
                       10 s (else 408). A wrong method gets 405. Repeated slashes count as one."
    ),
    servers((url = "http://127.0.0.1:8787")),
    tags(
        (name = "public", description = "On `--listen`"),
        (name = "admin", description = "On `--admin-listen`. Without an admin token, all of `/admin` is 404"),
        (name = "console", description = "Pages for a browser, on `--admin-listen`. Scripts should use the admin API"),
    ),
    components(schemas(Error, Role, RoomId)),
    paths(open_socket, describe_routes),
)]
struct Outline;

/// Open a room's WebSocket
///
/// Under `--auth mac-only` (the default) or `open`, a guest needs no key.
#[utoipa::path(get, path = "/ws", operation_id = "openSocket", tag = "public", security(("key" = []), ()),
    params(("room_id" = RoomId, Query), ("role" = Option<Role>, Query)),
    responses(
        (status = 101, description = "The socket is open"),
        (status = 400, description = "`room_id` or `role` is malformed", body = Error),
        (status = 401, description = "The key is missing, unknown, expired or revoked", body = Error),
        (status = 403, description = "`ROOM_LIMIT`, `ACCOUNT_SUSPENDED` or `NOT_ALLOWED`", body = Error),
        (status = 410, description = "The account was deleted. The Mac stops for good", body = Error),
        (status = 426, description = "The request is no WebSocket upgrade", body = Error),
        (status = 429, description = "`TOO_MANY_SOCKETS` without a seat, or `TOO_MANY_FAILURES`", body = Error),
        (status = 503, description = "The node is not ready or is full; see `Retry-After`", body = Error)))]
#[expect(dead_code, reason = "the data plane serves this route")]
fn open_socket() {}

/// This description
#[utoipa::path(get, path = "/openapi.json", operation_id = "describe", tag = "public", responses((status = 200)))]
#[expect(dead_code, reason = "this route is added once the description is whole")]
fn describe_routes() {}

const ERRORS: [(u16, &str); 8] = [
    (400, "A parameter or the body is malformed"),
    (401, "The credential is missing, unknown, expired or revoked"),
    (403, "`ACCOUNT_SUSPENDED`: the account is suspended. `NOT_ALLOWED`: `--allow` no longer admits its owner"),
    (404, "There is no such thing, or it is another account's"),
    (410, "The account was deleted"),
    (413, "The body is over its limit"),
    (429, "`TOO_MANY_FAILURES`: the credential was refused, and so were too many others from this address"),
    (503, "The store or the node cannot answer now; see `Retry-After`"),
];

#[derive(Clone, Copy)]
pub enum Group {
    Open,
    SignIn,
    /// The credential is in the body.
    Trade,
    Account,
    Metrics,
    Admin,
    ConsoleEntrance,
    Console,
}

/// Merges groups of routes, and describes each route as a member of its group.
pub fn describe<S: Clone + Send + Sync + 'static>(groups: [(Group, OpenApiRouter<S>); 4]) -> OpenApiRouter<S> {
    groups.into_iter().fold(OpenApiRouter::new(), |all, (group, mut router)| {
        for (path, item) in &mut router.get_openapi_mut().paths.paths {
            let names = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
            let parameter =
                |name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } });
            item.parameters = Some(Vec::from_iter(names.map(parameter).map(typed))).filter(|all| !all.is_empty());
            let is_public = matches!(group, Group::Open | Group::SignIn | Group::Trade | Group::Account);
            item.servers = (!is_public).then(|| vec![Server::new("http://127.0.0.1:9787")]);
            for operation in [&mut item.get, &mut item.put, &mut item.post, &mut item.delete].into_iter().flatten() {
                complete(operation, group);
            }
        }
        all.merge(router)
    })
}

fn complete(operation: &mut Operation, group: Group) {
    let (tag, scheme, errors): (_, _, &[u16]) = match group {
        Group::Open | Group::SignIn => ("public", None, &[]),
        Group::Trade => ("public", None, &[400, 401, 403, 410, 413, 429, 503]),
        Group::Account => ("public", Some("key"), &[400, 401, 403, 404, 410, 429, 503]),
        Group::Metrics => ("admin", None, &[]),
        Group::Admin => ("admin", Some("adminToken"), &[400, 401, 404, 410, 413, 429, 503]),
        Group::ConsoleEntrance => ("console", None, &[]),
        Group::Console => ("console", Some("consoleSession"), &[]),
    };
    operation.tags = Some(vec![tag.to_owned()]);
    operation.security = Some(Vec::from_iter(scheme.map(|scheme| typed(json!({ scheme: [] })))));
    operation.operation_id = operation.operation_id.as_deref().map(heck::AsLowerCamelCase).map(|id| id.to_string());

    let may_fail_with = |status: &u16| errors.contains(status) && (*status != 413 || operation.request_body.is_some());
    let mut add = |status: String, description: &str, content: Value| {
        let response = || typed(json!({ "description": description, "content": content }));
        operation.responses.responses.entry(status).or_insert_with(response);
    };
    for (status, description) in ERRORS.iter().filter(|(status, _)| may_fail_with(status)) {
        let content = json!({ "application/json": { "schema": { "$ref": "#/components/schemas/Error" } } });
        add(status.to_string(), description, content);
    }
    if matches!(group, Group::SignIn | Group::ConsoleEntrance | Group::Console) {
        let problem = "A page with the cause";
        for (status, description) in
            [("200", "The page"), ("303", "To the next page"), ("4XX", problem), ("503", problem)]
        {
            add(status.to_owned(), description, json!({ "text/html": {} }));
        }
    }
}

/// The whole description, as JSON.
pub fn finish(routes: OpenApi) -> String {
    let mut description = Outline::openapi().merge_from(routes);
    description.components.get_or_insert_default().security_schemes = typed(json!({
        "key": { "type": "http", "scheme": "bearer", "description": "An account's key" },
        "adminToken": { "type": "http", "scheme": "bearer", "description": "The relay's admin token" },
        "consoleSession": { "type": "apiKey", "in": "cookie", "name": "tofu-relay-console" },
    }));
    description.to_json().expect("a description has only string keys")
}

/// OpenAPI's own notation is shorter than utoipa's builders.
fn typed<T: for<'de> Deserialize<'de>>(json: Value) -> T {
    serde_json::from_value(json).expect("valid OpenAPI")
}
