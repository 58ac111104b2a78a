//! Every setting, with its type. Each is a flag, a `TOFU_RELAY_` variable and a key in the configuration file.

// The fields' comments are the text of `--help`.
#![allow(rustdoc::bare_urls)]

mod file;
mod sources;
mod values;
pub mod variables;

pub use file::read_secret;
pub use sources::{Flags, SYSTEM_FILE, flags};
pub use values::parse_admin_token;

use anyhow::{Context, Result};
use clap::{Arg, Command, CommandFactory};
use sources::Sources;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;
use tofu_relay_relay::telemetry::LogFormat;
use tofu_relay_relay::{AuthMode, PublicUrl, Tiers};
use tofu_relay_tls::server::acme::{Directory, Domain, Email};
use values::Networks;

/// The value names `FILE` and `DIR` make a setting a path, and `LIST` lets it have several entries.
#[derive(clap::Parser)]
#[command(no_binary_name = true)]
pub struct Settings {
    /// A TOML file of these settings. A flag overrides a variable, which overrides the file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where Macs and phones connect. With --domain, the default is port 443 of every IPv4 and IPv6 address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8787", value_parser = values::address)]
    pub listen: SocketAddr,
    /// Get and renew a certificate for this name by ACME, which agrees to the authority's terms. Port 443 of the name
    /// must lead to this relay
    #[arg(long, value_name = "NAME")]
    pub domain: Option<Domain>,
    /// The certificate authority, Let's Encrypt by default
    #[arg(long, value_name = "URL", default_value = "https://acme-v02.api.letsencrypt.org/directory")]
    pub acme_directory: Directory,
    /// PEM certificates to trust for --acme-directory, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub acme_ca_file: Option<PathBuf>,
    /// A contact address for the certificate authority
    #[arg(long, value_name = "ADDRESS")]
    pub acme_email: Option<Email>,
    /// The relay's address behind a proxy or under a sub-path, such as https://example.com/relay. The steps for the Mac
    /// name it
    #[arg(long, value_name = "URL")]
    pub public_url: Option<PublicUrl>,
    /// Where /metrics, the admin API and the console (/admin/) are served. Keep it private
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9787", value_parser = values::address)]
    pub admin_listen: SocketAddr,
    /// The secret that the admin commands and /admin require; 16 characters or more. If none is given, a relay on the
    /// embedded store makes one in its data folder, and a relay on Redis turns /admin off
    #[arg(long, value_name = "TOKEN")]
    pub admin_token: Option<String>,
    /// A file that holds the admin token, in place of --admin-token
    #[arg(long, value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// Use Redis or Valkey, not the embedded store: redis://, rediss://, redis+sentinel:// or redis+cluster://
    #[arg(long, value_name = "URL")]
    pub redis_url: Option<String>,
    /// A file that holds the Redis password, so that --redis-url need not contain it
    #[arg(long, value_name = "FILE")]
    pub redis_password_file: Option<PathBuf>,
    /// The folder of the embedded store and of automatic certificates. Beside --redis-url, it needs --domain. By
    /// default, tofu-relay in the user's data folder
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Who needs a key: mac-only, required (phones too) or open (nobody)
    #[arg(long, value_name = "MODE", default_value = "mac-only")]
    pub auth: AuthMode,
    /// Limits for accounts, as NAME:CREDITS:ROOMS:SESSIONS with commas between, such as free:1000:4:4. 0 credits means
    /// unlimited. A new account is on the tier named default, which has unlimited credits, 32 rooms and 32 sessions
    /// unless this list defines it
    #[arg(long, value_name = "LIST", value_parser = values::tiers)]
    pub tiers: Option<Tiers>,
    /// Let people sign in through this OpenID Connect provider, such as https://accounts.google.com. It needs a client
    /// id, its secret and --allow
    #[arg(long, value_name = "URL")]
    pub oidc_issuer: Option<String>,
    /// The relay's client id at that provider
    #[arg(long, value_name = "ID")]
    pub oidc_client_id: Option<String>,
    /// That client's secret
    #[arg(long, value_name = "SECRET")]
    pub oidc_client_secret: Option<String>,
    /// A file that holds the secret, in place of --oidc-client-secret
    #[arg(long, value_name = "FILE")]
    pub oidc_client_secret_file: Option<PathBuf>,
    /// What the sign-in page calls that provider. By default, Google or the issuer's host
    #[arg(long, value_name = "TEXT", value_parser = values::name)]
    pub oidc_name: Option<String>,
    /// Let people sign in with GitHub, through the OAuth app that has this client id. It needs the app's secret and
    /// --allow
    #[arg(long, value_name = "ID")]
    pub github_client_id: Option<String>,
    /// That app's client secret
    #[arg(long, value_name = "SECRET")]
    pub github_client_secret: Option<String>,
    /// A file that holds the secret, in place of --github-client-secret
    #[arg(long, value_name = "FILE")]
    pub github_client_secret_file: Option<PathBuf>,
    /// The address of GitHub, for GitHub Enterprise
    #[arg(long, value_name = "URL", default_value = "https://github.com")]
    pub github_url: String,
    /// Who may sign in through a provider, and stay signed in, with commas between: ana@example.com, @example.com,
    /// github:USER, github-org:ORGANISATION, or everyone. Only a verified email address counts
    #[arg(long, value_name = "LIST")]
    pub allow: Option<String>,
    /// The tier of an account that a first sign-in makes
    #[arg(long, value_name = "TIER", default_value = "default")]
    pub sign_in_tier: String,
    /// Whom to ask, for the page that turns someone away, such as it@example.com
    #[arg(long, value_name = "TEXT", value_parser = values::name)]
    pub sign_in_contact: Option<String>,
    /// PEM certificates to trust for the providers, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub sign_in_ca_file: Option<PathBuf>,
    /// How long the history of rooms and accounts keeps an event, or none to record no history
    #[arg(long, value_name = "TIME", default_value = "90d", value_parser = values::retention)]
    pub history_retention: Duration,
    /// Post new phones, signs of an impostor and admins' actions to this address, such as a Slack or ntfy webhook
    #[arg(long, value_name = "URL")]
    pub webhook_url: Option<String>,
    /// Sign those requests with this secret, as the Standard Webhooks specification says
    #[arg(long, value_name = "SECRET")]
    pub webhook_secret: Option<String>,
    /// A file that holds the secret, in place of --webhook-secret
    #[arg(long, value_name = "FILE")]
    pub webhook_secret_file: Option<PathBuf>,
    /// A socket that is silent for this long is closed
    #[arg(long, value_name = "TIME", default_value = "90s", value_parser = values::nonzero_time)]
    pub heartbeat_timeout: Duration,
    /// After SIGTERM, sockets are closed spread over this time
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::time)]
    pub drain_timeout: Duration,
    /// Addresses or networks, with commas between, whose X-Forwarded-For is believed, or none. By default, loopback is
    /// believed unless the relay has TLS itself
    #[arg(long, value_name = "LIST", value_parser = values::networks)]
    pub trusted_proxies: Option<Networks>,
    /// Beyond this many sockets, the account with the most gives way, or an upgrade gets 503. By default, what the
    /// limit on open files allows, up to 250000
    #[arg(long, value_name = "COUNT", value_parser = values::count)]
    pub max_sockets: Option<usize>,
    /// How much data all sockets together may have buffered. Beyond it, the account that holds the most loses sockets
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = values::buffer_budget)]
    pub max_buffered_bytes: usize,
    /// A PEM certificate chain for the public listener. It is reloaded when it changes
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// text or json
    #[arg(long, value_name = "FORMAT", default_value = "text", value_parser = values::log_format)]
    pub log_format: LogFormat,
    /// How much to log: off, error, warn, info, debug or trace. A list such as warn,audit=info gives a part of the
    /// relay its own level
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: String,
    #[arg(skip)]
    pub sources: Sources,
}

