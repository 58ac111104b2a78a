//! The console's guards and lists, as HTTP. `console_browser.rs` uses its forms.

use crate::description;
use crate::support::{Relay, User};
use crate::team::{Team, assert_refused, location};
use serde_json::json;
use std::collections::BTreeSet;
use tofu_relay_client::Mac;
use tofu_relay_testkit::http::{self, Method, Response};
use tofu_relay_testkit::{ADMIN_TOKEN, RelayNode, eventually};

struct Session {
    cookie: String,
    csrf: String,
}

async fn send(node: &RelayNode, path: &str, headers: &[(&str, &str)], form: Option<String>) -> Response {
    let method = if form.is_some() { Method::POST } else { Method::GET };
    let request = http::client().request(method.clone(), format!("http://{}{path}", node.admin_addr()));
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let reply = http::send(request.body(form.unwrap_or_default())).await.unwrap();
    description::check(&method, path, &reply);
    reply
}

/// The text that follows each `start`, up to a quote.
fn values<'a>(page: &'a Response, start: &'a str) -> impl Iterator<Item = &'a str> {
    page.text.split(start).skip(1).map(|rest| rest.split('"').next().unwrap())
}

impl Session {
    async fn begin(node: &RelayNode) -> Self {
        let reply = send(node, "/admin/console/sign-in", &[], Some(format!("token={ADMIN_TOKEN}"))).await;
        let (cookie, rules) = reply.headers["set-cookie"].to_str().unwrap().split_once("; ").unwrap();
        assert_eq!(rules, "Max-Age=3600; Path=/admin; SameSite=Strict; HttpOnly");
        let page = send(node, "/admin/", &[("cookie", cookie)], None).await;
        Self { cookie: cookie.to_owned(), csrf: values(&page, r#"name="csrf" value=""#).next().unwrap().to_owned() }
    }

    async fn get(&self, node: &RelayNode, path: &str) -> Response {
        send(node, path, &[("cookie", &self.cookie)], None).await
    }

    async fn post(&self, node: &RelayNode, path: &str, form: &str) -> Response {
        send(node, path, &[("cookie", &self.cookie)], Some(format!("csrf={}&{form}", self.csrf))).await
    }

    /// The ids that a list links to, through all its pages.
    async fn walk(&self, node: &RelayNode, list: &str, query: &str) -> Vec<String> {
        let (mut ids, mut next) = (Vec::new(), Some(query.to_owned()));
        while let Some(query) = next {
            let page = self.get(node, &format!("{list}{query}")).await;
            ids.extend(values(&page, &format!(r#"href="{list}/"#)).map(str::to_owned));
            next = values(&page, r#"rel="next" href=""#).next().map(|query| query.replace("&#38;", "&"));
        }
        ids
    }
}

fn page_of(user: &User) -> String {
    format!("/admin/console/accounts/{}", user.id)
}

#[tokio::test]
async fn a_session_works_on_every_node_until_it_signs_out_and_opens_no_api() {
    let relay = Relay::redis();
    let (session, accounts) = (Session::begin(relay.a()).await, "/admin/console/accounts");
    let page = session.get(relay.b(), accounts).await;
    assert!(page.status == 200 && page.text.contains("There are no accounts yet"));
    let policy = page.headers["content-security-policy"].to_str().unwrap();
    assert!(policy.starts_with("default-src 'none'; style-src 'sha256-") && policy.contains("form-action 'self';"));
    assert!(session.get(relay.b(), "/admin/console/rooms").await.text.contains("There are no rooms yet"));
    assert_eq!(session.get(relay.b(), "/admin/accounts").await.status, 401);

    assert_eq!(location(&session.post(relay.b(), "/admin/console/sign-out", "").await), "/admin/?done=signed-out");
    assert_eq!(session.get(relay.a(), accounts).await.status, 401);
    assert!(session.get(relay.a(), "/admin/").await.text.contains("Admin token"));
    assert_refused(&session.post(relay.a(), accounts, "name=late").await, 401, "nothing was changed");
    relay.audited("console_sign_in", &["127.0.0.1"]).await;
    relay.audited("console_sign_out", &[]).await;
    assert!(!relay.log().contains(ADMIN_TOKEN) && !relay.log().contains(&session.csrf));
}

#[tokio::test]
async fn signing_in_needs_the_token_is_limited_and_leads_only_into_the_console() {
    let relay = Relay::embedded();
    let sign_in = |form: String| send(relay.a(), "/admin/console/sign-in", &[], Some(form));
    for (next, to) in [
        ("/admin/console/rooms/R", "/admin/console/rooms/R"),
        ("//host.invalid", "/admin/"),
        ("/admin/console/rooms%0A/x", "/admin/"),
    ] {
        assert_eq!(location(&sign_in(format!("token={ADMIN_TOKEN}&next={next}")).await), to);
    }
    let refused = sign_in("token=a-wrong-token-of-some-length".into()).await;
    assert_refused(&refused, 401, "admin token");
    assert!(!refused.headers.contains_key("set-cookie") && !refused.text.contains("a-wrong-token"));
    eventually("guesses get 429", || async { sign_in("token=x".into()).await.status == 429 }).await;

    let behind_tls = [("x-forwarded-proto", "https")];
    let reply = send(relay.a(), "/admin/console/sign-in", &behind_tls, Some(format!("token={ADMIN_TOKEN}"))).await;
    assert!(reply.headers["set-cookie"].to_str().unwrap().ends_with("; Secure"));
}

#[tokio::test]
async fn a_cross_site_post_changes_nothing_and_a_destructive_one_asks_first() {
    let relay = Relay::embedded();
    let (user, node) = (relay.account("user", "default").await, relay.a());
    let (session, other, path) = (Session::begin(node).await, Session::begin(node).await, page_of(&user));
    for (csrf, header) in [
        ("", ("origin", "null")),
        (&other.csrf, ("sec-fetch-site", "same-origin")),
        (&session.csrf, ("sec-fetch-site", "cross-site")),
        (&session.csrf, ("sec-fetch-site", "same-site")),
        (&session.csrf, ("origin", "http://127.0.0.1:1")),
    ] {
        let form = format!("csrf={csrf}&action=delete&confirmed=yes");
        assert_refused(
            &send(node, &path, &[("cookie", &session.cookie), header], Some(form)).await,
            403,
            "nothing was changed",
        );
    }
    let by_link = format!("{path}?csrf={}&action=delete&confirmed=yes", session.csrf);
    assert_eq!(session.get(node, &by_link).await.status, 200);
    let key = relay.keys(&user).await[0]["key_id"].clone();
    for action in ["delete", "suspend", "revoke-all", "revoke"] {
        let page = session.post(node, &path, &format!("action={action}&id={}", key.as_str().unwrap())).await;
        assert!(page.status == 200 && page.text.contains("user?</h1>"), "{action}");
    }
    assert_eq!(user.get(node, "/profile").await.status, 200);
}

#[tokio::test]
async fn a_mistake_is_named_on_the_same_page_and_what_was_typed_stays() {
    let relay = Relay::embedded();
    let (session, user, node) = (Session::begin(relay.a()).await, relay.account("user", "default").await, relay.a());
    let page = session.post(node, "/admin/console/accounts", "name=%22%3E%3Cb%3E&email=nonsense").await;
    assert_refused(&page, 400, "The email must be");
    assert!(page.text.contains(r#"value="&#34;&#62;&#60;b&#62;""#));
    assert_refused(&session.post(node, &page_of(&user), "action=grant&credits=many").await, 400, "credits");
    assert_refused(&session.post(node, &page_of(&user), "action=other").await, 400, "no such action");
    assert_refused(&session.get(node, "/admin/console/accounts/00000000").await, 404, "no such account");
    assert_refused(&session.get(node, "/admin/console/rooms/NONE").await, 404, "No Mac has pinned");
    for (path, cause) in
        [("/admin/console/accounts/zz", "The user_id in"), ("/admin/console/rooms/a%20b", "The room_id in")]
    {
        assert_refused(&session.get(node, path).await, 400, cause);
        assert_refused(&session.post(node, path, "action=kick").await, 400, cause);
        assert_eq!(send(node, path, &[], None).await.status, 401);
    }
}

#[tokio::test]
async fn lists_are_paged_and_searched() {
    let relay = Relay::redis();
    let account = |number: u32| {
        json!({
            "type": "account", "id": format!("{number:08x}"), "name": format!("Person {number}."), "email": null,
            "tier": "default", "created": 1, "deleted": false, "history": [], "credentials": [],
        })
    };
    for start in [0, 600] {
        relay
            .admin(
                Method::POST,
                "/admin/import",
                Some(json!({ "records": Vec::from_iter((start..start + 600).map(account)) })),
            )
            .await;
    }
    let (session, node, accounts) = (Session::begin(relay.a()).await, relay.b(), "/admin/console/accounts");
    let all = session.walk(node, accounts, "").await;
    assert_eq!((all.len(), BTreeSet::from_iter(&all).len()), (1200, 1200));
    assert_eq!(session.walk(node, accounts, "?search=SON+11").await.len(), 111);
    for whole in ["person+1199.", "000004af"] {
        assert!(session.get(node, &format!("{accounts}?search={whole}")).await.text.contains("Person 1199."));
        assert_eq!(session.walk(node, accounts, &format!("?search={whole}")).await, ["000004af"]);
    }

    let (user, macs) = (relay.account("user", "default").await, [(); 30].map(|()| Mac::new()));
    for mac in &macs {
        mac.register(&user.at(node)).await.unwrap();
    }
    let rooms = BTreeSet::from_iter(macs.iter().map(|mac| mac.room_id().to_string()));
    for query in [String::new(), format!("?user_id={}", user.id)] {
        assert_eq!(session.walk(node, "/admin/console/rooms", &query).await, Vec::from_iter(rooms.clone()));
    }
    let wanted = macs[7].room_id().to_string();
    assert_eq!(session.walk(node, "/admin/console/rooms", &format!("?search={wanted}")).await, [wanted]);
}

#[tokio::test]
async fn the_overview_says_that_the_store_is_away_or_has_lost_data() {
    let mut relay = Relay::redis();
    let session = Session::begin(relay.a()).await;
    relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    eventually("a loss", || async { session.get(relay.a(), "/admin/").await.text.contains("has lost data") }).await;
    relay.redis.as_mut().unwrap().kill();
    eventually("an outage", || async {
        session.get(relay.a(), "/admin/").await.text.contains("cannot reach its store")
    })
    .await;
    assert_refused(&session.get(relay.a(), "/admin/console/rooms").await, 503, "The store did not answer");
}

#[tokio::test]
async fn the_overview_names_a_providers_fault_until_a_sign_in_works() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    let session = Session::begin(team.relay.a()).await;
    team.provider.script().replies.insert("/token".into(), (502, json!({})));
    team.attempt("oidc").await;
    assert!(session.get(team.relay.a(), "/admin/").await.text.contains("failed: it answered 502"));
    team.provider.script().replies.clear();
    team.sign_in("oidc").await;
    assert!(session.get(team.relay.a(), "/admin/").await.text.contains("Nothing, as far as"));
}
