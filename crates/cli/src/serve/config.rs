//! From settings to what a gateway and its store are opened with.

use super::sign_in;
use crate::data_folder;
use crate::settings::table::{self, Setting};
use crate::settings::{Settings, values};
use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroUsize;
use std::path::Path;
use tofu_relay_gateway::Config;
use tofu_relay_gateway::tls::Tls;
use tofu_relay_gateway::tls::acme::{Acme, Authority};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{Store, accounts};

pub const ACME_SETTINGS: &[&Setting] = &[table::ACME_DIRECTORY, table::ACME_CA_FILE, table::ACME_EMAIL];
/// Kept free for the store, the admin listener and connections that are only told that the node is full.
const RESERVED_FILES: u64 = 192;
const MOST_SOCKETS_BY_DEFAULT: u64 = 250_000;

pub fn gateway_config(settings: &Settings) -> Result<Config> {
    ensure!(
        !settings.is_given(table::REDIS_URL) || !settings.is_given(table::DATA_DIR) || settings.is_given(table::DOMAIN),
        "{} and {} exclude each other, because each names a store: remove the one that does not have your accounts",
        settings.name(table::REDIS_URL),
        settings.name(table::DATA_DIR)
    );
    let mut config = Config::default();
    config.admin_listen = settings.get(table::ADMIN_LISTEN, values::address)?;
    config.auth = settings.get(table::AUTH, str::parse)?;
    config.tiers = settings.optional(table::TIERS, values::tiers)?.unwrap_or_default();
    config.heartbeat_timeout = settings.get(table::HEARTBEAT_TIMEOUT, values::nonzero_time)?;
    config.trusted_proxies = settings.optional(table::TRUSTED_PROXIES, values::networks)?;
    let sockets_by_files = raise_file_limit();
    config.max_sockets = settings.optional(table::MAX_SOCKETS, values::count)?.unwrap_or(sockets_by_files);
    config.max_buffered_bytes = settings.get(table::MAX_BUFFERED_BYTES, values::buffer_budget)?;
    config.shards = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    config.admin_token = settings.admin_token()?.as_deref().map(parse_admin_token).transpose()?;
    config.public_url = settings.optional(table::PUBLIC_URL, str::parse)?;
    config.tls = tls(settings)?;
    config.sign_in = sign_in::from_settings(settings, &config)?.map(Into::into);
    let has_domain = config.tls.as_ref().and_then(Tls::domain).is_some();
    config.listen = if has_domain && !settings.is_given(table::LISTEN) {
        https_port()
    } else {
        settings.get(table::LISTEN, values::address)?
    };
    Ok(config)
}

fn tls(settings: &Settings) -> Result<Option<Tls>> {
    if settings.either(table::DOMAIN, table::TLS_CERT)?.is_some_and(|chosen| !chosen.is_path()) {
        return Ok(Some(Tls::automatic(acme(settings)?)));
    }
    if let Some(stray) = ACME_SETTINGS.iter().find(|it| settings.is_given(it) && !settings.is_given(table::DOMAIN)) {
        bail!("{} goes with --domain: give that too", settings.name(stray));
    }
    match (settings.path(table::TLS_CERT), settings.path(table::TLS_KEY)) {
        (Some(cert), Some(key)) => Ok(Some(Tls::load(&cert, &key)?)),
        (None, None) => Ok(None),
        _ => bail!("--tls-cert and --tls-key go together: give both or neither"),
    }
}

pub fn acme(settings: &Settings) -> Result<Acme> {
    let (domain, email) = (settings.get(table::DOMAIN, str::parse)?, settings.optional(table::ACME_EMAIL, str::parse)?);
    Ok(Acme::new(domain, email, authority(settings)?, &data_folder::find(settings)?))
}

pub fn authority(settings: &Settings) -> Result<Authority> {
    let directory = settings.get(table::ACME_DIRECTORY, str::parse)?;
    Authority::new(directory, settings.path(table::ACME_CA_FILE).as_deref())
        .with_context(|| settings.name(table::ACME_CA_FILE))
}

/// On every address. `[::]` takes IPv4 too, but a kernel may lack IPv6.
pub fn https_port() -> SocketAddr {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    SocketAddr::new(if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }, 443)
}

pub fn parse_admin_token(text: &str) -> Result<tofu_relay_gateway::AdminToken> {
    // Such text is easy to guess.
    let is_path = values::looks_like_a_path(text.trim_matches(['"', '\''])) || Path::new(text).exists();
    ensure!(!is_path, "the admin token is a path: give that as --admin-token-file, or TOFU_RELAY_ADMIN_TOKEN_FILE");
    ensure!(
        !values::is_placeholder(text.trim_matches(['"', '\''])),
        "the admin token is the name of a variable or a placeholder, which nothing has replaced: give the token itself"
    );
    text.parse().map_err(|rule| anyhow!("the admin token {rule}"))
}

/// Returns how many sockets the limit has room for.
fn raise_file_limit() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS calls its hard limit unlimited, but refuses more than 10,240.
    let allowed = |files: &Option<u64>| setrlimit(Resource::Nofile, Rlimit { current: *files, maximum }).is_ok();
    let files = [maximum, current.max(Some(10_240))].into_iter().find(allowed).unwrap_or(current).unwrap_or(u64::MAX);
    (files - RESERVED_FILES.min(files / 2)).min(MOST_SOCKETS_BY_DEFAULT) as usize
}

/// With its password. `None` if the settings choose the embedded store.
pub fn redis_url(settings: &Settings) -> Result<Option<String>> {
    // With a domain, the folder is for the certificate, and says nothing of the store.
    let wants_redis = settings.is_given(table::DOMAIN)
        || settings.either(table::REDIS_URL, table::DATA_DIR)?.is_some_and(|chosen| !chosen.is_path());
    let Some(url) = settings.text(table::REDIS_URL).filter(|_| wants_redis) else { return Ok(None) };
    let password = settings.secret_in_file(table::REDIS_PASSWORD_FILE)?;
    Ok(Some(password.map_or_else(|| url.to_owned(), |password| with_password(url, &password))))
}

/// With a domain, a data folder may stand beside a Redis URL. It must not be where the accounts are.
pub async fn ensure_no_store_is_left_behind(settings: &Settings, store: &Store) -> Result<()> {
    let Some(folder) = settings.path(table::DATA_DIR).filter(|_| !store.engine().is_embedded()) else { return Ok(()) };
    ensure!(
        !Engine::is_stored_in(&folder)? || !store.run(&accounts::list(None, 1)).await?.is_empty(),
        "{} has a store, and Redis has no account: move the data with `tofu-relay export` and `import`, or remove {} \
         or store.redb",
        folder.display(),
        settings.name(table::REDIS_URL)
    );
    Ok(())
}

/// By hand, because a URL that lists several hosts is none that the `url` crate reads.
fn with_password(url: &str, password: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let (login, rest) = authority.rfind('@').map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
    let user = login.split(':').next().unwrap_or_default();
    format!("{scheme}://{user}:{}@{rest}", utf8_percent_encode(password, NON_ALPHANUMERIC))
}
