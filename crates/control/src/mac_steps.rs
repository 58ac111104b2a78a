//! What to do on a Mac, for the front page and for every command that prints a key.

use tofu_relay_relay::PublicUrl;

/// Stands for an address that the relay does not know. It resolves nowhere, so a Mac that is given it tells nobody its key.
const UNKNOWN_ADDRESS: &str = "wss://RELAY-ADDRESS.invalid";
pub(crate) const INSTALL: &str = "brew install termonmac/tap/termonmac";

/// Perl and its JSON::PP ship with macOS; Python and jq may not. The file is written in place, so that its mode and any
/// symlink stay, and only after it has parsed.
const SET_URL: &str = concat!(
    r#"($f,$u)=@ARGV; open F,"+>>",$f or die $!; seek F,0,0; $c=decode_json(<F>||"{}"); "#,
    r#"$c->{relay_server_url}=$u; truncate F,0; print F encode_json $c; close F or die $!"#
);

/// Points a Mac at the relay. `termonmac service restart` does nothing on a Mac that has no service yet.
pub(crate) fn line(url: Option<&PublicUrl>) -> String {
    let url = url.map_or(UNKNOWN_ADDRESS.to_owned(), PublicUrl::to_string);
    format!(
        "mkdir -p ~/.config/termonmac && perl -MJSON::PP -0777 -e '{SET_URL}' ~/.config/termonmac/config.json '{url}' \
         && termonmac service restart"
    )
}

/// What to know about the address before using it.
pub(crate) fn caveat(url: Option<&PublicUrl>) -> Option<String> {
    match url {
        None => Some(format!(
            "This relay does not know its own address, so put that in place of {UNKNOWN_ADDRESS}. Whoever runs the \
             relay can set it with --public-url."
        )),
        Some(url) if url.is_loopback() => Some(format!(
            "Only the relay's own machine can reach {url}. For a phone, the relay needs --domain, or --tls-cert with a \
             public --listen address, or --public-url behind a proxy."
        )),
        Some(url) if !url.is_tls() => Some(format!("{url} has no TLS, so keys cross the network in the clear.")),
        Some(_) => None,
    }
}

/// For a terminal, below a key.
pub fn text(url: Option<&PublicUrl>) -> String {
    format!(
        "On the Mac:
  1. Install TermOnMac:  {INSTALL}
  2. Paste this line into Terminal. If it answers that the service is not running, just go on.

{}

  3. Run `termonmac`, choose any provider, and paste the key into the page that opens.
     (Already set up: sign in with `termonmac auth login github`, and then run `termonmac service restart`.)
  4. Scan the pairing code with the phone (already set up: `termonmac pair` shows one).
{}",
        line(url),
        caveat(url).map(|caveat| format!("\n{caveat}\n")).unwrap_or_default()
    )
}
