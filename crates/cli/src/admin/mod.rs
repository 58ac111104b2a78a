//! The commands that administer a running relay: `account`, `key`, `room`, `node` and `health`.

pub mod account;
pub mod client;
mod describe;
mod history;
pub mod key;
mod lookup;
pub mod node;
mod paging;
pub mod room;

use crate::output;
use crate::settings::{self, Flags};
use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use client::Relay;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub const SETTINGS: [&str; 5] = ["config", "admin-listen", "admin-token", "admin-token-file", "data-dir"];

pub trait Action: Subcommand {
    fn run(self, relay: &Relay) -> Result<Outcome>;
}

/// The relay's reply, and the same for a person.
pub struct Outcome {
    /// As it came, so that `--json` has the fields of a later release too.
    json: Value,
    text: serde_json::Result<String>,
}

impl Outcome {
    fn new<Reply: DeserializeOwned>(json: Value, describe: impl FnOnce(&Reply) -> String) -> Self {
        Self { text: Reply::deserialize(&json).map(|reply| describe(&reply)), json }
    }
}

/// A family of commands, with the options that they share.
#[derive(Args)]
#[command(args = settings::flags(|name| SETTINGS.contains(&name)).map(|it| it.help_heading("Finding the relay")))]
pub struct Family<A: Action> {
    #[command(subcommand)]
    action: A,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
}

impl<A: Action> Family<A> {
    pub fn run(self, flags: Flags) -> Result<()> {
        let Outcome { json, text } = self.action.run(&Relay::new(&flags.or_service().load()?)?)?;
        output::print(if self.json {
            format!("{json:#}\n")
        } else {
            text.context("cannot read the relay's answer; --json prints it as it is")?
        })
    }
}

pub fn health(flags: Flags) -> Result<()> {
    Relay::without_token(&flags.or_service().load()?)?.check_readiness()?;
    output::print("ready\n")
}
