//! `/auth/oidc` and `/auth/github`: sends the browser to a provider, and on its return to the Mac with a code.

use super::callback::Callback;
use super::sign_in::{broken_link, dead_end, form};
use crate::account_api::keys::too_many_keys;
use crate::app::App;
use crate::extract::{Client, Path};
use crate::html;
use crate::sign_in::{Fault, Flow, Person, Provider, SignIn};
use axum::http::HeaderMap;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use tofu_relay_relay::KeyFault;
use tofu_relay_relay::Party;
use tofu_relay_relay::http::ApiError;
use tofu_relay_relay::http::headers::{cookies, fetch_site};
use tofu_relay_relay::http::request::parameter;
use tofu_relay_relay::network_of;
use tofu_relay_store::families::Receipt;
use tofu_relay_store::history::AuditEvent;
use tofu_relay_store::{AccountId, SignInCode, Store, identities, spent};

/// An address that is over its limit waits this long with each permit, which paces what the provider gets.
const DELAY_BEYOND_LIMIT: Duration = Duration::from_secs(1);

/// Send the browser to `oidc` or `github`
#[utoipa::path(get, path = "/auth/{provider}", params(("port" = u16, Query), ("state" = String, Query)))]
pub async fn leave_for_provider(
    client: Client,
    Path(route): Path<String>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    Ok(Visit::new(&client.app, &route, client.address)?.start(&uri, &headers).await)
}

/// The redirect address to register with `oidc` or `github`
///
/// `state` must fit the browser's cookie. 403 is for someone who is not allowed, is suspended, or must be linked first.
#[utoipa::path(get, path = "/auth/{provider}/callback", params(("code" = String, Query), ("state" = String, Query)))]
pub async fn return_from_provider(
    client: Client,
    Path(route): Path<String>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    Visit::new(&client.app, &route, client.address)?.finish(&uri, &headers).await
}

/// One request on the routes of one provider.
struct Visit<'a> {
    app: &'a App,
    sign_in: &'a SignIn,
    provider: &'a Provider,
    address: IpAddr,
}

impl<'a> Visit<'a> {
    fn new(app: &'a App, route: &str, address: IpAddr) -> Result<Self, ApiError> {
        let found = app.sign_in.as_deref().and_then(|sign_in| Some((sign_in, sign_in.provider(route)?)));
        let (sign_in, provider) = found.ok_or_else(|| ApiError::not_found("This relay has no such provider"))?;
        Ok(Self { app, sign_in, provider, address })
    }

    /// It calls no store.
    async fn start(&self, uri: &Uri, headers: &HeaderMap) -> Response {
        let Some(callback) = Callback::named_in(uri.query()) else { return broken_link() };
        let page = |status, problem: &str| form(self.app, status, problem, &callback, Some("web-login"));
        // A provider may ask nothing of someone it knows, so a link from elsewhere must not be enough to sign in.
        if matches!(fetch_site(headers), Some("cross-site" | "none")) {
            return page(StatusCode::OK, "");
        }
        let flow = Flow::begin(self.provider.route(), &callback.query(), self.app.relay.now());
        let redirect = self.sign_in.redirect_url(self.provider);
        match self.provider.authorize_url(&flow, &redirect, &self.sign_in.allow).await {
            Ok(url) => self.with_cookie(html::redirect(url.as_str()), &flow.cookie(), Flow::LIFE.as_secs()),
            Err(fault) => {
                let refusal = self.explain(fault);
                page(refusal.status, &refusal.message)
            }
        }
    }

    async fn finish(&self, uri: &Uri, headers: &HeaderMap) -> Result<Response, ApiError> {
        let (state, now) = (parameter::<String>(uri, "state")?.unwrap_or_default(), self.app.relay.now());
        let resume = |cookie| Flow::resume(cookie, self.provider.route(), &state, now);
        let flow = cookies(headers, self.cookie_name()).find_map(resume);
        let Some((mut callback, flow)) = flow.and_then(|flow| Some((Callback::named_in(Some(flow.payload()))?, flow)))
        else {
            self.count("sign_in_unmatched", None);
            let cause = "This sign-in is over, took too long, or began in another browser or without cookies.";
            return Ok(dead_end(StatusCode::BAD_REQUEST, cause));
        };
        let reply = match self.issue_code(&flow, &mut callback, uri).await {
            Ok(code) => callback.redirect(&code),
            Err(ApiError { status, message, .. }) => {
                let problem = format!("{}.", message.trim_end_matches('.'));
                form(self.app, status, &problem, &callback, Some("../web-login"))
            }
        };
        // The code may be unspent, and then a reload works.
        Ok(if reply.status() == StatusCode::SERVICE_UNAVAILABLE { reply } else { self.with_cookie(reply, "", 0) })
    }

