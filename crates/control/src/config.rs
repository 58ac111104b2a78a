//! What a node with both planes is started with.

use crate::sign_in::SignIn;
use crate::webhook::Webhook;
use aws_lc_rs::hmac;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use tofu_relay_protocol::{Digest, Malformed};

/// The default listens on free loopback ports.
#[derive(Clone, Default)]
pub struct Config {
    pub relay: tofu_relay_relay::Config,
    /// Without one, there are no admin routes.
    pub admin_token: Option<AdminToken>,
    /// Without it, people sign in only with a key.
    pub sign_in: Option<Arc<SignIn>>,
    /// Where alerts go.
    pub webhook: Option<Arc<Webhook>>,
}

/// The admin API's bearer token. Only its digest is kept, so a comparison's timing says nothing of the token.
#[derive(Clone)]
pub struct AdminToken(Digest);

impl AdminToken {
    pub(crate) fn matches(&self, presented: &str) -> bool {
        self.0 == Digest::of(presented.as_bytes())
    }

    /// Signs the console's sessions. Every node with this token has the same key, and a new token ends them all.
    pub(crate) fn session_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes())
    }
}

impl FromStr for AdminToken {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        if text.len() >= 16 && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            Ok(Self(Digest::of(text.as_bytes())))
        } else {
            Err(Malformed("at least 16 ASCII characters, without spaces"))
        }
    }
}

impl fmt::Debug for AdminToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AdminToken(..)")
    }
}
