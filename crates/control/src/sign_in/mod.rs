//! Sign-in through a provider: asks OpenID Connect or GitHub who someone is, and decides whether they may enter.

mod allow;
mod client;
mod flow;
mod github;
mod oidc;
mod person;
mod provider;
mod registration;

pub use allow::Allow;
pub(crate) use client::is_loopback;
pub use client::{ProviderClient, ProviderUrl};
pub(crate) use flow::Flow;
pub(crate) use person::Person;
pub use provider::Provider;
pub(crate) use registration::Fault;
pub use registration::Registration;

use tofu_relay_relay::PublicUrl;

/// Every node of a cluster should have the same.
pub struct SignIn {
    /// Where browsers reach the relay.
    pub url: PublicUrl,
    pub providers: Vec<Provider>,
    pub allow: Allow,
    /// Of a new account.
    pub tier: String,
    /// Whom to ask, for those who may not enter.
    pub contact: Option<String>,
}

impl SignIn {
    /// By its name in routes.
    pub(crate) fn provider(&self, route: &str) -> Option<&Provider> {
        self.providers.iter().find(|provider| provider.route() == route)
    }

    pub(crate) fn start_url(&self, provider: &Provider) -> String {
        format!("{}/auth/{}", self.url.for_browser(), provider.route())
    }

    /// What the operator registers with the provider.
    pub fn redirect_url(&self, provider: &Provider) -> String {
        self.start_url(provider) + "/callback"
    }
}
