//! From settings to the providers that people sign in through. It asks no provider anything.

use crate::settings::Settings;
use anyhow::{Context, Result, bail, ensure};
use tofu_relay_control::Config;
use tofu_relay_control::sign_in::{Allow, Provider, ProviderClient, Registration, SignIn};

/// The names of a provider's address, client id, secret and secret file.
type ProviderSettings = [&'static str; 4];

const OIDC: ProviderSettings = ["oidc-issuer", "oidc-client-id", "oidc-client-secret", "oidc-client-secret-file"];
const GITHUB: ProviderSettings =
    ["github-url", "github-client-id", "github-client-secret", "github-client-secret-file"];
const SHARED: [&str; 4] = ["allow", "sign-in-tier", "sign-in-contact", "sign-in-ca-file"];

/// `config` has the relay's address and tiers.
pub fn from_settings(settings: &Settings, config: &Config) -> Result<Option<SignIn>> {
    let sources = &settings.sources;
    let secret =
        settings.secret("oidc-client-secret", &settings.oidc_client_secret, &settings.oidc_client_secret_file)?;
    let oidc = registration(settings, OIDC, settings.oidc_issuer.as_ref(), &settings.oidc_client_id, secret)?;
    let secret =
        settings.secret("github-client-secret", &settings.github_client_secret, &settings.github_client_secret_file)?;
    let github = registration(settings, GITHUB, Some(&settings.github_url), &settings.github_client_id, secret)?;
    let (name, has_github) = (settings.oidc_name.as_deref(), github.is_some());
    ensure!(oidc.is_some() || name.is_none(), sources.error("oidc-name", "goes with --oidc-issuer: give that too"));
    let oidc = oidc.map(|oidc| Provider::oidc(oidc, name));
    let providers = Vec::from_iter(github.map(Provider::github).into_iter().chain(oidc));
    if providers.is_empty() {
        let Some(stray) = SHARED.iter().find(|name| sources.is_given(name)) else { return Ok(None) };
        bail!(sources.error(stray, "goes with a provider: give --oidc-issuer or --github-client-id too"));
    }

    let allow = settings.allow.as_ref().context(
        "a provider needs --allow, which says who may enter: for example @example.com, github-org:NAME, or everyone",
    )?;
    let allow: Allow = allow.parse().map_err(|rule| sources.error("allow", rule))?;
    ensure!(
        has_github || !allow.needs_github(),
        sources.error("allow", "names GitHub users or organisations: give --github-client-id too")
    );
    let url = config
        .relay
        .named_url()
        .context("a provider needs the address to send people back to: give --public-url or --domain")?;
    ensure!(
        url.is_tls() || url.is_loopback(),
        "with a provider, {} must be https://; plain HTTP is allowed only to loopback",
        sources.name("public-url")
    );
    let (tier, contact) = (settings.sign_in_tier.clone(), settings.sign_in_contact.clone());
    ensure!(
        config.relay.tiers.find(&tier).is_some(),
        sources.error("sign-in-tier", "must be default, or one of --tiers")
    );
    Ok(Some(SignIn { url, providers, allow, tier, contact }))
}

/// `None` if none of the provider's settings is given.
fn registration(
    settings: &Settings,
    names: ProviderSettings,
    url: Option<&String>,
    client_id: &Option<String>,
    secret: Option<String>,
) -> Result<Option<Registration>> {
    let (sources, [url_name, id_name, secret_name, file_name]) = (&settings.sources, names);
    let Some(given) = names.iter().find(|name| sources.is_given(name)) else { return Ok(None) };
    let needs = |other: &str| sources.error(given, format!("goes with --{other}: give that too"));
    Ok(Some(Registration {
        url: url.ok_or_else(|| needs(url_name))?.parse().map_err(|rule| sources.error(url_name, rule))?,
        client_id: client_id.clone().ok_or_else(|| needs(id_name))?,
        client_secret: secret.ok_or_else(|| needs(&format!("{secret_name} or --{file_name}")))?,
        http: ProviderClient::new(settings.sign_in_ca_file.as_deref())
            .with_context(|| sources.name("sign-in-ca-file"))?,
    }))
}

/// For each provider, what the operator must register with it.
pub fn redirects(config: &Config) -> impl Iterator<Item = String> {
    config.sign_in.iter().flat_map(|sign_in| {
        sign_in
            .providers
            .iter()
            .map(|it| format!("{}, with the redirect address {}", it.name, sign_in.redirect_url(it)))
    })
}
