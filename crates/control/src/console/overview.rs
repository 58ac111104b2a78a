//! The console's first page: the nodes, the store, the certificate, and what needs attention.

use super::view::{View, count, short_time};
use super::visit::Operator;
use crate::admin;
use crate::admin_api::{self, HistoryEntry};
use crate::app::App;
use crate::{narration, refusals};
use askama::Template;
use axum::response::Response;
use std::time::{Duration, SystemTime};
use tofu_relay_relay::{Status, Tiers, rfc3339};
use tofu_relay_store::Timestamp;
use tofu_relay_store::history::Recorded;
use tofu_relay_tls::server::Tls;
use tokio::time::timeout;

const MOST_REFUSALS: usize = 10;
/// The page is most needed when the store is slow.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Template)]
#[template(path = "console/overview.html")]
struct Overview<'a> {
    view: &'a View,
    nodes: Vec<admin_api::Node>,
    own_id: String,
    sockets: u64,
    store: &'static str,
    is_store_reachable: bool,
    has_tls: bool,
    /// Its last second, and the days until then.
    certificate: Option<(String, u64)>,
    /// Each one's name and redirect address.
    providers: Vec<(&'a str, String)>,
    concerns: Vec<String>,
    refusals: Vec<HistoryEntry>,
}

/// The overview or, without a session, the sign-in form
#[utoipa::path(get, path = "/admin")]
pub async fn show_overview(operator: Operator) -> Response {
    let (app, view, status) = (operator.app(), &operator.view, operator.app().relay.status());
    let (nodes, tls) = (admin::list_nodes(operator.admin.clone()).await.0.nodes, app.relay.config().tls.as_ref());
    let certificate = tls.and_then(Tls::validity).map(|(_, until)| {
        let time = Timestamp::default() + until.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (rfc3339(time), time.since(Timestamp::now()).as_secs() / (24 * 3600))
    });
    let providers = (app.sign_in.iter())
        .flat_map(|sign_in| sign_in.providers.iter().map(|provider| (&*provider.name, sign_in.redirect_url(provider))));
    let providers = providers.collect();
    let refusals = status.refusals.iter().take(MOST_REFUSALS).cloned().map(Recorded::now).collect();
    let (concerns, refusals) = tokio::join!(concerns(app, &status), narration::of_now(app, refusals));
    view.render(&Overview {
        view,
        own_id: status.id.to_string(),
        sockets: nodes.iter().map(|node| node.sockets).sum(),
        store: if app.relay.store().engine().is_embedded() { "Embedded" } else { "Redis" },
        is_store_reachable: status.is_store_reachable,
        has_tls: tls.is_some(),
        certificate,
        providers,
        concerns,
        refusals,
        nodes,
    })
}

/// One sentence or two for each. Commands stand in backticks.
async fn concerns(app: &App, status: &Status) -> Vec<String> {
    let mut concerns = Vec::from_iter(status.unreadiness.map(str::to_owned));
    concerns.extend(app.relay.config().tls.as_ref().and_then(Tls::concern));
    let engine = app.relay.store().engine();
    let (lack, warnings) = timeout(STORE_TIMEOUT, async { tokio::join!(engine.lack_of_space(), engine.warnings()) })
        .await
        .unwrap_or_default();
    concerns
        .extend(lack.or_else(|| status.store_failure.as_ref().map(|error| format!("Within the last minute, {error}"))));
    if status.is_store_reachable {
        concerns.extend(warnings);
    }
    let is_nearly_full = status.sockets > app.relay.config().limits.max_sockets / 10 * 9;
    let has_other_release = app.relay.nodes().iter().any(|node| node.release != env!("CARGO_PKG_VERSION"));
    let conditions = [
        (
            status.may_have_lost_keys,
            "The store has lost data lately. Run `tofu-relay import` with your last backup. If you have none, import \
             what `tofu-relay export --after-loss` gives, so that people can sign in again",
        ),
        (is_nearly_full, "This node has over nine tenths of its sockets. Add a node, or raise `--max-sockets`"),
        (has_other_release, "The nodes run different releases. Finish the upgrade"),
        (status.has_refused_keyless_phones, refusals::meaning("key_missing")),
    ];
    concerns.extend(conditions.into_iter().filter(|(holds, _)| *holds).map(|(_, concern)| concern.to_owned()));
    concerns.extend(status.missing_tiers.iter().map(|tier| Tiers::missing(tier)));
    concerns
        .extend(app.webhook.iter().filter_map(|it| it.trouble()).map(|cause| format!("The webhook failed: {cause}")));
    for provider in app.providers() {
        concerns
            .extend(provider.trouble().map(|cause| format!("The last sign-in with {} failed: {cause}", provider.name)));
    }
    Vec::from_iter(concerns.iter().map(|concern| sentence(concern)))
}

/// The log's warnings have neither a capital nor a full stop.
fn sentence(text: &str) -> String {
    let mut rest = text.trim_end_matches('.').chars();
    String::from_iter(rest.next().map(|first| first.to_ascii_uppercase())) + rest.as_str() + "."
}
