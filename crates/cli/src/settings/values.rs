//! Parsers for the settings' values. Each error completes a sentence that begins with the setting's name.

use anyhow::{anyhow, ensure};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tofu_relay_control::AdminToken;
use tofu_relay_protocol::Malformed;
use tofu_relay_relay::telemetry::LogFormat;
use tofu_relay_relay::{IpNet, Tier, Tiers};
use tofu_relay_store::accounts::check_name;

const LONGEST_TIME: Duration = Duration::from_secs(24 * 3600);
const LONGEST_RETENTION: Duration = Duration::from_secs(3653 * 24 * 3600);
/// One socket may need this much for the largest message, coming in and going out.
const SMALLEST_BUFFER_BUDGET: u64 = 32 << 20;

type Parsed<T> = Result<T, &'static str>;
/// Under another name, so that clap takes the list for one value.
pub type Networks = Vec<IpNet>;

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("must be an address and a port, such as 127.0.0.1:8787 or [::]:8787")
}

pub fn time(text: &str) -> Parsed<Duration> {
    let time = humantime::parse_duration(text).ok().filter(|time| *time <= LONGEST_TIME);
    time.ok_or("must be a time with its unit, such as 90s or 2m, and at most 24h")
}

pub fn nonzero_time(text: &str) -> Parsed<Duration> {
    Some(time(text)?).filter(|time| !time.is_zero()).ok_or("must be more than 0s")
}

pub fn retention(text: &str) -> Parsed<Duration> {
    let time =
        if text.eq_ignore_ascii_case("none") { Some(Duration::ZERO) } else { humantime::parse_duration(text).ok() };
    // Whoever writes 6m most likely means months, and the next sweep would erase all.
    if text.ends_with('m') {
        return Err("could mean minutes or months: write it in days, such as 180d");
    }
    time.filter(|time| *time <= LONGEST_RETENTION)
        .ok_or("must be a time with its unit, such as 30d, of at most ten years, or none")
}

pub fn count(text: &str) -> Parsed<usize> {
    text.parse().ok().filter(|count| *count > 0).ok_or("must be a whole number above 0")
}

pub fn buffer_budget(text: &str) -> Parsed<usize> {
    let size = text.parse::<bytesize::ByteSize>().ok().filter(|size| size.0 >= SMALLEST_BUFFER_BUDGET);
    size.and_then(|size| size.0.try_into().ok()).ok_or("must be a size of 32MiB or more, such as 512MiB or 2GiB")
}

pub fn log_format(text: &str) -> Parsed<LogFormat> {
    text.parse().map_err(|_| "must be text or json")
}

pub fn name(text: &str) -> Result<String, Malformed> {
    check_name(text).map(|()| text.to_owned())
}

pub fn networks(text: &str) -> Parsed<Networks> {
    if text == "none" {
        return Ok(Vec::new());
    }
    let network = |item: &str| item.parse().ok().or_else(|| item.parse::<IpAddr>().ok().map(IpNet::from));
    items(text)
        .map(network)
        .collect::<Option<_>>()
        .ok_or("must be addresses or networks, such as 10.0.0.0/8,::1, or none")
}

pub fn tiers(text: &str) -> Parsed<Tiers> {
    let mut tiers = BTreeMap::new();
    for item in items(text) {
        let (name, tier) = tier(item).ok_or(
            "must give each tier a name (letters, digits, _ or -) and whole numbers, with rooms and sessions above 0, \
             such as free:1000:4:4",
        )?;
        if tiers.insert(name.to_ascii_lowercase(), (name.to_owned(), tier)).is_some() {
            return Err("names a tier twice");
        }
    }
    let is_close = |lower_case: &String| strsim::damerau_levenshtein(lower_case, Tiers::DEFAULT) <= 1;
    if tiers.keys().any(is_close) && tiers.values().all(|(name, _)| name != Tiers::DEFAULT) {
        return Err("must spell the tier default exactly so, in lower case, or new accounts would not be on it");
    }
    Ok(tiers.into_values().collect())
}

