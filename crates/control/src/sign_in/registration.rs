//! What both kinds of provider share: how they know this relay, and how they can fail.

use super::client::{Outage, ProviderClient, ProviderUrl, WRONG_CLIENT};

/// The relay as a provider's client.
pub struct Registration {
    /// The issuer, or the address of GitHub.
    pub url: ProviderUrl,
    pub client_id: String,
    pub client_secret: String,
    pub http: ProviderClient,
}

/// Each has its cause, which never holds a code or a token.
#[derive(Debug, Clone)]
pub enum Fault {
    /// The provider is down, slow or not set up for this relay. That is not the person's doing.
    Unavailable(String),
    /// The code or the token does not prove who this is.
    Unproven(String),
}

impl Fault {
    /// From the `error` of a token endpoint. Its description is left out, because it may repeat the code.
    pub(super) fn of_exchange(error: &str) -> Self {
        let named = String::from_iter(error.chars().filter(|c| c.is_ascii_lowercase() || *c == '_').take(40));
        match error {
            "invalid_client" | "unauthorized_client" | "incorrect_client_credentials" => {
                Self::Unavailable(WRONG_CLIENT.to_owned())
            }
            _ => Self::Unproven(format!("it refused the code ({named})")),
        }
    }
}

impl From<Outage> for Fault {
    fn from(outage: Outage) -> Self {
        Self::Unavailable(outage.0)
    }
}