    async fn issue_code(&self, flow: &Flow, callback: &mut Callback, uri: &Uri) -> Result<SignInCode, ApiError> {
        let person = self.identify(flow, uri).await?;
        if !self.sign_in.allow.admits(&person.claims) {
            self.count("sign_in_not_allowed", None);
            return Err(ApiError::forbidden(self.not_allowed(&person)));
        }
        let store = &self.app.relay.store_for(Party::at(self.address));
        // A provider should take a code only once. This does not rely on that.
        if !store.run(&spent::spend(flow.id(), Flow::MEMORY)).await? {
            self.count("sign_in_replayed", None);
            return Err(ApiError::bad_request("This sign-in is over"));
        }
        let id = self.account_of(store, &person, callback).await?;
        let code = SignInCode::generate(id);
        match self
            .app
            .relay
            .change_credentials(id, &identities::issue_code(&person.identity, &person.claims, &code))
            .await?
        {
            Receipt { family: Some(_), .. } => Ok(code),
            Receipt { full: true, .. } => Err(too_many_keys()),
            _ => Err(ApiError::unavailable("Your account has just been changed; try again")),
        }
    }

    async fn identify(&self, flow: &Flow, uri: &Uri) -> Result<Person, ApiError> {
        let Self { app, sign_in, provider, address } = self;
        let Some(code) = parameter::<String>(uri, "code")? else {
            // Anyone can write the provider's `error`, so the page does not repeat it.
            self.count("sign_in_declined", None);
            let (name, contact) = (&provider.name, self.contact());
            return Err(ApiError::forbidden(format!(
                "{name} did not sign you in. If you did not cancel, ask {contact}"
            )));
        };
        let _permit = app.provider_calls.acquire(Party::at(*address)).await.ok_or_else(busy)?;
        // Slowed and not refused, so that made-up codes from a shared address lock nobody out.
        if !app.provider_returns.count_for_address(*address, Instant::now()) {
            tokio::time::sleep(DELAY_BEYOND_LIMIT).await;
        }
        let person = provider.identify(flow, &sign_in.redirect_url(provider), &code, &sign_in.allow).await;
        person.map_err(|fault| self.explain(fault))
    }

    async fn account_of(&self, store: &Store, person: &Person, callback: &mut Callback) -> Result<AccountId, ApiError> {
        let (Self { app, sign_in, address, .. }, identity) = (self, &person.identity);
        let suspended = |id| {
            self.count("account_suspended", Some(id));
            let message = format!("Your account is suspended. Ask {}", self.contact());
            ApiError { message: message.into(), ..KeyFault::Suspended(id).into() }
        };
        if let Some((id, account)) = identities::find(store, identity).await? {
            return if account.suspended.is_some() { Err(suspended(id)) } else { Ok(id) };
        }
        // A new account would not own the person's rooms, and would get round a suspension.
        let emails = &person.claims.emails;
        if let Some(id) = app.relay.access().barring(&identities::digests_of(identity, emails)).await? {
            return Err(suspended(id));
        }
        if !app.relay.check_store().await {
            let cause =
                "The relay makes no new account for now, because its store may have lost yours in a recent fault";
            return Err(ApiError { message: format!("{cause}. Ask {}", self.contact()).into(), ..busy() });
        }
        let mut namesakes = Vec::new();
        for email in emails {
            namesakes.extend(identities::with_email(store, email).await?);
        }
        // A sign-in that races this one may just have made the account.
        namesakes.retain(|(_, account)| !account.identities.contains(identity));
        if let Some((id, account)) = namesakes.iter().max_by_key(|(_, account)| account.suspended) {
            return Err(if account.suspended.is_some() { suspended(*id) } else { self.unlinked(*id, person) });
        }
        if !callback.wants_new_account && identities::has_unknown_owner(store).await? {
            callback.wants_new_account = true;
            let (name, contact, subject) = (&self.provider.name, self.contact(), &identity.subject);
            return Err(ApiError::forbidden(format!(
                "If you are new here, choose {name} once more. If your Mac has used this relay with a key, a new \
                 account would not own its room: use a key again, or ask {contact} to link your account. Your id at \
                 {name} is {subject}."
            )));
        }
        let email = emails.first().map(String::as_str);
        let (id, is_new) = identities::enrol(store, identity, person.name(), email, &sign_in.tier).await?;
        if is_new {
            let event = AuditEvent { identity_id: Some(identity.id()), ..AuditEvent::of("account_created", id) };
            app.relay.audit().record(store, &[event.at(*address)]).await;
        }
        Ok(id)
    }

