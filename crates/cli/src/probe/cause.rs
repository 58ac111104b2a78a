//! From a failed step to what the operator should look at.

use super::{Failure, Step};
use tofu_relay_client::Error;
use tofu_relay_protocol::{Close, ErrorCode};

const DROPPED_UPGRADE: &str = "a proxy drops the WebSocket upgrade; have it speak HTTP/1.1 to the relay, and pass the \
    Upgrade and Connection headers on";
const SEPARATE_STORES: &str = "the nodes behind this URL do not share one store; give them all the same --redis-url";
const STORE_DOWN: &str = "the store is down or out of reach; see /readyz and the relay's log";
const NO_KEY: &str = "this relay wants a key; give --key, or set TOFU_RELAY_KEY";
const QUOTA: &str = "the account has spent its quota; wait for the reset, or use `tofu-relay account grant`";
const ROOM_LIMIT: &str = "the account is at its room limit; free a room, or use `tofu-relay account set-tier`";

pub fn likely(failure: &Failure, has_key: bool) -> &'static str {
    let closed_for = |close: Close| failure.error.close_code() == Some(close.code());
    match (failure.step, &failure.error) {
        (_, Error::ConnectionRefused) => "nothing listens there; check the port, and that the relay or its proxy runs",
        (_, Error::Unreachable(_)) => "the host cannot be reached; check its name, DNS and the route",
        (_, Error::Certificate(_)) => {
            "a bad certificate; check its names, dates and chain, or give it or its authority's with --ca-file"
        }
        (_, Error::Tls(_)) => {
            "this port does not speak TLS (then use ws://), has no certificate yet (see `tofu-relay health`), has no \
             version in common, or wants a client certificate"
        }
        (Step::CleanUp, _) => "the HTTP API fails, so the probe's room is left; have the proxy pass /api/ on as well",

        // The Mac has just been let in with this key, and has registered this room.
        (Step::Pair, Error::Refused { code: ErrorCode::RoomNotFound, .. }) => SEPARATE_STORES,
        (Step::Pair, Error::Upgrade(reply)) if reply.status == 401 => SEPARATE_STORES,
        (_, Error::Upgrade(reply)) => refused_upgrade(reply.status, reply.error_code().is_some(), has_key),

        (_, Error::QuotaExceeded(_)) => QUOTA,
        (_, Error::Refused { code: ErrorCode::RoomLimit, .. }) => ROOM_LIMIT,
        _ if closed_for(Close::QuotaExceeded) => QUOTA,
        _ if closed_for(Close::RoomLimit) => ROOM_LIMIT,
        _ if closed_for(Close::Undecided) => STORE_DOWN,
        _ if closed_for(Close::Draining) => "the node is shutting down; probe again",
        _ if closed_for(Close::KeyRevoked) => "the key was revoked, or its account deleted",
        _ if closed_for(Close::GuestMayNotRegister) && !has_key => NO_KEY,
        // The relay took the Mac for a guest, so its key did not arrive.
        (Step::Register, _) if closed_for(Close::GuestMayNotRegister) => "a proxy drops the Authorization header",

        (Step::Register, Error::Timeout { .. }) => "a firewall drops the traffic, or the relay or its proxy is stalled",
        (Step::Register, Error::Lost(_) | Error::Protocol(_)) => {
            "this port does not speak plain HTTP (for TLS, use wss://), or a proxy has no node to pass to"
        }
        (Step::Batch, Error::Lost(_) | Error::Closed { .. } | Error::PeerLeft(_) | Error::TooLarge { .. }) => {
            "something on the way limits the size of WebSocket messages"
        }
        (_, Error::Timeout { .. }) => {
            "a proxy buffers the WebSocket, or the nodes do not hear each other through Redis"
        }
        (_, Error::Lost(_) | Error::PeerLeft(_)) => "a proxy cut the WebSocket, or a node died",
        _ => "something on the way alters messages, or this is not a tofu-relay; see the relay's log",
    }
}

/// The relay's own refusals are JSON with an error code. Any other comes from something in front of it.
fn refused_upgrade(status: u16, from_relay: bool, has_key: bool) -> &'static str {
    match (status, from_relay) {
        (401, true) if has_key => {
            "a bad key: it is unknown, expired or revoked, or a proxy drops the Authorization header"
        }
        (401, true) => NO_KEY,
        (403, true) => ROOM_LIMIT,
        (410, true) => "the key's account was deleted",
        (400, true) => "a proxy drops the query string",
        (429, _) => "too many sockets are waiting for a seat, or a proxy limits the rate; probe again",
        (503, true) => "the store is down, or the node is full or draining; see /readyz and the relay's log",
        (502..=504, _) => "the proxy has no ready node: they are down, or their store is down",
        (200..=299 | 426, _) => DROPPED_UPGRADE,
        (300..=399, _) => "the URL redirects, and clients do not follow; give the final one, probably with wss://",
        (400, false) => "this port wants TLS (use wss://), or a proxy drops the WebSocket upgrade",
        (401 | 403, false) => "a proxy wants a login of its own, or denies this address",
        (404, _) => "the relay is not at this path; give its base URL, without /ws",
        _ => "something in front of the relay refuses the request; see the proxy's log",
    }
}
