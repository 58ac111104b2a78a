//! From settings to what a gateway and its store are opened with.

use super::sign_in;
use crate::data_folder;
use crate::settings::{Settings, parse_admin_token, read_secret};
use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroUsize;
use tofu_relay_control::Config;
use tofu_relay_control::webhook::Webhook;
use tofu_relay_relay::Limits;
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{Store, index};
use tofu_relay_tls::server::Tls;
use tofu_relay_tls::server::acme::{Acme, Authority};

pub const ACME_SETTINGS: [&str; 3] = ["acme-directory", "acme-ca-file", "acme-email"];
/// Kept free for the store, the admin listener and connections that are only told that the node is full.
const RESERVED_FILES: u64 = 192;
const MOST_SOCKETS_BY_DEFAULT: u64 = 250_000;

pub fn gateway_config(settings: &Settings) -> Result<Config> {
    ensure!(
        settings.redis_url.is_none() || settings.data_dir.is_none() || settings.domain.is_some(),
        "{} and {} exclude each other, because each names a store: remove the one that does not have your accounts",
        settings.sources.name("redis-url"),
        settings.sources.name("data-dir")
    );
    let (tls, sockets_by_files) = (tls(settings)?, raise_file_limit());
    let has_domain = tls.as_ref().and_then(Tls::domain).is_some();
    let relay = tofu_relay_relay::Config {
        listen: if has_domain && !settings.sources.is_given("listen") { https_port() } else { settings.listen },
        admin_listen: settings.admin_listen,
        auth: settings.auth,
        tiers: settings.tiers.clone().unwrap_or_default(),
        limits: Limits {
            heartbeat_timeout: settings.heartbeat_timeout,
            max_sockets: settings.max_sockets.unwrap_or(sockets_by_files),
            max_buffered_bytes: settings.max_buffered_bytes,
        },
        trusted_proxies: settings.trusted_proxies.clone(),
        shards: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
        public_url: settings.public_url.clone(),
        history_retention: settings.history_retention,
        tls,
        ..Default::default()
    };
    let admin_token = settings.read_admin_token()?.as_deref().map(parse_admin_token).transpose()?;
    let mut config = Config { relay, admin_token, sign_in: None, webhook: webhook(settings)?.map(Into::into) };
    config.sign_in = sign_in::from_settings(settings, &config)?.map(Into::into);
    Ok(config)
}

fn webhook(settings: &Settings) -> Result<Option<Webhook>> {
    let secret = settings.secret("webhook-secret", &settings.webhook_secret, &settings.webhook_secret_file)?;
    let Some(url) = &settings.webhook_url else {
        ensure!(secret.is_none(), "a webhook secret goes with --webhook-url: give that too");
        return Ok(None);
    };
    let url = url.parse().map_err(|rule| anyhow!("{} {rule}", settings.sources.name("webhook-url")))?;
    let secret =
        secret.map(|secret| secret.parse()).transpose().map_err(|rule| anyhow!("the webhook secret {rule}"))?;
    Ok(Some(Webhook::new(url, secret)?))
}

fn tls(settings: &Settings) -> Result<Option<Tls>> {
    let sources = &settings.sources;
    if sources.overrides("domain", "tls-cert")? {
        return Ok(Some(Tls::automatic(acme(settings)?)));
    }
    if let Some(stray) = ACME_SETTINGS.iter().find(|name| sources.is_given(name) && settings.domain.is_none()) {
        bail!("{} goes with --domain: give that too", sources.name(stray));
    }
    match (&settings.tls_cert, &settings.tls_key) {
        (Some(cert), Some(key)) => Ok(Some(Tls::load(cert, key)?)),
        (None, None) => Ok(None),
        _ => bail!("--tls-cert and --tls-key go together: give both or neither"),
    }
}

pub fn acme(settings: &Settings) -> Result<Acme> {
    let domain = settings.domain.clone().context("--domain is needed")?;
    Ok(Acme::new(domain, settings.acme_email.clone(), authority(settings)?, &data_folder::find(settings)?))
}

pub fn authority(settings: &Settings) -> Result<Authority> {
    Authority::new(settings.acme_directory.clone(), settings.acme_ca_file.as_deref())
        .with_context(|| settings.sources.name("acme-ca-file"))
}

/// On every address. `[::]` takes IPv4 too, but a kernel may lack IPv6.
pub fn https_port() -> SocketAddr {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    SocketAddr::new(if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }, 443)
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
    let wants_redis = settings.sources.is_given("domain") || settings.sources.overrides("redis-url", "data-dir")?;
    let Some(url) = settings.redis_url.as_deref().filter(|_| wants_redis) else { return Ok(None) };
    let password = settings.redis_password_file.as_deref().map(read_secret).transpose();
    let password = password.with_context(|| settings.sources.name("redis-password-file"))?;
    Ok(Some(password.map_or_else(|| url.to_owned(), |password| with_password(url, &password))))
}

/// With a domain, a data folder may stand beside a Redis URL. It must not be where the accounts are.
pub async fn ensure_no_store_is_left_behind(settings: &Settings, store: &Store) -> Result<()> {
    let Some(folder) = settings.data_dir.as_ref().filter(|_| !store.engine().is_embedded()) else { return Ok(()) };
    ensure!(
        !Engine::is_stored_in(folder)? || !store.run(&index::accounts(None, 1)).await?.is_empty(),
        "{} has a store, and Redis has no account: move the data with `tofu-relay export` and `import`, or remove {} \
         or store.redb",
        folder.display(),
        settings.sources.name("redis-url")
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