    /// An address can pass to someone else, so only the operator can say that this is the account's owner.
    fn unlinked(&self, account: AccountId, person: &Person) -> ApiError {
        self.count("sign_in_unlinked", Some(account));
        let (name, contact, subject) = (&self.provider.name, self.contact(), &person.identity.subject);
        ApiError::forbidden(format!(
            "The account {account} has your email address already, and a second one would not own your rooms. Sign in \
             as you did before, or ask {contact} to link that account to {name}. Your id at {name} is {subject}."
        ))
    }

    fn not_allowed(&self, person: &Person) -> String {
        let (name, contact, subject) = (&self.provider.name, self.contact(), &person.identity.subject);
        let who = match (&person.claims.github_login, person.claims.emails.first()) {
            (Some(login), _) => format!("The {name} user {login}"),
            (None, Some(email)) => format!("The {name} account {email}"),
            (None, None) => format!("Your {name} account has no verified email address, so it"),
        };
        let hint = match (&person.claims.github_login, &person.claims.managed_domain, person.claims.emails.first()) {
            (Some(_), ..) if self.sign_in.allow.organisations().next().is_some() => {
                " If you are in an organisation that may, its owner may have to approve this app on GitHub."
            }
            (_, Some(domain), Some(email)) if !email.ends_with(&format!("@{domain}")) => {
                " Its address does not count for its domain, because that domain does not manage the account."
            }
            _ => "",
        };
        format!("{who} may not use this relay.{hint} To be let in, ask {contact}. Your id at {name} is {subject}.")
    }

    fn explain(&self, fault: Fault) -> ApiError {
        let (name, contact) = (&self.provider.name, self.contact());
        match fault {
            Fault::Unavailable(cause) => {
                let message = format!("The relay cannot use {name} now: {cause}. Try again, or ask {contact}.");
                ApiError { message: message.into(), ..ApiError::unavailable("") }
            }
            Fault::Unproven(cause) => {
                if self.count("sign_in_unproven", None) {
                    tracing::info!(issuer = self.provider.issuer, ?cause, "a provider's answer was refused");
                }
                ApiError::bad_request(format!(
                    "{name} did not confirm who you are: {cause}. Try again, or ask {contact}."
                ))
            }
        }
    }

    /// Says whether this is the first of its kind lately.
    fn count(&self, reason: &'static str, account: Option<AccountId>) -> bool {
        self.app.relay.refused(reason, account, network_of(self.address))
    }

    fn contact(&self) -> &str {
        self.sign_in.contact.as_deref().unwrap_or("whoever runs this relay")
    }

    /// With its prefix, no other host of the same domain can set it.
    fn cookie_name(&self) -> &'static str {
        if self.sign_in.url.is_tls() { "__Host-tofu-relay-sign-in" } else { "tofu-relay-sign-in" }
    }

    /// `Strict` would keep it from coming back with the provider's redirect.
    fn with_cookie(&self, reply: Response, value: &str, seconds: u64) -> Response {
        let cookie = format!("{}={value}; Max-Age={seconds}; Path=/; SameSite=Lax", self.cookie_name());
        html::with_cookie(reply, &cookie, self.sign_in.url.is_tls())
    }
}

fn busy() -> ApiError {
    ApiError::unavailable("The node is busy; try again")
}
