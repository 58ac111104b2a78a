//! The address at which Macs reach the relay.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use tofu_relay_protocol::Malformed;
use url::{Host, Position, Url};

const MAX_URL_BYTES: usize = 512;

/// A `ws://` or `wss://` URL without a last slash. No character of it means anything in HTML, JSON or shell quotes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicUrl(Url);

impl PublicUrl {
    /// Whether it is `wss://`.
    pub fn is_tls(&self) -> bool {
        self.0.scheme() == "wss"
    }

    /// Whether only the relay's own machine can use it.
    pub fn is_loopback(&self) -> bool {
        self.host() == "localhost" || self.host().parse().is_ok_and(|address: IpAddr| address.is_loopback())
    }

    /// The same address for a browser.
    pub fn for_browser(&self) -> String {
        self.to_string().replacen("ws", "http", 1)
    }

    /// An IPv6 address comes without its brackets.
    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    /// `None` for the scheme's own.
    pub fn port(&self) -> Option<u16> {
        self.0.port()
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = &str> {
        self.0.path().split('/').filter(|segment| !segment.is_empty())
    }
}

impl FromStr for PublicUrl {
    type Err = Malformed;

    /// `https://` and no scheme at all mean `wss://`, and `http://` means `ws://`.
    fn from_str(text: &str) -> Result<Self, Malformed> {
        let malformed = Malformed(
            "a URL such as https://relay.example.com or https://example.com/relay, with no user or query, and only \
             letters, digits and -._~ in its path",
        );
        let (scheme, rest) = text.split_once("://").unwrap_or(("wss", text));
        let scheme = match &*scheme.to_ascii_lowercase() {
            "https" | "wss" => "wss",
            "http" | "ws" => "ws",
            _ => return Err(malformed),
        };
        let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte));
        let is_safe = |url: &Url| {
            // The parser would take a path alone, or a mistyped scheme, for a host.
            !rest.starts_with(['/', '\\'])
                && !matches!(url.host_str(), Some("http" | "https" | "ws" | "wss"))
                && url.as_str().len() <= MAX_URL_BYTES
                && url[Position::BeforeUsername..Position::BeforeHost].is_empty()
                && !matches!(url.host(), Some(Host::Domain(name)) if !is_plain(name))
                && is_plain(&url[Position::BeforePath..])
        };
        Url::parse(&format!("{scheme}://{}", rest.trim_end_matches('/')))
            .ok()
            .filter(is_safe)
            .map(Self)
            .ok_or(malformed)
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_what_the_mac_needs() {
        for (typed, url) in [
            ("https://Relay.Example.com:443/", "wss://relay.example.com"),
            ("relay.example.com", "wss://relay.example.com"),
            ("HTTP://[::1]:8787", "ws://[::1]:8787"),
            ("wss://example.com:8443/tools/relay//", "wss://example.com:8443/tools/relay"),
        ] {
            assert_eq!(typed.parse::<PublicUrl>().unwrap().to_string(), url);
        }
    }

    #[test]
    fn nothing_that_a_shell_or_a_page_would_read_gets_in() {
        for bad in ["'", "\"", "$(id)", "`id`", ";", "&", "<b>", " x", "%27", "?q", "#f", "!", "*", "{a}"] {
            for typed in [format!("a{bad}.test"), format!("a.test/a{bad}")] {
                assert!(typed.parse::<PublicUrl>().is_err(), "{typed}");
            }
        }
        for typed in ["", "ftp://a.test", "https://me@a.test", "https://:secret@a.test", &"a".repeat(600)] {
            assert!(typed.parse::<PublicUrl>().is_err(), "{typed}");
        }
    }

    #[test]
    fn a_path_or_a_mistyped_scheme_is_no_host() {
        for typed in ["/relay", "https:///relay", "https:/a.test", "https//a.test", "https://https://a.test"] {
            assert!(typed.parse::<PublicUrl>().is_err(), "{typed}");
        }
    }
}
