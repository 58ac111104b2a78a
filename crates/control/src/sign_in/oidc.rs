//! OpenID Connect's authorization code flow, by discovery.

use super::allow::Allow;
use super::client::{DISCOVERY_PATH, is_safe};
use super::flow::Flow;
use super::person::Person;
use super::registration::{Fault, Registration};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use openidconnect::core::{
    CoreAuthDisplay, CoreAuthPrompt, CoreAuthenticationFlow, CoreClientAuthMethod, CoreErrorResponseType,
    CoreGenderClaim, CoreJsonWebKey, CoreJsonWebKeySet, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm,
    CoreProviderMetadata, CoreRevocableToken, CoreRevocationErrorResponse, CoreTokenIntrospectionResponse,
    CoreTokenType, CoreUserInfoClaims,
};
use openidconnect::{
    AdditionalClaims, AuthType, AuthorizationCode, ClientId, ClientSecret, EmptyExtraTokenFields, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, IdTokenFields, OAuth2TokenResponse, RedirectUrl, RequestTokenError, Scope,
    StandardErrorResponse, StandardTokenResponse, TokenResponse, UserInfoError,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::time::{Duration, Instant};
use tofu_relay_store::identities;
use tokio::sync::Mutex;
use url::Url;

pub const GOOGLE: &str = "https://accounts.google.com";
/// Anyone can start a sign-in, so what discovery gives is kept: this long, or briefly if it is a fault.
const DISCOVERY_LIFE: Duration = Duration::from_secs(60);
const FAULT_LIFE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Serialize, Deserialize)]
struct GoogleClaims {
    /// The Workspace domain that manages the account.
    hd: Option<String>,
}

impl AdditionalClaims for GoogleClaims {}

type Tokens = StandardTokenResponse<
    IdTokenFields<
        GoogleClaims,
        EmptyExtraTokenFields,
        CoreGenderClaim,
        CoreJweContentEncryptionAlgorithm,
        CoreJwsSigningAlgorithm,
    >,
    CoreTokenType,
>;

/// The crate's `CoreClient`, with [`GoogleClaims`] and the endpoints that discovery gives.
type Client = openidconnect::Client<
    GoogleClaims,
    CoreAuthDisplay,
    CoreGenderClaim,
    CoreJweContentEncryptionAlgorithm,
    CoreJsonWebKey,
    CoreAuthPrompt,
    StandardErrorResponse<CoreErrorResponseType>,
    Tokens,
    CoreTokenIntrospectionResponse,
    CoreRevocableToken,
    CoreRevocationErrorResponse,
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct Oidc {
    registration: Registration,
    /// With the time until which it serves. It stays locked during a discovery, so that requests share that one.
    discovered: Mutex<Option<(Instant, Result<CoreProviderMetadata, Fault>)>>,
}

impl Oidc {
    pub fn new(registration: Registration) -> Self {
        Self { registration, discovered: Mutex::default() }
    }

