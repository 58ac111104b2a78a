//! `tofu-relay serve`: from settings to a running gateway, and from a signal to its end.

mod check;
pub mod config;
mod sign_in;
mod warnings;
mod welcome;

pub use welcome::FIRST_ACCOUNT;

use crate::settings::{self, Flags, Settings, parse_admin_token, variables};
use crate::{allocator, data_folder};
use anyhow::{Context, Result, ensure};
use config::{ensure_no_store_is_left_behind, gateway_config, redis_url};
use std::io::Write;
use std::path::PathBuf;
use std::sync::mpsc::Sender;
use std::time::Duration;
use tofu_relay_control::Config;
use tofu_relay_relay::Listeners;
use tofu_relay_relay::telemetry::{Telemetry, flush_log, log_panics};
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{Store, index};
use tofu_relay_tls::server::Tls;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

/// Someone is waiting at the terminal after Ctrl-C.
const INTERRUPT_DRAIN: Duration = Duration::from_millis(500);

/// Starts the backups of the store in a data folder, which go on until the sender is dropped.
type StartBackups = fn(Store, PathBuf) -> Sender<()>;

#[derive(clap::Args)]
#[command(args = settings::flags(|_| true))]
pub struct Options {
    /// Only check the settings, the certificate and the store. It changes nothing, and exits with 0 or 1
    #[arg(long)]
    check: bool,
    /// Make no account in a new embedded store
    #[arg(long)]
    no_first_account: bool,
}

pub fn run(Options { check, no_first_account }: Options, flags: Flags, start_backups: StartBackups) -> Result<()> {
    let settings = flags.load()?;
    let telemetry = Telemetry::start(settings.log_format, &settings.log_level)
        .with_context(|| settings.sources.name("log-level"))?;
    log_panics();
    // First, because one of them may be why the start fails.
    warnings::log(variables::warnings());
    let empty_file = settings.config.as_ref().filter(|_| settings.sources.file_sets_nothing);
    warnings::log(empty_file.map(|path| format!("{} sets nothing", path.display())));
    let config = gateway_config(&settings)?;

    let mut runtime =
        if config.relay.shards.get() == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = runtime
        .enable_all()
        .on_thread_park(allocator::release_spare_memory)
        .build()
        .context("cannot start the runtime")?;
    let outcome = if check {
        runtime.block_on(check::run(&settings, &config))
    } else {
        runtime.block_on(serve(&settings, config, !no_first_account, start_backups))
    };
    // A name lookup that hangs, or a write to standard output, must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_millis(500));
    telemetry.shutdown();
    outcome
}

async fn serve(
    settings: &Settings,
    mut config: Config,
    may_make_account: bool,
    start_backups: StartBackups,
) -> Result<()> {
    // Before anything slow, because until then SIGHUP ends the process.
    let mut hangup = signal(SignalKind::hangup())?;
    let is_token_given = config.admin_token.is_some();
    let store = Store::open(open_engine(settings, &mut config).await?).await?;
    ensure_no_store_is_left_behind(settings, &store).await?;
    let is_embedded = store.engine().is_embedded();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    // The first account comes after the ports, so that a start which fails loses no key, and before the first request.
    let listeners = Listeners::bind(&mut config.relay)?;
    let welcome = if may_make_account && is_embedded && store.run(&index::accounts(None, 1)).await?.is_empty() {
        Some(welcome::first_account(&config.relay, &store, &data_folder::find(settings)?, is_token_given).await?)
    } else {
        None
    };
    let gateway = tofu_relay_control::start(config.clone(), listeners, store.clone()).await?;
    let (node, listen, admin_listen) = (gateway.id(), gateway.config().listen, gateway.config().admin_listen);
    let state =
        if config.relay.tls.as_ref().is_none_or(Tls::is_valid) { "ready" } else { "listening, without a certificate" };
    tracing::info!(%node, %listen, %admin_listen, store = if is_embedded { "embedded" } else { "redis" }, "{state}");
    sign_in::redirects(&config).for_each(|provider| tracing::info!("people can sign in through {provider}"));
    warnings::log(warnings::of_settings(&config, is_embedded));
    warnings::log(store.engine().warnings().await);
    let mut printing = JoinSet::new();
    if let Some(text) = welcome {
        // On another thread, because standard output may be full. The lines that were logged before it come first.
        printing.spawn_blocking(move || {
            flush_log();
            std::io::stdout().write_all(text.as_bytes()).context("cannot print the steps for the new account")
        });
    }
    let _backups = if is_embedded { Some(start_backups(store.clone(), data_folder::find(settings)?)) } else { None };
    // A store that fails meanwhile is reported by the gateway.
    let tiers = config.relay.tiers;
    let mut reading = JoinSet::new();
    if gateway.has_new_tiers() {
        reading.spawn(async move { warnings::log(warnings::of_tiers(&store, &tiers).await.unwrap_or_default()) });
    }

    let patience = loop {
        tokio::select! {
            Some(printed) = printing.join_next() => printed??,
            _ = hangup.recv() => {
                tracing::info!("SIGHUP reloads only the certificate, if there is one; other settings need a restart");
                config.relay.tls.iter().for_each(Tls::reload);
            }
            _ = terminate.recv() => break settings.drain_timeout,
            _ = interrupt.recv() => break settings.drain_timeout.min(INTERRUPT_DRAIN),
        }
    };
    drop(reading);
    tracing::info!(?patience, "draining");
    let drain = async {
        gateway.drain(patience).await;
        if let Some(webhook) = &config.webhook {
            webhook.finish().await;
        }
    };
    tokio::select! {
        () = drain => tracing::info!("stopped"),
        _ = interrupt.recv() => tracing::warn!("stopped before the drain was over"),
    }
    if welcome::shows_key() && !printing.is_empty() && !matches!(printing.try_join_next(), Some(Ok(Ok(())))) {
        tracing::warn!(
            "the new account's key is not printed yet: `tofu-relay key issue {FIRST_ACCOUNT}` makes another"
        );
    }
    let rooms = Vec::from_iter(gateway.unstored_rotations().await.iter().map(ToString::to_string));
    ensure!(
        rooms.is_empty(),
        "the store did not take the new secrets of these rooms, so their Macs may have to pair again: {}",
        rooms.join(", ")
    );
    Ok(())
}

async fn open_engine(settings: &Settings, config: &mut Config) -> Result<Engine> {
    if let Some(url) = redis_url(settings)? {
        return Ok(Engine::redis(&url).await?);
    }
    let folder = data_folder::find(settings)?;
    let engine = Engine::embedded(&folder)?;
    if config.admin_token.is_none() {
        config.admin_token = Some(parse_admin_token(&data_folder::read_or_make_admin_token(&folder)?)?);
    }
    Ok(engine)
}
