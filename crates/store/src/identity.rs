//! Who a provider says that someone is.

use crate::FamilyId;
use serde::{Deserialize, Serialize};
use tofu_relay_protocol::Digest;
use utoipa::ToSchema;

/// OpenID Connect's limit on a subject. It serves for an issuer too.
const MAX_TEXT_BYTES: usize = 255;

/// A person at a provider.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    /// The provider's URL, without a last slash.
    pub issuer: String,
    /// The provider's id for the person, which it gives to nobody else.
    pub subject: String,
}

/// What a provider said of someone at their last sign-in, as far as `--allow` asks.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Claims {
    /// Only the verified ones. Those that `--allow` admitted come first, and then the primary one.
    pub emails: Vec<String>,
    /// If set, only this domain's addresses show that the person belongs to their domain.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub managed_domain: Option<String>,
    /// Only from GitHub.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub github_login: Option<String>,
    /// The first of the allowed organisations that has this member, if nothing else admits them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub github_organisation: Option<String>,
}

impl Claims {
    /// How many addresses the store keeps.
    pub const MAX_EMAILS: usize = 8;

    /// The error is a sentence without its capital.
    pub fn check(&self) -> Result<(), String> {
        let texts = [&self.managed_domain, &self.github_login, &self.github_organisation];
        let is_fine = self.emails.len() <= Self::MAX_EMAILS
            && texts.into_iter().flatten().chain(&self.emails).all(|text| text.len() <= MAX_TEXT_BYTES);
        let rule =
            || format!("claims have at most {} addresses, and {MAX_TEXT_BYTES} bytes in a text", Self::MAX_EMAILS);
        is_fine.then_some(()).ok_or_else(rule)
    }
}

impl Identity {
    /// The error is a sentence without its capital.
    pub fn check(&self) -> Result<(), String> {
        let is_plain = |text: &str| (1..=MAX_TEXT_BYTES).contains(&text.len()) && !text.contains(is_unprintable);
        let is_url = ["https://", "http://"].iter().any(|scheme| self.issuer.starts_with(scheme));
        if !is_plain(&self.issuer) || !is_url || self.issuer.ends_with('/') {
            Err(format!("the issuer must be a URL of at most {MAX_TEXT_BYTES} bytes, without a last slash"))
        } else if !is_plain(&self.subject) {
            Err(format!("the subject must be 1 to {MAX_TEXT_BYTES} bytes, with no control character"))
        } else {
            Ok(())
        }
    }

    /// Also the token family of its sign-in codes, and so the `parent` of each Mac that signs in with it.
    pub fn id(&self) -> FamilyId {
        shorten(self.digest())
    }

    /// What the store finds it by.
    pub fn digest(&self) -> Digest {
        Digest::of(format!("{}\n{}", self.issuer, self.subject).as_bytes())
    }
}

/// Whether a character could start a new line, steer a terminal or reorder the text around it.
pub fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The first 32 bits.
pub fn shorten(digest: Digest) -> FamilyId {
    digest.to_hex()[..8].parse().expect("eight hex digits")
}