    pub async fn authorize_url(&self, flow: &Flow, redirect: &str) -> Result<Url, Fault> {
        let (client, state, nonce) = (self.client(self.metadata().await?, redirect), flow.state(), flow.nonce());
        let request = client.authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce);
        let scopes = ["email", "profile"].map(|scope| Scope::new(scope.to_owned()));
        Ok(request.add_scopes(scopes).set_pkce_challenge(flow.challenge()).url().0)
    }

    pub async fn identify(&self, flow: &Flow, redirect: &str, code: &str, allow: &Allow) -> Result<Person, Fault> {
        let Registration { url: issuer, http, .. } = &self.registration;
        let metadata = self.metadata().await?;
        let tokens = self.exchange(&self.client(metadata.clone(), redirect), flow, code).await?;
        let token = tokens.id_token().ok_or_else(|| Fault::Unavailable("it sent no ID token".into()))?;

        // Read each time, so that a new key works at once and a withdrawn one does not. Only a good code gets here.
        let keys = self.keys(metadata.jwks_uri()).await?;
        let client = self.client(metadata.set_jwks(keys), redirect);
        let verifier = client.id_token_verifier().set_other_audience_verifier_fn(|_| true);
        let invalid = |cause| Fault::Unproven(format!("its ID token is not valid ({cause})"));
        let claims = token.claims(&verifier, &flow.nonce()).map_err(|error| invalid(error.to_string()))?;
        if claims.audiences().len() > 1 && claims.authorized_party() != Some(client.client_id()) {
            return Err(invalid("it has other audiences, and was not issued to this client".into()));
        }

        // Anyone who once had a mailbox in a domain can keep a private Google account with that address verified.
        let is_google = issuer.as_str() == GOOGLE;
        let managed_domain = claims.additional_claims().hd.clone().or(is_google.then(|| "gmail.com".to_owned()));
        // The two types of claims share no trait.
        macro_rules! person {
            ($claims:expr) => {{
                let name = $claims.name().and_then(|name| name.get(None)).map(|name| name.to_string());
                let names = name.into_iter().chain($claims.preferred_username().map(|name| name.to_string()));
                let email = $claims.email().filter(|_| $claims.email_verified() == Some(true));
                let emails = Vec::from_iter(email.map(|email| email.to_string()));
                let said = identities::Claims { emails, managed_domain: managed_domain.clone(), ..Default::default() };
                Person::new(issuer.as_str(), claims.subject().to_string(), names.collect(), said)
            }};
        }
        let (person, has_address) = (person!(claims), claims.email().and(claims.email_verified()).is_some());
        // A provider need not put the address into the ID token.
        let request = client.user_info(tokens.access_token().clone(), Some(claims.subject().clone()));
        let Some(request) = request.ok().filter(|_| !has_address) else { return Ok(person) };
        let info: Result<CoreUserInfoClaims, _> = request.request_async(http).await;
        match info {
            Ok(info) => Ok(person!(info)),
            Err(_) if allow.admits(&person.claims) => Ok(person),
            Err(UserInfoError::Request(outage)) => Err(outage.into()),
            Err(error) => Err(Fault::Unavailable(format!("its user info cannot be read ({:.200})", error.to_string()))),
        }
    }

    async fn exchange(&self, client: &Client, flow: &Flow, code: &str) -> Result<Tokens, Fault> {
        let request = client.exchange_code(AuthorizationCode::new(code.to_owned()));
        let request = request.map_err(|_| Fault::Unavailable("it names no token endpoint".into()))?;
        let reply = request.set_pkce_verifier(flow.verifier()).request_async(&self.registration.http).await;
        reply.map_err(|error| match error {
            RequestTokenError::ServerResponse(refusal) => Fault::of_exchange(refusal.error().as_ref()),
            RequestTokenError::Request(outage) => outage.into(),
            // The parser's own message may quote a token.
            _ => Fault::Unproven("its answer to the code cannot be read".into()),
        })
    }

    async fn keys(&self, url: &str) -> Result<CoreJsonWebKeySet, Fault> {
        let reply = self.registration.http.get(url, None).await?;
        let mut set: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        set.get_mut("keys")
            .and_then(Value::as_array_mut)
            .into_iter()
            .flatten()
            .for_each(|key| _ = pad_coordinates(key));
        serde_json::from_value(set)
            .map_err(|_| Fault::Unavailable(format!("its keys cannot be read ({})", reply.status())))
    }

    fn client(&self, metadata: CoreProviderMetadata, redirect: &str) -> Client {
        let offers = |method| metadata.token_endpoint_auth_methods_supported().is_some_and(|all| all.contains(&method));
        let only_in_body =
            offers(CoreClientAuthMethod::ClientSecretPost) && !offers(CoreClientAuthMethod::ClientSecretBasic);
        let Registration { client_id, client_secret, .. } = &self.registration;
        let (id, secret) = (ClientId::new(client_id.clone()), ClientSecret::new(client_secret.clone()));
        Client::from_provider_metadata(metadata, id, Some(secret))
            .set_auth_type(if only_in_body { AuthType::RequestBody } else { AuthType::BasicAuth })
            .set_redirect_uri(RedirectUrl::new(redirect.to_owned()).expect("it is made of the public URL"))
    }

    async fn metadata(&self) -> Result<CoreProviderMetadata, Fault> {
        let mut discovered = self.discovered.lock().await;
        if let Some((_, outcome)) = discovered.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return outcome.clone();
        }
        let outcome = self.discover().await;
        let life = if outcome.is_ok() { DISCOVERY_LIFE } else { FAULT_LIFE };
        *discovered = Some((Instant::now() + life, outcome.clone()));
        outcome
    }

    /// The crate's own would also read the keys, and insist on the issuer's last slash.
    async fn discover(&self) -> Result<CoreProviderMetadata, Fault> {
        let Registration { url: issuer, http, .. } = &self.registration;
        let reply = http.get(&format!("{}{DISCOVERY_PATH}", issuer.as_str()), None).await?;
        let cause = match serde_json::from_slice::<CoreProviderMetadata>(reply.body()) {
            _ if !reply.status().is_success() => format!("discovery got {}; check --oidc-issuer", reply.status()),
            Err(error) => format!("its discovery document cannot be read: {:.200}", error.to_string()),
            Ok(found) if found.issuer().url().as_str().trim_end_matches('/') != issuer.as_str() => {
                format!("it calls itself {:.200}; check --oidc-issuer", found.issuer().url().as_str())
            }
            Ok(found) if !is_safe(found.authorization_endpoint().url()) => "its sign-in page has no TLS".into(),
            Ok(found) => return Ok(found),
        };
        Err(Fault::Unavailable(cause))
    }
}

/// Glewlwyd leaves out a coordinate's leading zeros, which would make one of its keys in 128 useless.
fn pad_coordinates(key: &mut Value) -> Option<()> {
    let size = [("P-256", 32), ("P-384", 48)].iter().find(|(curve, _)| key["crv"] == *curve)?.1;
    for name in ["x", "y"] {
        let bytes = BASE64.decode(key[name].as_str()?).ok()?;
        key[name] = BASE64.encode([vec![0; usize::saturating_sub(size, bytes.len())], bytes].concat()).into();
    }
    Some(())
}
