//! A provider of either kind, with a time limit on a whole sign-in and a note of its last trouble.

use super::allow::Allow;
use super::flow::Flow;
use super::github::GitHub;
use super::oidc::{GOOGLE, Oidc};
use super::person::Person;
use super::registration::{Fault, Registration};
use parking_lot::Mutex;
use std::time::Duration;
use tokio::time::timeout;
use url::Url;

/// For all the requests that one step of a sign-in takes.
const TIME_LIMIT: Duration = Duration::from_secs(20);

pub struct Provider {
    /// For people.
    pub name: String,
    pub(crate) issuer: String,
    kind: Kind,
    trouble: Mutex<Option<String>>,
}

enum Kind {
    Oidc(Box<Oidc>),
    GitHub(Box<GitHub>),
}

impl Provider {
    /// It asks the provider nothing until someone signs in.
    pub fn oidc(registration: Registration, name: Option<&str>) -> Self {
        let issuer = registration.url.as_str().to_owned();
        let name = name.unwrap_or(if issuer == GOOGLE { "Google" } else { registration.url.host() }).to_owned();
        Self { name, issuer, kind: Kind::Oidc(Oidc::new(registration).into()), trouble: Mutex::default() }
    }

    pub fn github(registration: Registration) -> Self {
        let (name, issuer) = ("GitHub".to_owned(), registration.url.as_str().to_owned());
        Self { name, issuer, kind: Kind::GitHub(GitHub::new(registration).into()), trouble: Mutex::default() }
    }

    pub(crate) fn route(&self) -> &'static str {
        match self.kind {
            Kind::Oidc(_) => "oidc",
            Kind::GitHub(_) => "github",
        }
    }

    /// The word for it in `/profile`.
    pub(crate) fn brand(&self) -> &'static str {
        if self.issuer == GOOGLE { "google" } else { self.route() }
    }

    /// Why it was last unavailable, unless a sign-in has worked since.
    pub(crate) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Where to send the browser.
    pub(crate) async fn authorize_url(&self, flow: &Flow, redirect: &str, allow: &Allow) -> Result<Url, Fault> {
        match &self.kind {
            Kind::Oidc(oidc) => self.watch(oidc.authorize_url(flow, redirect)).await,
            Kind::GitHub(github) => Ok(github.authorize_url(flow, redirect, allow)),
        }
    }

    /// Trades the code for who the person is. The provider's tokens are dropped when it returns.
    pub(crate) async fn identify(
        &self,
        flow: &Flow,
        redirect: &str,
        code: &str,
        allow: &Allow,
    ) -> Result<Person, Fault> {
        let mut person = match &self.kind {
            Kind::Oidc(oidc) => self.watch(oidc.identify(flow, redirect, code, allow)).await?,
            Kind::GitHub(github) => self.watch(github.identify(flow, redirect, code, allow)).await?,
        };
        allow.shorten(&mut person.claims);
        person.identity.check().and(person.claims.check()).map_err(Fault::Unproven)?;
        *self.trouble.lock() = None;
        Ok(person)
    }

    async fn watch<T>(&self, step: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let too_slow = |_| Err(Fault::Unavailable(format!("it took over {} s", TIME_LIMIT.as_secs())));
        let outcome = timeout(TIME_LIMIT, step).await.unwrap_or_else(too_slow);
        if let Err(Fault::Unavailable(cause)) = &outcome
            && self.trouble.lock().replace(cause.clone()).as_ref() != Some(cause)
        {
            tracing::warn!(issuer = self.issuer, ?cause, "a sign-in provider is unavailable");
        }
        outcome
    }
}
