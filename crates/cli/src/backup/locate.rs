//! Finds the store or the relay that an export or an import means.

use super::place::Place;
use crate::admin::client::Relay;
use crate::output::remark;
use crate::settings::{SYSTEM_FILE, Settings};
use crate::setup::{DATA_FOLDER, service_user};
use crate::{data_folder, serve};
use anyhow::{Context, Result, bail, ensure};
use rustix::process::geteuid;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{Store, StoreError};
use tokio::runtime::{Builder, Runtime};

/// A relay that is starting or stopping has its store locked, and does not answer.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const LOCK_POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Export,
    Import,
    DryRun,
}

/// The store that the settings name; else a running relay; else the store that a relay will open when it starts.
/// For the service, it also gives the command that starts it.
pub fn open(settings: &Settings, purpose: Purpose) -> Result<(Place, Option<&'static str>)> {
    let is_service = settings.config.is_some() && !settings.sources.is_given("config");
    if !is_service && let Some(place) = named(settings, purpose)? {
        return Ok((place, None));
    }
    let relay = Relay::new(settings)?;
    if relay.is_running() {
        return Ok((Place::Relay(relay), None));
    }
    let (is_root, service_user, usual) = (geteuid().is_root(), service_user(), data_folder::find(settings));
    if is_service {
        let place = named(settings, purpose)?
            .with_context(|| format!("the service is stopped, and {SYSTEM_FILE} names no store: give --data-dir"))?;
        return Ok((place, Some("sudo systemctl start tofu-relay")));
    } else if let Some((user, _)) = service_user.filter(|_| settings.sources.is_empty()) {
        ensure!(
            is_root || geteuid().as_raw() == user,
            "no relay is running: use sudo for the service's store, or name another with --data-dir"
        );
        return Ok((in_folder(settings, DATA_FOLDER.as_ref(), purpose)?, Some("sudo tofu-relay setup NAME")));
    }
    // Root's own folder is seldom the one that a relay will use.
    match usual {
        Ok(usual)
            if purpose != Purpose::Export
                && !settings.sources.is_given("admin-listen")
                && (!is_root || Engine::is_stored_in(&usual)?) =>
        {
            Ok((in_folder(settings, &usual, purpose)?, None))
        }
        usual => bail!(
            "no relay is running at {}: say where it is with --admin-listen, or name a store with --redis-url or \
             --data-dir (the service that `tofu-relay setup` installs has {DATA_FOLDER}{})",
            relay.address,
            usual
                .map(|usual| format!(", and a relay that this user starts has {}", usual.display()))
                .unwrap_or_default()
        ),
    }
}

fn named(settings: &Settings, purpose: Purpose) -> Result<Option<Place>> {
    // A backup needs no certificate, so here the flag always names a store.
    let names_folder = settings.sources.is_flag("data-dir") && !settings.sources.is_flag("redis-url");
    if !names_folder && let Some(url) = serve::config::redis_url(settings)? {
        let runtime = runtime()?;
        let engine = runtime.block_on(Engine::redis(&url))?;
        return on(engine, runtime, "Redis".to_owned(), purpose).map(Some);
    }
    let Some(folder) = &settings.data_dir else { return Ok(None) };
    ensure!(
        settings.redis_url.is_none() || Engine::is_stored_in(folder)?,
        "{} has no store, and a relay with these settings would not use one: leave out --data-dir, or remove {}",
        folder.display(),
        settings.sources.name("redis-url")
    );
    in_folder(settings, folder, purpose).map(Some)
}

/// Or the relay that has that folder locked.
fn in_folder(settings: &Settings, folder: &Path, purpose: Purpose) -> Result<Place> {
    if purpose == Purpose::Export {
        ensure!(Engine::is_stored_in(folder)?, "there is no store in {}: check --data-dir", folder.display());
    } else if purpose == Purpose::Import {
        let is_services = folder == DATA_FOLDER || settings.config.as_deref() == Some(SYSTEM_FILE.as_ref());
        data_folder::make(folder, is_services.then(service_user).flatten())
            .with_context(|| format!("cannot make the data folder {}", folder.display()))?;
    }
    let started = Instant::now();
    let (engine, damaged) = loop {
        let opened = match purpose {
            Purpose::Export => Engine::embedded(folder).map(|engine| (engine, None)),
            Purpose::Import | Purpose::DryRun => Engine::embedded_for_import(folder, purpose == Purpose::DryRun),
        };
        if !matches!(opened, Err(StoreError::Locked(_))) {
            break opened?;
        }
        let relay = Relay::new(settings)?;
        if relay.is_running() || started.elapsed() >= LOCK_TIMEOUT {
            return Ok(Place::Relay(relay));
        }
        sleep(LOCK_POLL);
    };
    damaged.inspect(|path| remark(format!("note: the store's file was damaged, and is now {}", path.display())));
    on(engine, runtime()?, format!("the store in {}", folder.display()), purpose)
}

fn on(engine: Engine, runtime: Runtime, name: String, purpose: Purpose) -> Result<Place> {
    let store = match purpose {
        Purpose::Import => runtime.block_on(Store::open(engine))?,
        Purpose::Export | Purpose::DryRun => runtime.block_on(Store::open_unchanged(engine))?,
    };
    Ok(Place::Store { store, runtime, name })
}

/// It has a thread of its own, so that connections are looked after while a file is read or written.
fn runtime() -> Result<Runtime> {
    Ok(Builder::new_multi_thread().worker_threads(1).enable_all().build()?)
}
