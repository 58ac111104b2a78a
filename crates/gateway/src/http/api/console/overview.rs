//! The console's first page: the nodes, the store, the certificate, and what needs attention.

use super::view::{View, count, short_time};
use crate::accounts::{Tiers, rfc3339};
use crate::admin_api;
use crate::http::api::admin;
use crate::http::node::Node;
use crate::http::reply::Reply;
use crate::refusals;
use crate::tls::Tls;
use askama::Template;
use std::time::{Duration, SystemTime};
use tofu_relay_protocol::RoomId;
use tofu_relay_store::{AccountId, Timestamp};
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
    refusals: Vec<((String, AccountId), Option<RoomId>)>,
}

pub async fn show(node: &Node, view: &View) -> Reply {
    let (nodes, tls) = (admin::nodes(node).nodes, node.config.tls.as_ref());
    let certificate = tls.and_then(Tls::validity).map(|(_, until)| {
        let time = Timestamp::default() + until.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (rfc3339(time), time.since(Timestamp::now()).as_secs() / (24 * 3600))
    });
    let providers = (node.config.sign_in.iter())
        .flat_map(|sign_in| sign_in.providers.iter().map(|provider| (&*provider.name, sign_in.redirect_url(provider))));
    let providers = providers.collect();
    let concerns = concerns(node).await;
    view.render(&Overview {
        view,
        own_id: node.cluster.id.to_string(),
        sockets: nodes.iter().map(|node| node.sockets).sum(),
        store: if node.cluster.alone { "Embedded" } else { "Redis" },
        is_store_reachable: node.cluster.is_reachable(),
        has_tls: tls.is_some(),
        certificate,
        providers,
        concerns,
        refusals: node.repeats.refusals().into_iter().take(MOST_REFUSALS).collect(),
        nodes,
    })
}

/// One sentence or two for each. Commands stand in backticks.
async fn concerns(node: &Node) -> Vec<String> {
    let mut concerns = Vec::from_iter(node.cluster.unreadiness().map(str::to_owned));
    concerns.extend(node.config.tls.as_ref().and_then(Tls::concern));
    let engine = node.store.engine();
    let (lack, warnings) = timeout(STORE_TIMEOUT, async { tokio::join!(engine.lack_of_space(), engine.warnings()) })
        .await
        .unwrap_or_default();
    concerns.extend(
        lack.or_else(|| node.store_health.recent_failure().map(|error| format!("Within the last minute, {error}"))),
    );
    if node.cluster.is_reachable() {
        concerns.extend(warnings);
    }
    let is_nearly_full = node.capacity.sockets.count() > node.config.max_sockets / 10 * 9;
    let conditions = [
        (
            node.cluster.may_have_lost_keys(),
            "The store has lost data lately. Run `tofu-relay import` with your last backup. If you have none, import \
             what `tofu-relay export --after-loss` gives, so that people can sign in again",
        ),
        (is_nearly_full, "This node has over nine tenths of its sockets. Add a node, or raise `--max-sockets`"),
        (node.cluster.has_other_release(), "The nodes run different releases. Finish the upgrade"),
        (node.keyless_phones.were_refused_lately(), refusals::meaning("key_missing")),
    ];
    concerns.extend(conditions.into_iter().filter(|(holds, _)| *holds).map(|(_, concern)| concern.to_owned()));
    concerns.extend(node.authenticator.admission.missing_tiers().iter().map(|tier| Tiers::missing(tier)));
    for provider in node.config.sign_in.iter().flat_map(|sign_in| &sign_in.providers) {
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
