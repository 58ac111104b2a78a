//! Reads who a request is from. Its headers are untrusted text.

use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, COOKIE};
use std::net::{IpAddr, SocketAddr};

/// `None` without the header or with an empty token. Without `Bearer`, the first word stands for the token.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(AUTHORIZATION)?.to_str().unwrap_or("?").trim();
    let (scheme, token) = value.split_once(' ').unwrap_or((value, ""));
    Some(if scheme.eq_ignore_ascii_case("bearer") { token.trim() } else { scheme }).filter(|token| !token.is_empty())
}

/// Every cookie of that name. Another site on the same host may have added one.
pub fn cookies<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(move |pair| str::from_utf8(pair).ok()?.trim().strip_prefix(name)?.strip_prefix('='))
}

/// How the page that caused a request relates to this one. Browsers say so only over HTTPS and to loopback.
pub fn fetch_site(headers: &HeaderMap) -> Option<&str> {
    headers.get("sec-fetch-site")?.to_str().ok()
}

/// Each proxy appends the address that it saw. So the client is the last one that no trusted proxy has; whatever
/// stands before that is the client's own claim.
pub fn client_address(headers: &HeaderMap, peer: IpAddr, is_trusted: impl Fn(IpAddr) -> bool) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')).map(parse_hop);
    let mut address = peer;
    while is_trusted(address)
        && let Some(Some(hop)) = hops.next()
    {
        address = hop.to_canonical();
    }
    address
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    hop.parse().ok().or_else(|| hop.parse().ok().map(|with_port: SocketAddr| with_port.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen_as(peer: &str, forwarded: &[&str]) -> String {
        let headers =
            forwarded.iter().map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap())).collect();
        client_address(&headers, peer.parse().unwrap(), |hop| hop.to_string().starts_with("10.")).to_string()
    }

    #[test]
    fn only_a_trusted_proxy_names_the_client() {
        assert_eq!(seen_as("203.0.113.9", &["198.51.100.1"]), "203.0.113.9");
        assert_eq!(seen_as("10.0.0.1", &["198.51.100.1"]), "198.51.100.1");
        assert_eq!(seen_as("10.0.0.1", &[]), "10.0.0.1");
    }

    #[test]
    fn what_the_client_put_in_front_is_ignored() {
        assert_eq!(seen_as("10.0.0.1", &["192.0.2.7, 198.51.100.1, 10.0.0.2"]), "198.51.100.1");
        assert_eq!(seen_as("10.0.0.1", &["192.0.2.7", "198.51.100.1:4711"]), "198.51.100.1");
        assert_eq!(seen_as("10.0.0.1", &["192.0.2.7, nonsense"]), "10.0.0.1");
    }
}