fn tier(text: &str) -> Option<(&str, Tier)> {
    let [name, credits, rooms, sessions] = text.split(':').collect::<Vec<_>>()[..] else { return None };
    let tier = Tier { credits: credits.parse().ok()?, rooms: rooms.parse().ok()?, sessions: sessions.parse().ok()? };
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    ((1..=64).contains(&name.len()) && name.bytes().all(is_plain) && tier.rooms > 0 && tier.sessions > 0)
        .then_some((name, tier))
}

/// A relative path starts at `base`. `~/` and `$HOME/` are the home folder, where no shell has replaced them.
pub fn path(text: &str, base: &Path) -> Parsed<PathBuf> {
    check_path(text)?;
    match text.split_once('/').unwrap_or((text, "")) {
        // Either place may have the data.
        ("~" | "$HOME" | "${HOME}", _) if base.join(text).exists() => Err(
            "begins with the home folder, but also exists under a folder that is really named ~ or $HOME: move it to \
             the home folder",
        ),
        ("~" | "$HOME" | "${HOME}", rest) => {
            let home = dirs::home_dir().ok_or("begins with the home folder, but this user has none")?;
            Ok(home.join(rest.trim_start_matches('/')))
        }
        _ if text.starts_with('~') => Err("begins with another user's home folder: write the full path"),
        _ => Ok(base.join(text)),
    }
}

/// A path that has kept what only a shell, a template or a word processor understands would name a new, empty folder.
fn check_path(text: &str) -> Parsed<()> {
    let mut parts = text.split('/').skip_while(|part| matches!(*part, "$HOME" | "${HOME}"));
    let is_quote = |sign: char| matches!(sign, '"' | '\'' | '`' | '\u{2018}'..='\u{201f}' | '«' | '»');
    if text.starts_with(is_quote) || text.ends_with(is_quote) {
        Err("is in quotes, which are part of its value here, as in `docker run --env-file`: remove them")
    } else if text.contains(" #") || text.contains("\t#") {
        Err("has a comment after it, which is part of its value here: give the comment a line of its own")
    } else if parts.any(is_placeholder) {
        Err("has a variable or a placeholder in it, which nothing has replaced: write the full path")
    } else if text.contains(|sign: char| sign != ' ' && is_invisible(sign)) {
        Err("has an invisible character in it, such as a no-break space: type it again")
    } else {
        Ok(())
    }
}

/// Unlike the others, its error is a whole sentence.
pub fn parse_admin_token(text: &str) -> anyhow::Result<AdminToken> {
    // Such text is easy to guess.
    let unquoted = text.trim_matches(['"', '\'']);
    let is_path = looks_like_a_path(unquoted) || Path::new(text).exists();
    ensure!(!is_path, "the admin token is a path: give that as --admin-token-file, or TOFU_RELAY_ADMIN_TOKEN_FILE");
    ensure!(
        !is_placeholder(unquoted),
        "the admin token is the name of a variable or a placeholder, which nothing has replaced: give the token itself"
    );
    text.parse().map_err(|rule| anyhow!("the admin token {rule}"))
}

/// A random token may have slashes too. In base64 it has capitals and digits, and otherwise signs that no path has.
fn looks_like_a_path(text: &str) -> bool {
    let has_only = |signs: &str| text.chars().all(|sign| sign.is_ascii_alphanumeric() || signs.contains(sign));
    let is_base64 = has_only("/") && text.contains(char::is_uppercase) && text.contains(char::is_numeric);
    text.contains(['/', '\\']) && has_only("/\\._-~${}:") && !is_base64
}

/// `$NAME`, `${NAME}`, `$(command)`, `%NAME%`, `{{ name }}`, `<name>` or a command in backticks.
fn is_placeholder(text: &str) -> bool {
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:".contains(&byte));
    let has_both = |(open, close)| text.split_once(open).is_some_and(|(_, rest)| rest.contains(close));
    text.strip_prefix('$').is_some_and(is_name)
        || [("${", "}"), ("$(", ")"), ("{{", "}}")].into_iter().any(has_both)
        || [('%', '%'), ('<', '>'), ('`', '`')]
            .iter()
            .any(|(open, close)| text.starts_with(*open) && text.ends_with(*close))
}

pub fn is_invisible(sign: char) -> bool {
    sign.is_whitespace()
        || sign.is_control()
        || matches!(sign, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}
