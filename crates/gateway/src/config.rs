//! What a gateway is started with.

use crate::accounts::Tiers;
use crate::public_url::PublicUrl;
use crate::sign_in::SignIn;
use crate::tls::Tls;
use aws_lc_rs::hmac;
use ipnet::IpNet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use tofu_relay_protocol::{Digest, Malformed};

/// Start from [`Config::default`], which listens on free loopback ports.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// For clients.
    pub listen: SocketAddr,
    /// For the admin API, metrics and health checks.
    pub admin_listen: SocketAddr,
    /// Without one, there are no admin routes.
    pub admin_token: Option<AdminToken>,
    /// Who may open a socket without a valid key.
    pub auth: AuthMode,
    /// A socket that sends nothing for this long is closed.
    pub heartbeat_timeout: Duration,
    /// Every node of a cluster should have the same.
    pub tiers: Tiers,
    /// Only these may name a client's address in `X-Forwarded-For`. `None` trusts loopback, unless the node has TLS.
    pub trusted_proxies: Option<Vec<IpNet>>,
    /// Beyond this many, an upgrade gets 503, or takes a socket's place from an account or address that has more.
    pub max_sockets: usize,
    /// For all sockets and links together. Beyond it, the account that holds the most loses sockets.
    pub max_buffered_bytes: usize,
    /// For the public listener.
    pub tls: Option<Tls>,
    /// How many tasks serve sockets. More than one for each core gains nothing.
    pub shards: NonZeroUsize,
    /// Where clients reach the relay, if a proxy stands in front of it.
    #[doc(hidden)]
    pub public_url: Option<PublicUrl>,
    /// Without it, people sign in only with a key.
    #[doc(hidden)]
    pub sign_in: Option<Arc<SignIn>>,
}

impl Config {
    /// The address that the operator named. An automatic certificate means that port 443 of its name leads here.
    #[doc(hidden)]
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
    pub(crate) fn relay_url(&self) -> Option<PublicUrl> {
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
            admin_token: None,
            auth: AuthMode::MacOnly,
            heartbeat_timeout: Duration::from_secs(90),
            tiers: Tiers::default(),
            trusted_proxies: None,
            max_sockets: 100_000,
            max_buffered_bytes: 1 << 30,
            tls: None,
            shards: NonZeroUsize::MIN,
            public_url: None,
            sign_in: None,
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

/// The admin API's bearer token. Only its digest is kept, so a comparison's timing says nothing of the token.
#[derive(Clone)]
pub struct AdminToken(Digest);

impl AdminToken {
    pub(crate) fn matches(&self, presented: &str) -> bool {
        self.0 == Digest::of(presented.as_bytes())
    }

    /// Signs the console's sessions. Every node with this token has the same key, and a new token ends them all.
    pub(crate) fn session_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes())
    }
}

impl FromStr for AdminToken {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        if text.len() >= 16 && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            Ok(Self(Digest::of(text.as_bytes())))
        } else {
            Err(Malformed("at least 16 ASCII characters, without spaces"))
        }
    }
}

impl fmt::Debug for AdminToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AdminToken(..)")
    }
}
