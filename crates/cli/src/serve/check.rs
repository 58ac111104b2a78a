//! `tofu-relay serve --check`. It binds no port, asks no authority, and writes neither to the disk nor to Redis.

use super::config::{ensure_no_store_is_left_behind, redis_url};
use super::{sign_in, warnings};
use crate::data_folder;
use crate::output::{self, fields, printable};
use crate::settings::{SYSTEM_FILE, Settings, parse_admin_token, read_secret};
use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, access};
use std::path::Path;
use tofu_relay_control::Config;
use tofu_relay_relay::AuthMode;
use tofu_relay_relay::telemetry::flush_log;
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{Store, StoreError};
use tofu_relay_tls::server::Tls;

pub async fn run(settings: &Settings, config: &Config) -> Result<()> {
    let (url, domain) = (redis_url(settings)?, config.relay.tls.as_ref().and_then(Tls::domain));
    warnings::log(warnings::of_settings(config, url.is_none()));
    let is_unread = settings.config.is_none() && Path::new(SYSTEM_FILE).exists();
    warnings::log(is_unread.then(|| format!("this is no check of the service: for that, add --config {SYSTEM_FILE}")));
    let (public, admin) = (config.relay.listen, config.relay.admin_listen);
    let may_overlap = public.ip() == admin.ip() || public.ip().is_unspecified() || admin.ip().is_unspecified();
    ensure!(
        !may_overlap || public.port() != admin.port() || public.port() == 0,
        "--listen and --admin-listen have the same port: change one"
    );
    if url.is_none() || domain.is_some() {
        check_writable(&data_folder::find(settings)?)?;
    }
    let certificate = config.relay.tls.as_ref().map_or(Ok("none".to_owned()), certificate)?;
    let store = match url {
        Some(url) => {
            ensure_no_store_is_left_behind(settings, &read(Engine::redis(&url).await?, config).await?).await?;
            "Redis".to_owned()
        }
        None => embedded(&data_folder::find(settings)?, config).await?,
    };
    let auth = match config.relay.auth {
        AuthMode::Required => "required",
        AuthMode::MacOnly => "mac-only",
        AuthMode::Open => "open",
    };
    let (file, authority) = (settings.config.as_ref(), settings.acme_directory.as_str());
    let mut summary = vec![
        ("Configuration file", file.map_or("none".to_owned(), |path| printable(&path.to_string_lossy()))),
        ("Listener", config.relay.listen.to_string()),
        ("Admin listener", config.relay.admin_listen.to_string()),
        ("Public URL", config.relay.public_url.as_ref().map_or("none".to_owned(), ToString::to_string)),
        ("Auth", auth.to_owned()),
        ("Domain", domain.map_or("none".to_owned(), |name| format!("{name}, from {authority}"))),
        ("Certificate", certificate),
        ("Store", printable(&store)),
    ];
    summary.extend(sign_in::redirects(config).map(|provider| ("Sign-in", provider)));
    flush_log();
    output::print(fields(&summary) + "\nThe check passed, and changed nothing.\n")
}

fn certificate(tls: &Tls) -> Result<String> {
    // The relay replaces an automatic certificate that is missing or has expired.
    let will_serve = if tls.is_valid() { tls.apple_refusal().is_none() } else { tls.domain().is_some() };
    ensure!(will_serve, tls.concern().unwrap_or_default());
    if tls.domain().is_none() {
        warnings::log(tls.concern());
    }
    Ok(match tls.validity().and_then(|(_, until)| jiff::Timestamp::try_from(until).ok()) {
        _ if !tls.is_valid() => "none that is valid; the relay will order one".to_owned(),
        Some(until) => format!("valid until {until}"),
        None => "loaded".to_owned(),
    })
}

async fn embedded(folder: &Path, config: &Config) -> Result<String> {
    let token = data_folder::admin_token_path(folder);
    if config.admin_token.is_none() && token.exists() {
        parse_admin_token(&read_secret(&token)?).with_context(|| token.display().to_string())?;
    }
    let state = match Engine::embedded_copy(folder) {
        Err(StoreError::Locked(_)) => "not read, because a running relay has it",
        engine => {
            read(engine?, config).await?;
            if Engine::is_stored_in(folder)? { "sound" } else { "not made yet" }
        }
    };
    Ok(format!("{} ({state})", folder.display()))
}

async fn read(engine: Engine, config: &Config) -> Result<Store> {
    let store = Store::open_unchanged(engine).await?;
    store.engine().check_settings(false).await?;
    warnings::log(store.engine().warnings().await);
    let missing = warnings::of_tiers(&store, &config.relay.tiers).await?;
    ensure!(missing.is_empty(), missing.join("; "));
    Ok(store)
}

/// Whether this user could make the folder, or write to it and to its store.
fn check_writable(folder: &Path) -> Result<()> {
    let store = std::path::absolute(folder)?.join("store.redb");
    let nearest = store.ancestors().find(|path| path.exists()).unwrap_or(Path::new("/"));
    ensure!(nearest == store || nearest.is_dir(), "{} is not a folder: check --data-dir", nearest.display());
    access(nearest, Access::WRITE_OK)
        .with_context(|| format!("cannot write to the data folder {folder:?}; run the check as the relay's user"))
}
