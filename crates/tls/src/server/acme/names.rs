//! The three things that an operator types for ACME. Each error completes a sentence that names the setting.

use std::str::FromStr;
use tofu_relay_protocol::Malformed;
use url::{Host, Url};

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

/// A DNS name, in lower-case ASCII and without a last dot. It is safe as a file's name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Domain(String);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = Malformed;

    /// Also takes the name as a browser's address bar shows it.
    fn from_str(text: &str) -> Result<Self, Malformed> {
        let text = text.trim().to_lowercase();
        let name = ["https://", "wss://"].iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(&text);
        let is_label = |label: &str| {
            (1..=MAX_LABEL_BYTES).contains(&label.len())
                && label.trim_matches('-') == label
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        match Host::parse(name.trim_end_matches('/').trim_end_matches('.')) {
            Ok(Host::Domain(name)) if name.len() <= MAX_NAME_BYTES && name.split('.').all(is_label) => Ok(Self(name)),
            _ => Err(Malformed("one DNS name, such as relay.example.com, with no port, path, wildcard or IP address")),
        }
    }
}

/// The URL of an authority's directory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Directory(Url);

impl Directory {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }
}

impl FromStr for Directory {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let is_plain = |url: &Url| url.username().is_empty() && url.password().is_none();
        // The ACME client panics on a URL that the `http` crate does not take.
        let is_usable = |url: &Url| url.scheme() == "https" && url.as_str().parse::<hyper::Uri>().is_ok();
        let url = Url::parse(text).ok().filter(is_plain).filter(is_usable);
        url.map(Self).ok_or(Malformed("the https:// URL of an ACME directory, with no user or password"))
    }
}

/// Where an authority may write to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Email(String);

impl Email {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Email {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let text = text.strip_prefix("mailto:").unwrap_or(text);
        let is_user = |user: &str| {
            (1..=64).contains(&user.len())
                && user.bytes().all(|it| it.is_ascii_alphanumeric() || b".-_+'=".contains(&it))
        };
        let parts = text.split_once('@').filter(|(user, _)| is_user(user));
        let email = parts.and_then(|(user, host)| Some(format!("{user}@{}", host.parse::<Domain>().ok()?.0)));
        email.map(Self).ok_or(Malformed("one email address, such as you@example.com"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_taken_as_people_write_it() {
        for typed in
            ["relay.example.com", " Relay.Example.COM. ", "https://relay.example.com/", "wss://relay.example.com"]
        {
            assert_eq!(typed.parse::<Domain>().unwrap().as_str(), "relay.example.com");
        }
        assert_eq!("bücher.example".parse::<Domain>().unwrap().as_str(), "xn--bcher-kva.example");
    }

    #[test]
    fn what_no_authority_would_certify_is_refused() {
        let bad =
            ["", ".", "..", "a..b", "../a", "*.a.b", "a.b:443", "a.b/c", "192.0.2.1", "[::1]", "a,b", "-a.b", "a'b"];
        for typed in bad {
            assert!(typed.parse::<Domain>().is_err(), "{typed}");
        }
        for typed in ["me", "@a.b", "me@", "me@a.b,you@a.b", "Me <me@a.b>"] {
            assert!(typed.parse::<Email>().is_err(), "{typed}");
        }
        for typed in ["http://a.b/dir", "a.b/dir", "https://me:secret@a.b/dir", "https://a{b/dir"] {
            assert!(typed.parse::<Directory>().is_err(), "{typed}");
        }
    }
}