impl Settings {
    /// A token that is given is also checked.
    pub fn read_admin_token(&self) -> Result<Option<String>> {
        let token = self.secret("admin-token", &self.admin_token, &self.admin_token_file)?;
        let given = if token == self.admin_token { "admin-token" } else { "admin-token-file" };
        token.as_deref().map(parse_admin_token).transpose().with_context(|| self.sources.name(given))?;
        Ok(token)
    }

    /// A secret that is given as it is, as the setting `name`, or in a file, as `name-file`.
    pub fn secret(&self, name: &str, plain: &Option<String>, file: &Option<PathBuf>) -> Result<Option<String>> {
        let file_setting = format!("{name}-file");
        if self.sources.overrides(name, &file_setting)? {
            return Ok(plain.clone());
        }
        file.as_deref().map(read_secret).transpose().with_context(|| self.sources.name(&file_setting))
    }
}

static DEFINITION: LazyLock<Command> = LazyLock::new(Settings::command);

/// Each setting's name and definition.
fn all() -> impl Iterator<Item = (&'static str, &'static Arg)> {
    DEFINITION.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)))
}

fn variable(name: &str) -> String {
    format!("TOFU_RELAY_{}", name.to_uppercase().replace('-', "_"))
}

fn value_name(arg: &Arg) -> &str {
    arg.get_value_names().and_then(<[_]>::first).map_or("", |name| name)
}
