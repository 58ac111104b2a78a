//! What `setup` does once the service runs: waits for the certificate, probes the relay, and prints the first key.

use super::service;
use crate::admin::client::{NotRunning, Relay};
use crate::output::{print, printable, remark};
use crate::probe;
use crate::serve::{FIRST_ACCOUNT, config};
use crate::settings::Settings;
use anyhow::{Context, Result, bail, ensure};
use reqwest::Method;
use serde_json::json;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};
use tofu_relay_client::{Endpoint, Error};
use tofu_relay_control::admin_api::{Accounts, NewKey};
use tofu_relay_control::mac_steps;
use tofu_relay_tls::server::acme::Acme;

/// It covers the relay's first three tries.
const CERTIFICATE_TIMEOUT: Duration = Duration::from_secs(150);
const START_TIMEOUT: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const REMINDER_INTERVAL: Duration = Duration::from_secs(20);
const STEP_TIMEOUT: Duration = Duration::from_secs(10);

/// `settings` are the service's.
pub fn run(settings: &Settings) -> Result<()> {
    let acme = config::acme(settings)?;
    wait_until_ready(&Relay::new(settings)?)?;
    print(format!("The relay has a certificate for {}.\n\n", acme.domain()))?;

    // Anew, because the service has made its admin token by now.
    let relay = Relay::new(settings)?;
    let is_new = relay.get::<Accounts>("/admin/accounts?limit=1")?.accounts.is_empty();
    let create = || relay.send::<NewKey>(Method::POST, "/admin/accounts", &json!({ "name": FIRST_ACCOUNT }));
    let key = is_new.then(create).transpose()?.map(|new| new.api_key);
    // Whatever the probe finds, the key is printed.
    let probed = probe(&acme, key.as_deref());

    let url = settings.public_url.clone().or(acme.domain().parse().ok());
    let another = format!("`sudo tofu-relay key issue {FIRST_ACCOUNT}` makes another");
    let about_key = match key {
        Some(key) => format!("Your key is shown only this once. If you lose it, {another}.\n\n    {key}"),
        None => format!("The relay has an account already, so there is no new key. {another}."),
    };
    let (steps, name) = (mac_steps::text(url.as_ref()), acme.domain());
    print(format!("\n{about_key}\n\n{steps}\nThese steps are also at https://{name}\n"))?;
    probed.context("the relay runs, but its probe failed")
}

fn wait_until_ready(relay: &Relay) -> Result<()> {
    let started = Instant::now();
    let (mut shown, mut shown_at, mut heard_at) = (String::new(), started, started);
    while let Err(error) = relay.check_readiness() {
        let state = format!("{error:#}");
        let wait = time_to_next_try(&state);
        if !error.is::<NotRunning>() {
            heard_at = Instant::now();
            let seconds = started.elapsed().as_secs();
            if state != shown || shown_at.elapsed() >= REMINDER_INTERVAL {
                print(format!("[{seconds:3} s] {}.\n", if state == shown { "Still waiting" } else { &state }))?;
                (shown, shown_at) = (state, Instant::now());
            }
        } else if heard_at.elapsed() >= START_TIMEOUT {
            service::last_log_lines().lines().map(printable).for_each(remark);
            bail!("the service does not stay up. Its log is above; mend the cause, and run setup again");
        }
        ensure!(
            started.elapsed() + wait < CERTIFICATE_TIMEOUT,
            "the relay is not ready, for the reason above. It keeps trying by itself. Mend the cause, and run setup \
             again to get your key. That also tries at once, unless the try must wait for the authority's limit"
        );
        sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// A relay that pauses between two orders ends its state with the time of the next.
fn time_to_next_try(state: &str) -> Duration {
    let next = state.rsplit(' ').next().and_then(|word| humantime::parse_rfc3339(word).ok());
    next.and_then(|next| next.duration_since(SystemTime::now()).ok()).unwrap_or_default()
}

/// With a key it pairs a Mac and a phone. Without one it only connects, so that a second run stores nothing.
#[tokio::main(flavor = "current_thread")]
async fn probe(acme: &Acme, key: Option<&str>) -> Result<()> {
    let url = format!("wss://{}", acme.domain());
    print(format!("Probing {url}\n"))?;
    let mut endpoint = Endpoint::new(&url)?;
    let mut reply = endpoint.get("/readyz").await;
    if let Err(untrusted @ Error::Certificate(_)) = reply {
        endpoint = endpoint.with_ca_file(&acme.certificate_file())?;
        reply = Ok(endpoint.get("/readyz").await?);
        remark(format!(
            "warning: this machine does not trust the relay ({untrusted}). The Mac and the phone will not either, \
             unless they are given the authority's root certificate"
        ));
    }
    let advice = format!(
        "some networks do not let a server reach its own public address, so first see whether https://{} opens on \
         the Mac",
        acme.domain()
    );
    let status = reply.context(advice)?.status;
    ensure!(status == 200, "/readyz answered {status}");
    match key {
        Some(key) => probe::pair_through(endpoint, Some(key), STEP_TIMEOUT).await,
        None => print("The relay answers.\n"),
    }
}
