//! The admin API. The console calls the same handlers.

pub mod accounts;
pub mod backup;
pub mod directory;
pub mod history;
pub mod identities;
pub mod keys;
pub mod paging;
pub mod phones;
mod recorded;
pub mod rooms;
mod troubles;

use crate::admin_api::{self, Nodes};
use crate::extract::{Admin, Client};
use axum::Json;
use tofu_relay_relay::rfc3339;

/// The live nodes
#[utoipa::path(get, path = "/admin/nodes", responses((status = 200, body = Nodes)))]
pub async fn list_nodes(Admin(Client { app, .. }): Admin) -> Json<Nodes> {
    let mut reports = app.relay.nodes();
    reports.sort_by_key(|report| (report.started, report.id));
    let nodes = reports.into_iter().map(|report| admin_api::Node {
        node_id: report.id.to_string(),
        address: report.address,
        release: report.release,
        started_at: rfc3339(report.started),
        renewed_at: rfc3339(report.renewed),
        sockets: report.sockets,
        draining: report.draining,
    });
    Json(Nodes { nodes: nodes.collect() })
}
