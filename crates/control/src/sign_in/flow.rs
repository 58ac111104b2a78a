//! One sign-in, from leaving for the provider to coming back. It is all in a cookie, so any node can finish it.
//!
//! The `state`, the nonce and the PKCE verifier are hashes of the whole cookie. So only the browser that has the cookie
//! can use the provider's answer, and a cookie that was changed fits no answer. That needs no key.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use openidconnect::{CsrfToken, Nonce, PkceCodeChallenge, PkceCodeVerifier};
use std::time::Duration;
use tofu_relay_protocol::Digest;
use tofu_relay_store::Timestamp;

pub struct Flow {
    /// `RANDOM BEGAN PROVIDER PAYLOAD`.
    text: String,
}

impl Flow {
    pub const LIFE: Duration = Duration::from_secs(600);
    /// A flow counts as live this long before it began, because clocks differ.
    const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
    /// How long the store must remember that a flow was finished.
    pub const MEMORY: Duration = Self::LIFE.saturating_add(Self::CLOCK_TOLERANCE.saturating_mul(2));

    pub fn begin(provider: &str, payload: &str, now: Timestamp) -> Self {
        Self { text: format!("{} {} {provider} {payload}", hex::encode(rand::random::<[u8; 32]>()), now.0) }
    }

    /// `None` unless the cookie is of a live flow with this provider and this `state`.
    pub fn resume(cookie: &str, provider: &str, state: &str, now: Timestamp) -> Option<Self> {
        let flow = Self { text: String::from_utf8(BASE64.decode(cookie).ok()?).ok()? };
        let began = Timestamp(flow.part(1).parse().ok()?);
        let is_live = now.since(began) < Self::LIFE && began.since(now) < Self::CLOCK_TOLERANCE;
        (is_live && flow.part(2) == provider && flow.state().secret() == state).then_some(flow)
    }

    pub fn cookie(&self) -> String {
        BASE64.encode(&self.text)
    }

    pub fn payload(&self) -> &str {
        self.part(3)
    }

    pub fn id(&self) -> Digest {
        self.derive("id")
    }

    pub(super) fn state(&self) -> CsrfToken {
        CsrfToken::new(self.derive("state").to_hex())
    }

    pub(super) fn nonce(&self) -> Nonce {
        Nonce::new(self.derive("nonce").to_hex())
    }

    pub(super) fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.derive("verifier").to_hex())
    }

    pub(super) fn challenge(&self) -> PkceCodeChallenge {
        PkceCodeChallenge::from_code_verifier_sha256(&self.verifier())
    }

    fn part(&self, place: usize) -> &str {
        self.text.splitn(4, ' ').nth(place).unwrap_or_default()
    }

    /// Hashed twice, so that whoever sees one value cannot extend it into that of a longer cookie.
    fn derive(&self, purpose: &str) -> Digest {
        Digest::of(&[purpose.as_bytes(), Digest::of(self.text.as_bytes()).as_bytes()].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_resumes_only_unchanged_in_time_and_with_its_provider() {
        let began = Timestamp::now();
        let flow = Flow::begin("oidc", "port=1&state=a b", began);
        let (cookie, state) = (flow.cookie(), flow.state().into_secret());
        assert_eq!(Flow::resume(&cookie, "oidc", &state, began).unwrap().payload(), "port=1&state=a b");

        let other_port = BASE64.encode(flow.text.replace("port=1", "port=2"));
        for (cookie, provider, now) in [
            (&*other_port, "oidc", began),
            (&cookie, "github", began),
            (&cookie, "oidc", began + Flow::LIFE),
            (&cookie, "oidc", Timestamp(began.0 - 61_000_000)),
            ("", "oidc", began),
        ] {
            assert!(Flow::resume(cookie, provider, &state, now).is_none());
        }
    }
}
