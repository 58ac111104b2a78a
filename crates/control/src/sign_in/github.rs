//! GitHub's OAuth flow. It has no ID token, so the person's id, addresses and memberships come from its REST API.

use super::allow::Allow;
use super::flow::Flow;
use super::person::Person;
use super::registration::{Fault, Registration};
use axum::http::header::{ACCEPT, CONTENT_TYPE, LINK};
use axum::http::{Request, StatusCode};
use openidconnect::HttpResponse;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tofu_relay_store::identities::Claims;
use url::Url;

/// Of 100 addresses each.
const MAX_EMAIL_PAGES: u32 = 5;

pub struct GitHub {
    registration: Registration,
    api: String,
}

#[derive(Deserialize)]
struct Exchanged {
    access_token: Option<String>,
    /// It comes with status 200.
    error: Option<String>,
}

#[derive(Deserialize)]
struct User {
    /// A login can be given up and taken by someone else. The id cannot.
    id: u64,
    login: String,
    name: Option<String>,
}

#[derive(Deserialize)]
struct Email {
    email: String,
    verified: bool,
    primary: bool,
}

#[derive(Deserialize)]
struct Membership {
    state: String,
    role: String,
}

impl GitHub {
    pub fn new(registration: Registration) -> Self {
        let api = match registration.url.host() {
            host if host == "github.com" || host.ends_with(".ghe.com") => format!("https://api.{host}"),
            _ => format!("{}/api/v3", registration.url.as_str()),
        };
        Self { registration, api }
    }

    pub fn authorize_url(&self, flow: &Flow, redirect: &str, allow: &Allow) -> Url {
        let scope = if allow.organisations().next().is_some() { "user:email read:org" } else { "user:email" };
        let (state, challenge) = (flow.state(), flow.challenge());
        let parameters = [
            ("client_id", &*self.registration.client_id),
            ("redirect_uri", redirect),
            ("scope", scope),
            ("state", state.secret()),
            ("code_challenge", challenge.as_str()),
            ("code_challenge_method", challenge.method()),
        ];
        Url::parse_with_params(&self.oauth_url("authorize"), parameters).expect("it is a URL with a longer path")
    }

    pub async fn identify(&self, flow: &Flow, redirect: &str, code: &str, allow: &Allow) -> Result<Person, Fault> {
        let token = self.exchange(flow, redirect, code).await?;
        let User { id, login, name } = read("the user", &self.get("/user", &token).await?)?;
        let (issuer, names) = (self.registration.url.as_str(), name.into_iter().chain([login.clone()]).collect());
        let claims =
            Claims { emails: self.verified_emails(&token).await?, github_login: Some(login), ..Claims::default() };
        let mut person = Person::new(issuer, id.to_string(), names, claims);
        for organisation in allow.organisations() {
            if !allow.admits(&person.claims) && self.is_member(organisation, &token).await? {
                person.claims.github_organisation = Some(organisation.clone());
            }
        }
        Ok(person)
    }

    async fn exchange(&self, flow: &Flow, redirect: &str, code: &str) -> Result<String, Fault> {
        let Registration { client_id, client_secret, http, .. } = &self.registration;
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("client_id", client_id), ("client_secret", client_secret)])
            .extend_pairs([("code", code), ("redirect_uri", redirect), ("code_verifier", flow.verifier().secret())])
            .finish();
        let request = Request::post(self.oauth_url("access_token")).header(ACCEPT, "application/json");
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form.into_bytes());
        let reply = http.send(request.map_err(|error| Fault::Unavailable(error.to_string()))?).await?;
        let Exchanged { access_token, error } = read("the token", &reply)?;
        access_token.ok_or_else(|| Fault::of_exchange(&error.unwrap_or_default()))
    }

    /// The user's own record has only a public address, and does not say whether that is verified.
    async fn verified_emails(&self, token: &str) -> Result<Vec<String>, Fault> {
        let mut emails = Vec::<Email>::new();
        for page in 1..=MAX_EMAIL_PAGES {
            // The address in `Link` is not followed, so that the token goes nowhere else.
            let reply = self.get(&format!("/user/emails?per_page=100&page={page}"), token).await?;
            // The person did not grant the scope.
            if matches!(reply.status(), StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) {
                break;
            }
            emails.extend(read::<Vec<_>>("the addresses", &reply)?);
            let links = reply.headers().get(LINK).and_then(|links| links.to_str().ok());
            if !links.is_some_and(|links| links.contains(r#"rel="next""#)) {
                break;
            }
        }
        emails.sort_by_key(|email| !email.primary);
        Ok(emails.into_iter().filter(|email| email.verified).map(|email| email.email).collect())
    }

    /// Asked as the user, so a private membership counts. An invitation does not, nor does a billing manager.
    async fn is_member(&self, organisation: &str, token: &str) -> Result<bool, Fault> {
        let reply = self.get(&format!("/user/memberships/orgs/{organisation}"), token).await?;
        // An organisation that has not approved the app gives one of these too.
        if matches!(reply.status(), StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) {
            return Ok(false);
        }
        let Membership { state, role } = read("the membership", &reply)?;
        Ok(state == "active" && ["admin", "member"].contains(&&*role))
    }

    async fn get(&self, path: &str, token: &str) -> Result<HttpResponse, Fault> {
        let reply = self.registration.http.get(&format!("{}{path}", self.api), Some(token)).await?;
        // A secondary rate limit may show only in the message.
        if reply.status() == StatusCode::FORBIDDEN && String::from_utf8_lossy(reply.body()).contains("rate limit") {
            return Err(Fault::Unavailable("its rate limit is reached".into()));
        }
        Ok(reply)
    }

    fn oauth_url(&self, step: &str) -> String {
        format!("{}/login/oauth/{step}", self.registration.url.as_str())
    }
}

/// The error leaves the parser's message out, which may quote a token.
fn read<T: DeserializeOwned>(what: &str, reply: &HttpResponse) -> Result<T, Fault> {
    let parsed = serde_json::from_slice(reply.body()).ok().filter(|_| reply.status().is_success());
    let cause =
        || format!("its answer ({}) for {what} cannot be read; check --github-url and the client id", reply.status());
    parsed.ok_or_else(|| Fault::Unavailable(cause()))
}
