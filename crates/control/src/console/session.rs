//! A console session: a cookie that is signed with the admin token, and so works on every node that has that token.

use crate::html;
use aws_lc_rs::hmac;
use axum::http::HeaderMap;
use axum::response::Response;
use std::time::Duration;
use tofu_relay_protocol::Digest;
use tofu_relay_relay::http::headers::cookies;
use tofu_relay_store::Timestamp;

const COOKIE: &str = "tofu-relay-console";
const LIFE: Duration = Duration::from_secs(3600);

pub struct Session {
    key: hmac::Key,
    /// `EXPIRY.RANDOM`.
    claim: String,
}

impl Session {
    /// How long the store must remember a sign-out.
    pub const MEMORY: Duration = LIFE.saturating_mul(2);

    pub fn begin(key: &hmac::Key, now: Timestamp) -> Self {
        Self { key: key.clone(), claim: format!("{}.{}", (now + LIFE).0, hex::encode(rand::random::<[u8; 16]>())) }
    }

    pub fn resume(key: &hmac::Key, headers: &HeaderMap, now: Timestamp) -> Option<Self> {
        cookies(headers, COOKIE).find_map(|cookie| {
            let (claim, signature) = cookie.rsplit_once('.')?;
            let expires = Timestamp(claim.split_once('.')?.0.parse().ok()?);
            let session = Self { key: key.clone(), claim: claim.to_owned() };
            (now < expires && session.has_signed("session", signature)).then_some(session)
        })
    }

    pub fn id(&self) -> Digest {
        Digest::of(self.claim.as_bytes())
    }

    pub fn csrf_token(&self) -> String {
        self.sign("csrf")
    }

    pub fn has_csrf_token(&self, token: &str) -> bool {
        self.has_signed("csrf", token)
    }

    fn cookie(&self) -> String {
        format!("{COOKIE}={}.{}", self.claim, self.sign("session"))
    }

    fn sign(&self, purpose: &str) -> String {
        hex::encode(hmac::sign(&self.key, format!("{purpose} {}", self.claim).as_bytes()))
    }

    fn has_signed(&self, purpose: &str, signature: &str) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(self.sign(purpose).as_bytes(), signature.as_bytes()).is_ok()
    }
}

/// Gives the browser the session, or takes its session away. The listener has no TLS, but a proxy before it may.
pub fn set(reply: Response, session: Option<&Session>, request: &HeaderMap) -> Response {
    let (cookie, seconds) = session.map_or((format!("{COOKIE}="), 0), |session| (session.cookie(), LIFE.as_secs()));
    let is_secure = request.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    html::with_cookie(reply, &format!("{cookie}; Max-Age={seconds}; Path=/admin; SameSite=Strict"), is_secure)
}

#[cfg(test)]
mod tests {
    use super::*;
    use axum::http::header;

    #[test]
    fn a_session_ends_with_its_hour_or_its_token_and_cannot_be_lengthened() {
        let [key, other] = [b"a", b"b"].map(|token| hmac::Key::new(hmac::HMAC_SHA256, token));
        let (now, later) = (Timestamp(1_000_000), Timestamp(1_000_000) + LIFE);
        let session = Session::begin(&key, now);
        let resumes = |key, cookie: &str, now| {
            let headers = HeaderMap::from_iter([(header::COOKIE, format!("{COOKIE}=x; {cookie}").parse().unwrap())]);
            Session::resume(key, &headers, now).is_some()
        };
        assert!(resumes(&key, &session.cookie(), now));
        assert!(!resumes(&key, &session.cookie(), later) && !resumes(&other, &session.cookie(), now));
        assert!(!resumes(&key, &session.cookie().replace('=', "=9"), later));
        assert!(!resumes(&key, &format!("{COOKIE}={}.{}", session.claim, session.csrf_token()), now));
    }
}
