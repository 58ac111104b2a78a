//! What a provider says of someone. All of it is untrusted text.

use tofu_relay_store::accounts::{check_email, check_name};
use tofu_relay_store::identities::{Claims, Identity};

pub struct Person {
    pub identity: Identity,
    /// What they may be called, the best first.
    pub names: Vec<String>,
    pub claims: Claims,
}

impl Person {
    /// Of the addresses, only those that are well formed count.
    pub fn new(issuer: &str, subject: String, names: Vec<String>, mut claims: Claims) -> Self {
        claims.emails.retain(|email| check_email(email).is_ok());
        Self { identity: Identity { issuer: issuer.to_owned(), subject }, names, claims }
    }

    /// A name that an account may have.
    pub fn name(&self) -> &str {
        let names = self.names.iter().chain(&self.claims.emails).chain([&self.identity.subject]);
        names.map(|name| name.trim()).find(|name| check_name(name).is_ok()).unwrap_or("Unnamed")
    }
}
