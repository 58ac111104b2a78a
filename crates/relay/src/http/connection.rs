//! Speaks TLS and HTTP on one connection, at a bounded cost.

use super::activity::{Activity, FIRST_REQUEST_TIMEOUT};
use super::error::ApiError;
use super::headers::client_address;
use super::site::{Side, Site};
use crate::capacity::{FairQueue, Party};
use crate::socket::Transport;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use hyper::header::{CACHE_CONTROL, CONNECTION, HeaderValue, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use std::convert::Infallible;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};

const MAX_HEADER_BYTES: usize = 16 << 10;

pub async fn serve(site: Arc<Site>, stream: TcpStream, peer: IpAddr, activity: Arc<Activity>) {
    let Site { node, side, .. } = &*site;
    let stream = match node.config.tls.as_ref().filter(|_| *side == Side::Public) {
        None => Transport::Plain(stream),
        Some(tls) => {
            let handshake = with_permits(&node.capacity.handshakes, Party::at(peer), tls.accept(stream));
            match Box::pin(timeout(FIRST_REQUEST_TIMEOUT, handshake)).await {
                Ok(Some(Ok(stream))) => Transport::Tls(stream),
                _ => return,
            }
        }
    };
    let service = service_fn(|request| async { Ok::<_, Infallible>(answer(&site, request, peer, &activity).await) });
    let mut builder = http1::Builder::new();
    builder.header_read_timeout(None).max_buf_size(MAX_HEADER_BYTES);
    // A request runs to its end though its client hangs up, so that no change goes unannounced.
    builder.half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    let mut deadline = Some(Instant::now() + FIRST_REQUEST_TIMEOUT);
    while let Some(at) = deadline
        && timeout_at(at.min(Instant::now() + FIRST_REQUEST_TIMEOUT), connection.as_mut()).await.is_err()
    {
        deadline = activity.deadline();
    }
}

async fn answer(site: &Site, mut request: Request<Incoming>, peer: IpAddr, activity: &Arc<Activity>) -> Response {
    let Site { node, side, .. } = site;
    activity.set_served(true);
    if !request.body().is_end_stream() {
        request.extensions_mut().insert(activity.clone());
    }
    let address = client_address(request.headers(), peer, |hop| node.config.believes(hop));
    let mut reply =
        if *side == Side::Admin || node.capacity.requests.acquire_for_cpu(Party::at(address)).await.is_some() {
            site.route(request.map(Body::new), address).await
        } else {
            ApiError::unavailable("The node is busy").into_response()
        };
    activity.set_served(false);
    let status = reply.status();
    let is_worth_retrying = matches!(status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS);
    let headers = [
        (CACHE_CONTROL, "no-store", true),
        (X_CONTENT_TYPE_OPTIONS, "nosniff", true),
        (RETRY_AFTER, "2", is_worth_retrying),
        (CONNECTION, "close", activity.must_close()),
    ];
    for (name, value, _) in headers.into_iter().filter(|it| it.2 && status != StatusCode::SWITCHING_PROTOCOLS) {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    reply
}

/// Polls `work` only with a permit of the party's, and holds no permit while it waits for the network. `None` if none comes.
async fn with_permits<T>(queue: &FairQueue, party: Party, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    loop {
        let mut permit = Some(queue.acquire_for_cpu(party).await?);
        // The first poll is the work's. The second comes when the work has asked to be woken.
        let step = poll_fn(|cx| match permit.take() {
            Some(_permit) => work.as_mut().poll(cx).map(Some),
            None => Poll::Ready(None),
        });
        if let Some(done) = step.await {
            return Some(done);
        }
    }
}
