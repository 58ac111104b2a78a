//! Settings that work, but most likely not as their operator meant.

use std::collections::BTreeSet;
use std::net::IpAddr;
use tofu_relay_control::Config;
use tofu_relay_relay::{AuthMode, Tiers};
use tofu_relay_store::{Store, StoreError, accounts, index};

/// Each costs one store call. A node also says so when a client of such a tier connects.
const MAX_ACCOUNTS_READ: usize = 10_000;
const ACCOUNTS_ON_A_PAGE: usize = 500;

pub fn log(warnings: impl IntoIterator<Item = String>) {
    warnings.into_iter().for_each(|warning| tracing::warn!("{warning}"));
}

pub fn of_settings(config: &Config, is_embedded: bool) -> Vec<String> {
    let has_proxy =
        !config.relay.named_proxies().is_empty() || config.relay.public_url.as_ref().is_some_and(|url| url.is_tls());
    // In a container behind a proxy, listening on every address is the usual thing.
    let is_exposed = |address: IpAddr| if address.is_unspecified() { !has_proxy } else { is_public(address) };
    let mut warnings = Vec::new();
    if config.relay.tls.is_none() && is_exposed(config.relay.listen.ip()) {
        warnings.push(format!(
            "{} has no TLS, so keys cross the network in cleartext: use --domain or --tls-cert or, behind a proxy with \
             TLS, give --public-url",
            config.relay.listen
        ));
    } else if let Some(url) = config.relay.public_url.as_ref().filter(|url| !url.is_tls() && !url.is_loopback()) {
        warnings.push(format!("--public-url {url} has no TLS, so keys cross the network in cleartext: use https://"));
    }
    if is_exposed(config.relay.admin_listen.ip()) {
        warnings.push(format!(
            "--admin-listen {} takes the admin token in cleartext, and shows /metrics to anyone: keep it private",
            config.relay.admin_listen
        ));
    }
    if !is_embedded && config.admin_token.is_none() && config.sign_in.is_none() && config.relay.auth != AuthMode::Open {
        warnings.push(
            "nobody can get a key from this node, because a relay on Redis makes no first account and no admin token: \
             give --admin-token-file or --admin-token, then run `tofu-relay account create`"
                .to_owned(),
        );
    }
    if let Some(sign_in) =
        config.sign_in.as_ref().filter(|it| it.allow.has_everyone() && config.relay.tiers.get(&it.tier).credits == 0)
    {
        warnings.push(format!(
            "with --allow everyone, anyone who has an account at a provider gets the tier {:?}, whose credits have no \
             limit: if that is the public, choose another with --sign-in-tier",
            sign_in.tier
        ));
    }
    warnings
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(it) => {
            // 100.64.0.0/10, as carriers and Tailscale use.
            let is_shared = matches!(it.octets(), [100, 64..=127, ..]);
            !(it.is_loopback() || it.is_private() || it.is_link_local() || is_shared)
        }
        IpAddr::V6(it) => !(it.is_loopback() || it.is_unique_local() || it.is_unicast_link_local()),
    }
}

/// Reads one account at a time, so that the store stays free for clients.
pub async fn of_tiers(store: &Store, tiers: &Tiers) -> Result<Vec<String>, StoreError> {
    let (mut unknown, mut after) = (BTreeSet::new(), None);
    for _ in 0..MAX_ACCOUNTS_READ / ACCOUNTS_ON_A_PAGE {
        let ids = store.run(&index::accounts(after, ACCOUNTS_ON_A_PAGE)).await?;
        for id in &ids {
            let account = store.run(&accounts::read(*id)).await?;
            if let Some(account) = account.filter(|it| !it.deleted && tiers.find(&it.tier).is_none()) {
                unknown.insert(account.tier);
            }
        }
        after = ids.last().copied();
        if ids.len() < ACCOUNTS_ON_A_PAGE {
            break;
        }
    }
    Ok(unknown.iter().map(|tier| Tiers::missing(tier)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warns_of_cleartext(listen: &str, public_url: Option<&str>) -> bool {
        let mut config = Config::default();
        (config.relay.listen, config.relay.public_url) =
            (listen.parse().unwrap(), public_url.map(|url| url.parse().unwrap()));
        of_settings(&config, true).iter().any(|warning| warning.contains("cleartext"))
    }

    #[test]
    fn cleartext_is_named_where_strangers_may_see_it() {
        for listen in ["0.0.0.0:8787", "[::]:80", "203.0.113.9:80", "[2001:db8::1]:80"] {
            assert!(warns_of_cleartext(listen, None), "{listen}");
        }
        for listen in ["127.0.0.1:80", "[::1]:80", "192.168.1.2:80", "100.100.1.1:80", "[fd00::1]:80"] {
            assert!(!warns_of_cleartext(listen, None), "{listen}");
        }
        assert!(!warns_of_cleartext("0.0.0.0:8787", Some("https://relay.example.com")));
        assert!(warns_of_cleartext("203.0.113.9:80", Some("https://relay.example.com")));
        assert!(warns_of_cleartext("127.0.0.1:8787", Some("http://relay.example.com")));
    }
}
