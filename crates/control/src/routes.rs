//! Every route, in groups that share a listener and a credential. Each handler states its own method and path.

use crate::account_api::{self, keys, rooms, usage};
use crate::app::App;
use crate::openapi::{self, Group};
use crate::{admin, console, health, pages};
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use bytes::Bytes;
use std::sync::Arc;
use tofu_relay_relay::Routes;
use tofu_relay_relay::http::ApiError;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

type Api = OpenApiRouter<Arc<App>>;

pub fn all(app: Arc<App>) -> Routes {
    let (public, mut description) = public().split_for_parts();
    let (admin, of_admin) = admin().split_for_parts();
    let public_roots = description.paths.paths.keys().filter_map(|path| Some(path.split('/').nth(1)?.to_owned()));
    let public_roots = public_roots.chain(["openapi.json".to_owned()]).collect();
    description.merge(of_admin);
    let description = Bytes::from(openapi::finish(description));

    let finish = |router: Router<Arc<App>>| {
        let reply = ([(CONTENT_TYPE, "application/json")], description.clone());
        router
            .route("/openapi.json", get(reply))
            .fallback(async || ApiError::not_found("There is no such route"))
            .method_not_allowed_fallback(async || {
                ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "WRONG_METHOD", "This route takes the methods in `Allow`")
            })
            .with_state(app.clone())
    };
    let admin = admin.route("/healthz", get(health::check_health)).route("/readyz", get(health::explain_readiness));
    Routes { public: finish(public), admin: finish(admin), public_roots }
}

fn public() -> Api {
    let open = Api::new()
        .routes(routes!(health::check_health))
        .routes(routes!(health::check_readiness))
        .routes(routes!(pages::front::show_front_page));
    let sign_in = Api::new()
        .routes(routes!(pages::sign_in::show_sign_in, pages::sign_in::submit_sign_in))
        .routes(routes!(pages::provider::leave_for_provider))
        .routes(routes!(pages::provider::return_from_provider));
    let trades = Api::new().routes(routes!(keys::exchange_code)).routes(routes!(keys::refresh_key));
    let account = Api::new()
        .routes(routes!(keys::sign_out))
        .routes(routes!(account_api::show_profile))
        .routes(routes!(usage::show_usage))
        .routes(routes!(usage::show_history))
        .routes(routes!(rooms::list_own_rooms))
        .routes(routes!(rooms::delete_own_room));
    openapi::describe([
        (Group::Open, open),
        (Group::SignIn, sign_in),
        (Group::Trade, trades),
        (Group::Account, account),
    ])
}

fn admin() -> Api {
    use admin::{accounts, backup, directory, history, identities, keys, phones, rooms};
    let api = Api::new()
        .routes(routes!(accounts::create_account, directory::list_accounts))
        .routes(routes!(directory::show_account, accounts::delete_account))
        .routes(routes!(accounts::rename_account))
        .routes(routes!(accounts::suspend_account, accounts::restore_account))
        .routes(routes!(accounts::set_tier))
        .routes(routes!(accounts::set_grant))
        .routes(routes!(identities::link_identity))
        .routes(routes!(identities::unlink_identity))
        .routes(routes!(keys::issue_key, keys::list_keys))
        .routes(routes!(keys::label_key))
        .routes(routes!(keys::revoke_key))
        .routes(routes!(keys::revoke_all_keys))
        .routes(routes!(rooms::list_rooms))
        .routes(routes!(rooms::show_room, rooms::forget_room))
        .routes(routes!(rooms::kick))
        .routes(routes!(phones::name_room))
        .routes(routes!(phones::name_phone))
        .routes(routes!(phones::block_phone, phones::unblock_phone))
        .routes(routes!(history::show_room_history, history::erase_room_history))
        .routes(routes!(history::show_account_history, history::erase_account_history))
        .routes(routes!(history::search_history))
        .routes(routes!(admin::list_nodes))
        .routes(routes!(backup::export))
        .routes(routes!(backup::import))
        .routes(routes!(backup::finish_import));
    let entrance =
        Api::new().routes(routes!(console::overview::show_overview)).routes(routes!(console::sign_in_to_console));
    let console = Api::new()
        .routes(routes!(console::sign_out_of_console))
        .routes(routes!(console::accounts::show_accounts_page, console::actions::submit_new_account))
        .routes(routes!(console::accounts::show_account_page, console::actions::submit_account_form))
        .routes(routes!(console::history::show_history_page))
        .routes(routes!(console::rooms::show_rooms_page))
        .routes(routes!(console::rooms::show_room_page, console::actions::submit_room_form));
    let metrics = Api::new().routes(routes!(health::show_metrics));
    openapi::describe([
        (Group::Metrics, metrics),
        (Group::Admin, api),
        (Group::ConsoleEntrance, entrance),
        (Group::Console, console),
    ])
}
