//! The `tofu-relay` command.

mod admin;
mod allocator;
mod backup;
mod data_folder;
mod demo;
mod output;
mod probe;
mod serve;
mod settings;
mod setup;

use admin::Family;
use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;
use settings::Flags;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(Parser)]
#[command(version, about, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Install the relay as a service with an automatic certificate, and print its first key
    Setup(setup::Options),
    /// Run the relay
    Serve(serve::Options),
    /// Start a relay, and watch it pin, pair, forward and refuse
    Demo(demo::Args),
    /// Pair a Mac and a phone through a deployment, and say what is wrong if that fails
    Probe(probe::Args),
    /// Make, inspect and change accounts
    Account(Family<admin::account::Command>),
    /// Issue, list, label and revoke an account's keys
    Key(Family<admin::key::Command>),
    /// Inspect rooms, close their sockets and erase their pins
    Room(Family<admin::room::Command>),
    /// Inspect the relay's nodes
    Node(Family<admin::node::Command>),
    /// Make a backup: write accounts, keys and pins to a file
    Export(backup::export::Options),
    /// Restore a backup, or merge an export into a store
    Import(backup::import::Options),
    /// Ask a running relay whether it is ready; exits with 0 or 1
    #[command(args = settings::flags(|name| ["config", "admin-listen"].contains(&name)))]
    Health,
    /// Print a script that makes a shell complete these commands
    Completions { shell: Shell },
    /// Write the manual pages to a folder, for a package
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

fn main() -> ExitCode {
    let (cli, flags) = match parse() {
        Ok(parsed) => parsed,
        Err(error) if error.use_stderr() => {
            eprintln!("{}", without_passwords(&usage_error(error)));
            return ExitCode::from(2);
        }
        Err(help) => help.exit(),
    };
    let _ = tofu_relay_tls::crypto_provider().install_default();
    let is_server = matches!(cli.command, Command::Serve(_));
    if !is_server {
        settings::variables::warnings().iter().for_each(|warning| output::remark(format!("warning: {warning}")));
    }
    let report = if is_server { output::remark_or_give_up } else { output::remark };
    let outcome = match cli.command {
        Command::Setup(options) => setup::run(options, flags),
        Command::Serve(options) => serve::run(options, flags, backup::daily::start),
        Command::Demo(args) => demo::run(args),
        Command::Probe(args) => probe::run(args),
        Command::Account(family) => family.run(flags),
        Command::Key(family) => family.run(flags),
        Command::Room(family) => family.run(flags),
        Command::Node(family) => family.run(flags),
        Command::Export(options) => backup::export::run(options, flags),
        Command::Import(options) => backup::import::run(options, flags),
        Command::Health => admin::health(flags),
        Command::Completions { shell } => print_completions(shell),
        Command::ManPages { folder } => clap_mangen::generate_to(Cli::command(), folder).map_err(Into::into),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            report(format!("error: {}", without_passwords(&format!("{error:#}"))));
            ExitCode::FAILURE
        }
    }
}

fn parse() -> Result<(Cli, Flags), clap::Error> {
    let mut command = Cli::command();
    let matches = command.try_get_matches_from_mut(std::env::args_os())?;
    let (name, given) = matches.subcommand().expect("clap requires a command");
    let flags = Flags::new(command.find_subcommand(name).expect("clap has just matched it"), given);
    Ok((Cli::from_arg_matches(&matches)?, flags))
}

fn print_completions(shell: Shell) -> anyhow::Result<()> {
    // Through memory, because the generator panics when a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tofu-relay", &mut script);
    output::print(script)
}

/// An error may quote a misplaced argument, and that may be a URL with a password.
fn without_passwords(text: &str) -> String {
    let hide = |line: &str| match (line.find("://"), line.rfind('@')) {
        (Some(scheme), Some(at)) if scheme < at => format!("{}://***{}", &line[..scheme], &line[at..]),
        _ => line.to_owned(),
    };
    text.split_inclusive('\n').map(hide).collect()
}

/// One line: the cause and any tip, without the usage. Where the error is the help itself, it stays whole.
fn usage_error(mut error: clap::Error) -> String {
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return error.to_string();
    }
    error.remove(ContextKind::Usage);
    let text = error.to_string();
    // The last paragraph only points to --help.
    let paragraphs = text.rsplit_once("\n\n").map_or(&*text, |(cause, _)| cause).split("\n\n");
    let sentences: Vec<_> = paragraphs.map(|it| it.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    format!("{} (see --help)", sentences.join("; "))
}
