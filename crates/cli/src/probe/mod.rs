//! `tofu-relay probe`: pairs a real Mac and phone through a deployment, and says what is wrong if that fails.

mod cause;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::{Value, json};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tofu_relay_client::{Connection, Endpoint, Error, Mac, Phone};
use tofu_relay_control::webhook::PROBE_ROOM_PREFIX;
use tofu_relay_protocol::Close;
use tofu_relay_store::ApiKey;
use tofu_relay_tls::server::apple_refusal;
use tokio::time::timeout;
use tokio::try_join;

/// Output that encrypts to the real client's largest payload, 58 KB.
const LARGEST_OUTPUT_BYTES: usize = 43_400;
/// The real client's largest batch. At 58 KB each, it is over a phone's limit unless the relay splits it.
const BATCH_PAYLOADS: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The relay's URL as a Mac would be given it, such as wss://relay.example.com
    url: String,
    /// An API key. The probe uses one room of the account's room quota while it runs, and about a dozen credits
    #[arg(long, env = "TOFU_RELAY_KEY", hide_env_values = true)]
    key: Option<String>,
    /// Trust the certificates in this PEM file instead of the system's: authorities, or the relay's own certificate
    #[arg(long, env = "TOFU_RELAY_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long each step may take
    #[arg(long, env = "TOFU_RELAY_STEP_TIMEOUT", default_value = "10s", value_parser = humantime::parse_duration)]
    step_timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Register,
    Pair,
    Rotate,
    Heartbeat,
    Echo,
    Batch,
    CleanUp,
}

impl Step {
    fn name(self) -> &'static str {
        match self {
            Self::Register => "register a Mac",
            Self::Pair => "pair a phone",
            Self::Rotate => "rotate the secret",
            Self::Heartbeat => "heartbeats",
            Self::Echo => "encrypted echo",
            Self::Batch => "a 1.2 MB batch",
            Self::CleanUp => "erase the room",
        }
    }
}

struct Failure {
    step: Step,
    error: Error,
}

struct Probe {
    relay: Endpoint,
    step_timeout: Duration,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(args: Args) -> Result<()> {
    let mut relay = Endpoint::new(&args.url)?;
    if let Some(path) = &args.ca_file {
        relay = relay.with_ca_file(path)?;
    }
    let pasted = args.key.as_deref().and_then(ApiKey::pasted);
    pair_through(relay, pasted.as_ref().map(ApiKey::reveal).or(args.key.as_deref()), args.step_timeout).await
}

/// Prints each step. An error names the likely cause.
pub async fn pair_through(mut relay: Endpoint, key: Option<&str>, step_timeout: Duration) -> Result<()> {
    if let Some(key) = key {
        relay = relay.with_key(key)?;
    }
    let mut mac = Mac::for_room(format!("{PROBE_ROOM_PREFIX}{:016x}", rand::random::<u64>()).parse()?);
    let probe = Probe { relay: relay.with_time_limit(step_timeout), step_timeout };

    let mut outcome = probe.use_a_room(&mut mac).await;
    // A guest has no HTTP API, so its room is left to expire.
    if key.is_some() && outcome.as_ref().err().is_none_or(Failure::may_have_made_a_room) {
        let registered = outcome.as_ref().err().is_none_or(|failure| failure.step != Step::Register);
        outcome = outcome.and(probe.step(Step::CleanUp, probe.erase(&mac, registered)).await);
    }
    outcome.map_err(|failure| anyhow!("likely cause: {}", cause::likely(&failure, key.is_some())))?;
    // The probe's own clients take certificates that the real ones do not.
    if let Some(refusal) = apple_refusal(&probe.relay.certificates().await.context("cannot read the certificate")?) {
        bail!(refusal);
    }
    println!("The relay works.");
    Ok(())
}

impl Failure {
    fn may_have_made_a_room(&self) -> bool {
        let was_cut_off = matches!(self.error, Error::Closed { .. } | Error::Lost(_) | Error::Timeout { .. });
        let was_taken_for_a_guest = self.error.close_code() == Some(Close::GuestMayNotRegister.code());
        self.step != Step::Register || (was_cut_off && !was_taken_for_a_guest)
    }
}

impl Probe {
    async fn use_a_room(&self, mac: &mut Mac) -> Result<(), Failure> {
        let mut phone = Phone::invited(mac.offer_pairing());
        let mut at_mac = self.step(Step::Register, mac.register(&self.relay)).await?;
        let pairing = async {
            let mut at_phone = phone.join(&self.relay).await?;
            try_join!(mac.handshake(&mut at_mac), phone.handshake(&mut at_phone))?;
            Ok(at_phone)
        };
        let mut at_phone = self.step(Step::Pair, pairing).await?;
        let rotation = async { try_join!(mac.rotate_secret(&mut at_mac), phone.accept_rotation(&mut at_phone)) };
        self.step(Step::Rotate, rotation).await?;
        self.step(Step::Heartbeat, async { try_join!(at_mac.heartbeat(), at_phone.heartbeat()) }).await?;
        self.step(Step::Echo, echo(&mut at_mac, &mut at_phone)).await?;
        self.step(Step::Batch, largest_batch(&mut at_mac, &mut at_phone)).await
    }

    async fn erase(&self, mac: &Mac, registered: bool) -> Result<(), Error> {
        match self.relay.forget_room(mac.room_id()).await {
            Err(error) if error.status() == Some(404) && !registered => Ok(()),
            outcome => outcome,
        }
    }

    async fn step<T>(&self, step: Step, work: impl Future<Output = Result<T, Error>>) -> Result<T, Failure> {
        let (started, limit) = (Instant::now(), self.step_timeout);
        let outcome = timeout(limit, work).await.unwrap_or(Err(Error::Timeout { awaited: "answer", limit }));
        let (name, millis) = (step.name(), started.elapsed().as_secs_f64() * 1e3);
        match &outcome {
            Ok(_) => println!("ok    {name:18} {millis:8.1} ms"),
            Err(error) => println!("FAIL  {name:18} {millis:8.1} ms  {error}"),
        }
        outcome.map_err(|error| Failure { step, error })
    }
}

async fn echo(at_mac: &mut Connection, at_phone: &mut Connection) -> Result<(), Error> {
    let line = [json!({"type": "input", "data": "echo probe\n"})];
    at_phone.send(&line[0]).await?;
    expect(at_mac, &line).await?;
    at_mac.send(&line[0]).await?;
    expect(at_phone, &line).await
}

async fn largest_batch(at_mac: &mut Connection, at_phone: &mut Connection) -> Result<(), Error> {
    let output = |number| json!({"type": "output", "number": number, "data": "x".repeat(LARGEST_OUTPUT_BYTES)});
    let batch: Vec<_> = (0..BATCH_PAYLOADS).map(output).collect();
    try_join!(at_mac.send_batch(&batch), expect(at_phone, &batch)).map(drop)
}

async fn expect(connection: &mut Connection, messages: &[Value]) -> Result<(), Error> {
    for sent in messages {
        if connection.receive().await? != *sent {
            return Err(Error::Protocol("a payload was lost, repeated or reordered".into()));
        }
    }
    Ok(())
}
