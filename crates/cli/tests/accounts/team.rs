//! A relay with providers, and a stand-in for a browser that signs in to it.

use crate::description;
use crate::support::{Relay, SIGN_IN, User, code_in, exchange, text};
use serde_json::{Value, json};
use tofu_relay_testkit::http::{self, Method, Response};
use tofu_relay_testkit::{Imitation, RelayNode};

/// No name leads there. The stand-in sends what is meant for it to the node that a test names.
pub const PUBLIC_URL: &str = "https://team.example/relay";

pub struct Team {
    pub relay: Relay,
    pub provider: Imitation,
}

/// A sign-in whose browser has left for the provider.
#[derive(Clone)]
pub struct Visit {
    pub cookie: String,
    /// Where the browser is being sent.
    pub url: String,
}

pub fn claims(subject: &str, email: &str) -> Value {
    json!({ "sub": subject, "email": email, "email_verified": true })
}

/// All but where the providers are.
pub fn common_flags(provider: &Imitation) -> Vec<String> {
    let mut all = vec![
        format!("--public-url={PUBLIC_URL}"),
        format!("--sign-in-ca-file={}", provider.certificates.ca_file.display()),
        "--allow=@team.example".to_owned(),
    ];
    for kind in ["oidc", "github"] {
        all.push(format!("--{kind}-client-id={}", Imitation::CLIENT_ID));
        all.push(format!("--{kind}-client-secret={}", Imitation::CLIENT_SECRET));
    }
    all
}

impl Team {
    /// `make` is [`Relay::embedded_with`] or [`Relay::redis_with`].
    pub async fn start(make: fn(&[&str]) -> Relay, flags: &[&str]) -> Self {
        let provider = Imitation::start().await;
        provider.script().claims = claims("ana", "ana@team.example");
        Self { relay: Self::relay_for(&provider, make, flags), provider }
    }

    pub fn relay_for(provider: &Imitation, make: fn(&[&str]) -> Relay, flags: &[&str]) -> Relay {
        let mut all = common_flags(provider);
        all.extend([format!("--oidc-issuer={}/", provider.url()), format!("--github-url={}/github", provider.url())]);
        all.retain(|flag| !flag.starts_with("--allow") || !flags.iter().any(|own| own.starts_with("--allow")));
        make(&Vec::from_iter(all.iter().map(String::as_str).chain(flags.iter().copied())))
    }

    /// As far as the provider's redirect back to the relay.
    pub async fn authorize(&self, route: &str) -> Visit {
        self.go_to_provider(Visit::start(self.relay.a(), route).await).await
    }

    pub async fn go_to_provider(&self, visit: Visit) -> Visit {
        let client = http::client_trusting(Some(&self.provider.certificates), None);
        Visit { url: location(&http::send(client.get(&visit.url)).await.unwrap()), ..visit }
    }

    /// It starts on one node, and ends on the other.
    pub async fn attempt(&self, route: &str) -> Response {
        self.authorize(route).await.finish(self.relay.b()).await
    }

    pub async fn sign_in(&self, route: &str) -> User {
        mac_of(&self.relay, &self.attempt(route).await).await
    }

    pub async fn accounts(&self) -> Vec<Value> {
        let mut accounts = self.relay.admin(Method::GET, "/admin/accounts", None).await.json["accounts"].take();
        accounts.as_array_mut().unwrap().drain(..).filter(|account| account["name"] != "Owner").collect()
    }
}

impl Visit {
    pub async fn start(node: &RelayNode, route: &str) -> Self {
        Self::started_by(Self::follow_link(node, route).await)
    }

    pub fn started_by(reply: Response) -> Self {
        let url = location(&reply);
        Self { cookie: reply.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap().to_owned(), url }
    }

    /// Opens the sign-in page, and asks for its link to that provider.
    pub async fn follow_link(node: &RelayNode, route: &str) -> Response {
        Self::follow(&http::get(node.addr(), SIGN_IN, None).await.text, node, route).await
    }

    pub async fn follow(page: &str, node: &RelayNode, route: &str) -> Response {
        let link = page.split('"').find(|part| part.contains(&format!("/auth/{route}?"))).expect(page);
        Self { cookie: String::new(), url: link.replace("&#38;", "&") }.finish(node).await
    }

    pub async fn finish(&self, node: &RelayNode) -> Response {
        let path = self.url.strip_prefix(PUBLIC_URL).expect(&self.url);
        let request = http::client().get(format!("http://{}/relay{path}", node.addr())).header("cookie", &self.cookie);
        let reply = http::send(request).await.unwrap();
        description::check(&Method::GET, path, &reply);
        reply
    }
}

/// Does the Mac's part with the code in a redirect.
pub async fn mac_of(relay: &Relay, redirect: &Response) -> User {
    let code = code_in(redirect);
    assert_eq!(location(redirect), format!("http://127.0.0.1:19837/callback?code={code}&state=c0ffee"));
    let reply = exchange(relay.a(), &code).await;
    User::new(&text(&reply.json["user_id"]), &reply)
}

#[track_caller]
pub fn location(reply: &Response) -> String {
    reply.headers.get("location").unwrap_or_else(|| panic!("{}", problem(reply))).to_str().unwrap().to_owned()
}

/// What a page's alert says.
pub fn problem(page: &Response) -> &str {
    page.text.split_once("role=\"alert\">").and_then(|(_, rest)| rest.split('<').next()).unwrap_or(&page.text)
}

#[track_caller]
pub fn assert_refused(page: &Response, status: u16, words: &str) {
    assert!(
        page.status == status && problem(page).contains(words),
        "not {status} {words:?}: {} {}",
        page.status,
        problem(page)
    );
}
