//! `tofu-relay setup`: from a name to a systemd service with a certificate and a first key.

mod finish;
mod plan;
mod service;
mod step;

pub use step::DATA_FOLDER;

use crate::admin::client::Relay;
use crate::data_folder::Owner;
use crate::output::{Confirmation, print, printable, remark};
use crate::serve::config::{self, ACME_SETTINGS};
use crate::settings::{self, Flags, SYSTEM_FILE, Settings};
use anyhow::{Context, Result, anyhow, ensure};
use plan::{Machine, Wanted};
use service::Service;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use tofu_relay_control::admin_api::Nodes;
use tofu_relay_tls::server::acme::Domain;

#[derive(clap::Args)]
#[command(args = settings::flags(|name| ACME_SETTINGS.contains(&name)))]
pub struct Options {
    /// The DNS name that points to this server, such as relay.example.com
    name: Domain,
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

pub fn run(Options { name, dry_run, confirmation }: Options, flags: Flags) -> Result<()> {
    let given = flags.load()?;
    let wanted = Wanted {
        domain: name,
        directory: given.sources.is_given("acme-directory").then(|| given.acme_directory.clone()),
        email: given.acme_email.clone(),
        ca_file: given.acme_ca_file.clone(),
    };
    // A dry run names each obstacle, and goes on.
    let pass = |outcome: Result<()>| match outcome {
        Err(obstacle) if dry_run => {
            remark(format!("warning: a real run would stop here: {obstacle:#}"));
            Ok(())
        }
        outcome => outcome,
    };
    pass(ensure_root_and_systemd())?;
    let machine = inspect()?;
    let steps = plan::plan(&wanted, &machine)?;
    match &machine.config {
        Some(config) => drop(config::gateway_config(config)?),
        None if machine.service.get("ActiveState") == "active" => {}
        None => pass(ensure_free_ports(given.admin_listen))?,
    }

    if steps.is_empty() {
        print("The service is set up and ready, so there is nothing to install.\n")?;
    } else {
        print(steps.iter().fold("Setup will:\n".to_owned(), |text, step| format!("{text}  - {step}\n")))?;
    }
    print("If the relay has no account yet, setup makes one and prints its key.\n")?;
    if !steps.is_empty() {
        // A running service has agreed already, and must not wait for an authority that is down.
        let terms = terms(machine.config.as_ref().unwrap_or(&given));
        pass(if machine.config.is_some() { terms.or(Ok(())) } else { terms })?;
    }
    if dry_run {
        return print("\nThis was a dry run, so nothing has changed.\n");
    } else if !steps.is_empty() {
        confirmation.ask("Setup is about to make these changes.")?;
    }
    steps.iter().try_for_each(|step| step.apply()).context("setup broke off; it is safe to run again")?;
    print("\n")?;
    finish::run(&Flags::for_file(SYSTEM_FILE.as_ref()).load()?)
}

/// The service's user, if its unit is installed. The image has a user of that name too, but no service.
pub fn service_user() -> Option<Owner> {
    let units = [step::UNIT_FILE, "/usr/lib/systemd/system/tofu-relay.service"];
    units.iter().any(|unit| Path::new(unit).exists()).then(service::user).flatten()
}

fn ensure_root_and_systemd() -> Result<()> {
    ensure!(
        service::has_systemd(),
        "systemd is not running here. Have your own service manager run `tofu-relay serve --domain NAME`"
    );
    ensure!(rustix::process::geteuid().is_root(), "setup installs a service, so run it with sudo");
    Ok(())
}

fn ensure_free_ports(admin: SocketAddr) -> Result<()> {
    for (address, advice) in [
        (
            config::https_port(),
            "Stop that program or, if it is a web server, run the relay behind it with --public-url",
        ),
        (admin, "If that is a relay that you started by hand, stop it"),
    ] {
        let is_taken = TcpListener::bind(address).is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        ensure!(!is_taken, "another program listens on port {}. {advice}", address.port());
    }
    Ok(())
}

fn inspect() -> Result<Machine> {
    let file = Path::new(SYSTEM_FILE);
    let config = file.exists().then(|| Flags::for_file(file).load()).transpose()?;
    let service = Service::inspect()?;
    let is_active = service.get("ActiveState") == "active";
    Ok(Machine {
        config_file: file.into(),
        is_current: is_active && config.as_ref().is_some_and(|config| is_current(config, file).unwrap_or(false)),
        config,
        service,
        has_user: service::user().is_some(),
        program: std::env::current_exe().context("cannot find this program")?,
    })
}

fn is_current(config: &Settings, file: &Path) -> Result<bool> {
    let (relay, edited) = (Relay::new(config)?, file.metadata()?.mtime());
    relay.check_readiness()?;
    let started = |at: &str| at.parse::<jiff::Timestamp>().map_or(0, |at| at.as_second());
    Ok(relay.get::<Nodes>("/admin/nodes")?.nodes.iter().all(|node| started(&node.started_at) >= edited))
}

#[tokio::main(flavor = "current_thread")]
async fn terms(settings: &Settings) -> Result<()> {
    let directory = &settings.acme_directory;
    let name = if settings.sources.is_given("acme-directory") { directory.host() } else { "Let's Encrypt" };
    let terms = config::authority(settings)?.terms().await;
    let terms = terms.map_err(|cause| anyhow!("cannot read the terms of {}: {cause}", directory.as_str()))?;
    print(match terms {
        Some(terms) => {
            format!("\nThe certificate comes from {name}. By going on, you agree to its terms: {}\n", printable(&terms))
        }
        None => format!("\nThe certificate comes from {name}, which names no terms.\n"),
    })
}
