//! The way from a request to `/ws`, or to the routes that the gateway was started with.

use super::upgrade;
use crate::node::Node;
use crate::public_url::PublicUrl;
use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use std::net::IpAddr;
use std::sync::Arc;
use tower_service::Service;

/// What answers every request but `/ws`. A request comes with its client's [`IpAddr`] as an extension.
pub struct Routes {
    pub public: Router,
    pub admin: Router,
    /// The first segment of each public route.
    pub public_roots: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Public,
    Admin,
}

/// What one listener serves.
pub struct Site {
    pub node: Arc<Node>,
    pub side: Side,
    router: Router,
    /// The path of `--public-url`. A proxy may strip it or pass it on, unless it begins like a route.
    prefix: Vec<String>,
}

impl Site {
    pub fn new(node: Arc<Node>, side: Side, routes: &Routes) -> Arc<Self> {
        let mut prefix = Vec::from_iter(node.config.public_url.iter().flat_map(PublicUrl::segments).map(str::to_owned));
        if side == Side::Admin || prefix.first().is_some_and(|root| root == "ws" || routes.public_roots.contains(root))
        {
            prefix.clear();
        }
        let router = if side == Side::Public { &routes.public } else { &routes.admin }.clone();
        Arc::new(Self { node, side, router, prefix })
    }

    pub async fn route(&self, mut request: Request, address: IpAddr) -> Response {
        // The Mac appends paths to the URL as it was typed, so repeated slashes count as one.
        let path = Vec::from_iter(request.uri().path().split('/').filter(|segment| !segment.is_empty()));
        let path = path
            .split_at_checked(self.prefix.len())
            .filter(|(start, _)| *start == self.prefix)
            .map_or(&*path, |it| it.1);
        if self.side == Side::Public && path == ["ws"] {
            return upgrade::open_socket(&self.node, request, address).await;
        }
        let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
        if let Ok(plain) = format!("/{}{query}", path.join("/")).parse() {
            *request.uri_mut() = plain;
        }
        request.extensions_mut().insert(address);
        let Ok(response) = self.router.clone().call(request).await;
        response
    }
}
