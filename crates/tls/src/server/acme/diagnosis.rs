//! From a failed order to what its owner should do, in plain words.

use super::authority::Outage;
use super::names::{Directory, Domain};
use instant_acme::{Error, Problem};
use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_QUOTED_CHARS: usize = 400;
const MAX_SHOWN_ADDRESSES: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Acme(#[from] Error),
    /// In plain words already.
    #[error("{0}")]
    Local(String),
}

impl Failure {
    /// Whether the authority had no say, so that the try counts against none of its limits.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Acme(Error::Other(cause)) => cause.is::<Outage>(),
            Self::Acme(Error::Api(problem)) => kind(problem) == "badNonce",
            _ => false,
        }
    }
}

/// The last part of a problem's type (RFC 8555, section 6.7).
pub fn kind(problem: &Problem) -> &str {
    problem.r#type.as_deref().and_then(|urn| urn.rsplit(':').next()).unwrap_or_default()
}

pub async fn explain(failure: &Failure, domain: &Domain, directory: &Directory) -> String {
    let (name, authority) = (domain.as_str(), directory.host());
    match failure {
        Failure::Local(cause) => cause.clone(),
        Failure::Acme(Error::Api(problem)) => {
            let detail = quote(problem.detail.as_deref().unwrap_or(kind(problem)));
            // Pebble calls a connection that failed "unauthorized".
            let kind = if detail.starts_with("Failed to connect") { "connection" } else { kind(problem) };
            format!("{}. The authority said: {detail}", advice(kind, name, &look_up(name).await))
        }
        Failure::Acme(Error::Timeout(_)) => format!("the authority {authority} did not finish the order in time"),
        Failure::Acme(Error::Json(_)) => format!("{authority} does not answer in ACME: check --acme-directory"),
        _ if failure.is_outage() => {
            format!("the authority {authority} is out of reach: {}", quote(&failure.to_string()))
        }
        _ => format!("the order at {authority} failed: {}", quote(&failure.to_string())),
    }
}

/// Each address of the name, and whether it is this machine's. Only a hint: the authority may see another DNS, and
/// behind NAT a server does not hold its public address.
async fn look_up(name: &str) -> Vec<(IpAddr, bool)> {
    let found = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host((name, 0))).await;
    let addresses = found.into_iter().flatten().flatten().take(MAX_SHOWN_ADDRESSES);
    // /etc/hosts often gives a machine's own name a loopback address.
    addresses.filter(|it| !it.ip().is_loopback()).map(|it| (it.ip(), UdpSocket::bind(it).is_ok())).collect()
}

fn advice(kind: &str, name: &str, addresses: &[(IpAddr, bool)]) -> String {
    let foreign: Vec<_> = addresses.iter().filter(|(_, is_ours)| !is_ours).map(|(it, _)| it.to_string()).collect();
    let foreign = foreign.join(" and ");
    match kind {
        "dns" => {
            format!("the name {name} points nowhere: give it an A or AAAA record with this server's public address")
        }
        "connection" if addresses.is_empty() => format!(
            "port 443 is closed, or the name points elsewhere: check that {name} points to this server, and open that \
             port in every firewall"
        ),
        "connection" if foreign.is_empty() => format!(
            "port 443 is closed: {name} points to this machine, so open that port in every firewall, and check --listen"
        ),
        "connection" => format!(
            "the name points elsewhere, or port 443 is closed: {name} points to {foreign}, which this machine does not \
             have. Correct the DNS record or, if that is this server's public address, open and forward port 443"
        ),
        "tls" | "unauthorized" | "incorrectResponse" => format!(
            "another server answers on port 443 of {name}: the name points elsewhere, or a proxy or CDN stands in \
             front. Point it straight at this server or, behind a proxy, use --public-url in place of --domain"
        ),
        "caa" => format!("a CAA record in the DNS of {name} forbids this authority: change it"),
        "rateLimited" => "the authority's rate limit is reached".to_owned(),
        "rejectedIdentifier" => format!("the authority does not certify {name}: use a public name that you own"),
        "invalidContact" | "unsupportedContact" => "the authority refuses the address in --acme-email".to_owned(),
        "externalAccountRequired" => {
            "this authority wants an external account binding, which the relay lacks".to_owned()
        }
        _ => "the authority refused the order".to_owned(),
    }
}

/// An authority's text may repeat what any server told it.
fn quote(text: &str) -> String {
    let printable = |c: char| if c.is_ascii_graphic() { c } else { ' ' };
    text.trim_end_matches('.').chars().take(MAX_QUOTED_CHARS).map(printable).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_connection_is_told_apart_by_where_the_name_points() {
        let (ours, stale) = (("192.0.2.1".parse().unwrap(), true), ("2001:db8::1".parse().unwrap(), false));
        assert!(advice("connection", "a.test", &[ours]).starts_with("port 443 is closed:"));
        let text = advice("connection", "a.test", &[ours, stale]);
        assert!(text.starts_with("the name points elsewhere") && text.contains("to 2001:db8::1, which"), "{text}");
    }

    #[test]
    fn the_authoritys_text_is_one_short_line() {
        assert_eq!(quote("a\n\u{1b}[2Jb."), "a  [2Jb");
        assert_eq!(quote(&"x".repeat(1 << 20)).len(), MAX_QUOTED_CHARS);
    }
}
