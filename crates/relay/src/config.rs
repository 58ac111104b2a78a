//! What a gateway is started with.

use crate::accounts::{ShutsOut, Tiers};
use crate::audit::AuditListener;
use crate::public_url::PublicUrl;
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use tofu_relay_protocol::Malformed;
use tofu_relay_tls::server::Tls;

/// Start from [`Config::default`], which listens on free loopback ports.
#[derive(Clone)]
pub struct Config {
    /// For clients.
    pub listen: SocketAddr,
    /// For the admin API, metrics and health checks.
    pub admin_listen: SocketAddr,
    /// Who may open a socket without a valid key.
    pub auth: AuthMode,
    /// For this node.
    pub limits: Limits,
    /// Every node of a cluster should have the same.
    pub tiers: Tiers,
    /// Only these may name a client's address in `X-Forwarded-For`. `None` trusts loopback, unless the node has TLS.
    pub trusted_proxies: Option<Vec<IpNet>>,
    /// For the public listener.
    pub tls: Option<Tls>,
    /// How many tasks serve sockets. More than one for each core gains nothing.
    pub shards: NonZeroUsize,
    /// Where clients reach the relay, if a proxy stands in front of it.
    pub public_url: Option<PublicUrl>,
    /// Whose valid keys are refused all the same.
    pub shuts_out: Arc<ShutsOut>,
    /// How long the histories of rooms and accounts keep an event. With zero, none is recorded.
    pub history_retention: Duration,
    /// Hears of every event in the audit log.
    pub audit_listener: Arc<AuditListener>,
}

/// What the operator can bound.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Beyond this many, an upgrade gets 503, or takes a socket's place from an account or address that has more.
    pub max_sockets: usize,
    /// For all sockets and links together. Beyond it, the account that holds the most loses sockets.
    pub max_buffered_bytes: usize,
    /// A socket that sends nothing for this long is closed.
    pub heartbeat_timeout: Duration,
}

impl Config {
    /// The address that the operator named. An automatic certificate means that port 443 of its name leads here.
    pub fn named_url(&self) -> Option<PublicUrl> {
        self.public_url.clone().or_else(|| self.tls.as_ref()?.domain()?.parse().ok())
    }

    /// The proxies that the operator named.
    pub fn named_proxies(&self) -> &[IpNet] {
        self.trusted_proxies.as_deref().unwrap_or_default()
    }

    /// Whether `X-Forwarded-For` from this address is believed. A proxy that passes TLS through cannot have set it.
    pub(crate) fn believes(&self, address: IpAddr) -> bool {
        match &self.trusted_proxies {
            Some(networks) => networks.iter().any(|network| network.contains(&address)),
            None => address.is_loopback() && self.tls.is_none(),
        }
    }

    /// The address to give a Mac, as far as the settings tell.
    pub fn relay_url(&self) -> Option<PublicUrl> {
        let (ip, port) = (self.listen.ip(), self.listen.port());
        let of_listener = || match &self.tls {
            _ if !self.named_proxies().is_empty() => None,
            Some(tls) if tls.covers(&ip.to_string()) => Some(format!("wss://{}", self.listen)),
            // A public name in the certificate does not lead to this listener.
            Some(_) if ip.is_loopback() => Some(format!("wss://localhost:{port}")),
            Some(tls) => Some(format!("wss://{}:{port}", tls.only_name()?)),
            None => (!ip.is_unspecified()).then(|| format!("ws://{}", self.listen)),
        };
        self.named_url().or_else(|| of_listener()?.parse().ok())
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            admin_listen: (Ipv4Addr::LOCALHOST, 0).into(),
            auth: AuthMode::MacOnly,
            limits: Limits {
                max_sockets: 100_000,
                max_buffered_bytes: 1 << 30,
                heartbeat_timeout: Duration::from_secs(90),
            },
            tiers: Tiers::default(),
            trusted_proxies: None,
            tls: None,
            shards: NonZeroUsize::MIN,
            public_url: None,
            shuts_out: Arc::new(|_, _| false),
            history_retention: Duration::from_secs(90 * 24 * 3600),
            audit_listener: Arc::new(|_| {}),
        }
    }
}

/// Who may open a socket without a valid key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AuthMode {
    /// Nobody.
    Required,
    /// Guests, who may join but not register. This is the default, because a pairing code gives a phone no key.
    MacOnly,
    /// Guests, who may register too.
    Open,
}

impl FromStr for AuthMode {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        match text {
            "required" => Ok(Self::Required),
            "mac-only" => Ok(Self::MacOnly),
            "open" => Ok(Self::Open),
            _ => Err(Malformed("required, mac-only or open")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_in_a_certificate_is_an_address_only_if_others_can_reach_the_listener() {
        let issued = rcgen::generate_simple_self_signed(["relay.test".to_owned()]).unwrap();
        let pem = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&pem, issued.cert.pem() + &issued.signing_key.serialize_pem()).unwrap();
        let tls = Some(Tls::load(pem.path(), pem.path()).unwrap());
        for (listen, url) in [("0.0.0.0:443", "wss://relay.test"), ("127.0.0.1:8787", "wss://localhost:8787")] {
            let config = Config { listen: listen.parse().unwrap(), tls: tls.clone(), ..Config::default() };
            assert_eq!(config.relay_url().unwrap().to_string(), url);
        }
    }
}
