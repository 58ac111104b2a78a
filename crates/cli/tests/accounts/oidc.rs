//! Sign-in through an OpenID provider that can be told to misbehave.

use crate::support::{Relay, SIGN_IN, run, talk};
use crate::team::{PUBLIC_URL, Team, Visit, assert_refused, claims, mac_of};
use futures_util::future::join_all;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use tofu_relay_testkit::http::{self, Method};
use tofu_relay_testkit::{Certificates, Imitation, eventually};

const FAILURE_BURST: usize = 60;

#[tokio::test]
async fn a_member_starts_on_one_node_ends_on_another_and_keeps_one_account() {
    let team = Team::start(Relay::redis_with, &["--sign-in-tier=three-rooms"]).await;
    team.provider.script().claims["name"] = "Ana <b>".into();
    let mac = team.sign_in("oidc").await;
    let profile =
        json!({ "user_id": mac.id, "name": "Ana <b>", "email": "ana@team.example", "primary_provider": "oidc" });
    assert_eq!(mac.get(team.relay.b(), "/profile").await.json, profile);
    assert_eq!(mac.get(team.relay.b(), "/api/rooms").await.json["tier"], "three-rooms");
    talk(&mut team.relay.pair(&mac).await).await;

    team.provider.script().claims = claims("ana", "renamed@team.example");
    assert_eq!(team.sign_in("oidc").await.id, mac.id);
    team.provider.script().claims = claims("successor", "ana@team.example");
    assert_refused(&team.attempt("oidc").await, 403, "has your email address already");

    team.relay.run(&["key", "list", "ana@team.example"]).says(&["sign-in at 127.0.0.1"]);
    team.relay.audited("account_created", &[&mac.id, "identity_id"]).await;
    let kept = team.relay.log() + &team.relay.run(&["export"]).says(&[]).stdout;
    assert!(!kept.contains(Imitation::ACCESS_TOKEN) && !kept.contains(Imitation::CLIENT_SECRET));
    assert!(!team.relay.log().contains("ana@"));
}

#[tokio::test]
async fn racing_first_sign_ins_make_one_account() {
    for make in [Relay::embedded_with, Relay::redis_with] {
        let team = Team::start(make, &[]).await;
        let visits = join_all((0..8).map(|_| team.authorize("oidc"))).await;
        let replies =
            join_all(visits.iter().zip(team.relay.nodes.iter().cycle()).map(|(it, node)| it.finish(node))).await;
        let macs = join_all(replies.iter().map(|reply| mac_of(&team.relay, reply))).await;
        assert_eq!(BTreeSet::from_iter(macs.iter().map(|mac| &mac.id)).len(), 1);
        assert_eq!(team.accounts().await.len(), 1);
    }
}

#[tokio::test]
async fn a_token_that_proves_nothing_is_refused() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    for (claim, value, cause) in [
        ("iss", json!("https://other.example"), "Invalid issuer"),
        ("aud", json!("another-client"), "Invalid audiences"),
        ("aud", json!(["relay", "another-client"]), "other audiences"),
        ("nonce", json!("another"), "Invalid nonce"),
        ("nonce", Value::Null, "Invalid nonce"),
        ("exp", json!(1_700_000_000), "Expired"),
        ("alg", json!("none"), "Signature"),
        ("alg", json!("HS256"), "Signature"),
        ("sub", json!(""), "subject"),
    ] {
        team.provider.script().claims = claims("ana", "ana@team.example");
        team.provider.script().claims[claim] = value;
        assert_refused(&team.attempt("oidc").await, 400, cause);
    }
    team.provider.script().claims = claims("ana", "ana@team.example");
    team.provider.script().signing_key = 1;
    assert_refused(&team.attempt("oidc").await, 400, "Signature");
    assert!(team.accounts().await.is_empty());
    team.relay.audited("refusal", &["sign_in_unproven"]).await;

    team.provider.script().signing_key = 0;
    team.provider.script().claims["aud"] = json!(["relay", "a-project"]);
    team.provider.script().claims["azp"] = "relay".into();
    team.sign_in("oidc").await;
}

#[tokio::test]
async fn a_new_signing_key_works_at_once_and_the_old_one_does_not() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    team.sign_in("oidc").await;
    team.provider.script().published_key = 1;
    assert_refused(&team.attempt("oidc").await, 400, "Signature");
    team.provider.script().signing_key = 1;
    team.sign_in("oidc").await;
}

#[tokio::test]
async fn a_callback_works_once_and_only_in_the_browser_that_began_it() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let (visit, other, b) = (team.authorize("oidc").await, team.authorize("oidc").await, team.relay.b());
    for cookie in [String::new(), other.cookie.clone()] {
        let reply = Visit { cookie, ..visit.clone() }.finish(b).await;
        assert_refused(&reply, 400, "another browser");
        assert!(!reply.headers.contains_key("set-cookie"), "the other browser's own sign-in goes on");
    }
    let at_github = Visit { url: visit.url.replace("/oidc/", "/github/"), ..visit.clone() };
    assert_refused(&at_github.finish(b).await, 400, "another browser");
    // A stolen code in the thief's own sign-in fails PKCE.
    assert_refused(
        &Visit { url: other.url.replace("code=1", "code=0"), ..other }.finish(b).await,
        400,
        "invalid_grant",
    );

    let (first, second) = tokio::join!(visit.finish(team.relay.a()), visit.finish(b));
    assert_eq!(BTreeSet::from([first.status, second.status]), BTreeSet::from([303, 400]));
    assert_refused(&visit.finish(b).await, 400, "This sign-in is over");
    assert!(first.headers["set-cookie"].to_str().unwrap().contains("Max-Age=0"));
}

#[tokio::test]
async fn a_stranger_who_only_starts_costs_the_store_nothing_and_the_provider_one_request() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let store_keys = || BTreeSet::from_iter(team.relay.redis.as_ref().unwrap().query::<Vec<String>>(&["KEYS", "*"]));
    let before = store_keys();
    let starts = join_all((0..20).map(|_| Visit::follow_link(team.relay.a(), "oidc"))).await;
    let cookie = starts[0].headers["set-cookie"].to_str().unwrap();
    assert!(cookie.starts_with("__Host-") && cookie.ends_with("Path=/; SameSite=Lax; HttpOnly; Secure"), "{cookie}");
    assert_eq!(team.provider.script().requests.len(), 1);

    team.provider.script().claims = claims("bo", "bo@other.example");
    assert_eq!(team.attempt("oidc").await.status, 403);
    assert_eq!(store_keys(), before);

    let visit = team.authorize("oidc").await;
    let made_up = Visit { url: visit.url.replace("code=", "code=x"), ..visit };
    for _ in 0..FAILURE_BURST + 2 {
        assert_refused(&made_up.finish(team.relay.b()).await, 400, "refused the code");
    }
    team.provider.script().claims = claims("ana", "ana@team.example");
    team.sign_in("oidc").await;
}

#[tokio::test]
async fn a_link_from_another_site_only_shows_the_page() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    let request = http::client().get(format!("http://{}/auth/github?port=1&state=%22%3E", team.relay.a().addr()));
    let page = http::send(request.header("sec-fetch-site", "cross-site")).await.unwrap();
    assert!(page.status == 200 && !page.headers.contains_key("set-cookie"));
    let link = page.text.find(&format!(r#"href="{PUBLIC_URL}/auth/github?port=1&#38;state=%22%3E""#)).unwrap();
    assert!(link < page.text.find(r#"<form method="post" action="web-login?port=1"#).unwrap());
}

#[tokio::test]
async fn others_are_told_whom_to_ask() {
    let team = Team::start(Relay::embedded_with, &["--sign-in-contact=it@team.example"]).await;
    for (person, words) in [
        (claims("bo", "<i>@notteam.example"), "&#60;i&#62;@notteam.example may not use this relay"),
        (json!({ "sub": "cy", "email": "cy@team.example", "email_verified": false }), "no verified email"),
        (json!({ "sub": "cy", "email": "cy@team.example" }), "no verified email"),
        (
            json!({ "sub": "di", "email": "di@team.example", "email_verified": true, "hd": "other.example" }),
            "not manage",
        ),
    ] {
        team.provider.script().claims = person;
        let page = team.attempt("oidc").await;
        assert_refused(&page, 403, words);
        assert_refused(&page, 403, "ask it@team.example");
    }
    let visit = team.authorize("oidc").await;
    let cancelled = Visit { url: visit.url.replace("code=", "error=access_denied&x="), ..visit };
    assert_refused(&cancelled.finish(team.relay.a()).await, 403, "did not sign you in");
    assert!(team.accounts().await.is_empty());
}

#[tokio::test]
async fn everyone_needs_no_address_and_an_unverified_one_is_not_kept() {
    let team = Team::start(Relay::embedded_with, &["--allow=everyone"]).await;
    team.provider.script().discovery = json!({ "userinfo_endpoint": format!("{}/me", team.provider.url()) });
    team.provider.script().claims =
        json!({ "sub": "cy", "name": "a\nb", "email": "cy@team.example", "email_verified": "false" });
    let profile = team.sign_in("oidc").await.get(team.relay.a(), "/profile").await.json;
    assert!(profile["name"] == "cy" && profile["email"].is_null(), "{profile}");
    team.provider.script().claims = json!({ "sub": "without an address, and the user info is missing" });
    team.sign_in("oidc").await;
    assert!(team.relay.log().contains("--sign-in-tier"), "it warns of unlimited credits");
}

#[tokio::test]
async fn the_address_may_come_from_the_user_info_of_the_same_subject() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    team.provider.script().discovery = json!({ "userinfo_endpoint": format!("{}/me", team.provider.url()) });
    team.provider.script().claims = json!({ "sub": "ana" });
    team.provider.script().replies.insert("/me".into(), (200, claims("bo", "bo@team.example")));
    assert_refused(&team.attempt("oidc").await, 503, "user info");
    team.provider.script().replies.insert("/me".into(), (200, claims("ana", "ana@team.example")));
    assert_eq!(team.sign_in("oidc").await.get(team.relay.a(), "/profile").await.json["email"], "ana@team.example");
}

#[tokio::test]
async fn a_provider_that_is_silent_or_broken_gives_a_clear_page_and_is_used_once_it_is_back() {
    let provider = Imitation::start().await;
    provider.script().is_silent = true;
    let team = Team { relay: Team::relay_for(&provider, Relay::embedded_with, &[]), provider };
    assert!(team.provider.script().requests.is_empty(), "the start asks it nothing");
    let start = || Visit::follow_link(team.relay.a(), "oidc");
    let page = start().await;
    assert_refused(&page, 503, "timed out");
    assert!(page.text.contains("<form"), "a key still works");

    team.provider.script().is_silent = false;
    for (field, value, cause) in [
        ("issuer", "https://other.example", "it calls itself https://other.example"),
        ("authorization_endpoint", "http://other.example/", "no TLS"),
    ] {
        team.provider.script().discovery = json!({ field: value });
        eventually(cause, || async { start().await.text.contains(cause) }).await;
    }
    team.provider.script().discovery = Value::Null;
    eventually("it is used again", || async { start().await.status == 303 }).await;
    team.provider.script().replies.insert("/token".into(), (502, Value::Null));
    assert_refused(&team.attempt("oidc").await, 503, "502");
    team.provider.script().replies.insert("/token".into(), (401, Value::Null));
    let visit = team.authorize("oidc").await;
    let page = visit.finish(team.relay.a()).await;
    assert_refused(&page, 503, "client id and secret");
    assert!(!page.headers.contains_key("set-cookie"), "a reload may work");
}

#[tokio::test]
async fn a_wrong_secret_an_unknown_authority_and_a_plain_endpoint_are_named() {
    let other = Certificates::generate();
    let team = Team::start(Relay::embedded_with, &[&format!("--sign-in-ca-file={}", other.ca_file.display())]).await;
    assert_refused(&Visit::follow_link(team.relay.a(), "oidc").await, 503, "--sign-in-ca-file");

    let team = Team::start(Relay::embedded_with, &["--oidc-client-secret=wrong", "--github-client-secret=wrong"]).await;
    for route in ["oidc", "github"] {
        assert_refused(&team.attempt(route).await, 503, "client id and secret");
    }

    let team = Team::start(Relay::embedded_with, &[]).await;
    team.provider.script().discovery = json!({ "token_endpoint": "http://host.invalid/token" });
    assert_refused(&team.attempt("oidc").await, 503, "without TLS");
}

#[tokio::test]
async fn without_a_provider_there_is_only_the_form() {
    let relay = Relay::embedded();
    assert!(!http::get(relay.a().addr(), SIGN_IN, None).await.text.contains("<a "));
    for path in ["/auth/oidc?port=1&state=a", "/auth/github/callback"] {
        assert_eq!(crate::support::call(Method::GET, relay.a().addr(), path, None, None).await.status, 404);
    }
}

#[test]
fn settings_that_cannot_work_stop_the_start() {
    let folder = tempfile::tempdir().unwrap();
    let secret = folder.path().join("secret");
    std::fs::write(&secret, "hunter2\n").unwrap();
    let check = |flags: &str| {
        let flags = format!("serve --check --data-dir={} {flags}", folder.path().display());
        run(&Vec::from_iter(flags.split_whitespace()))
    };
    let oidc =
        format!("--oidc-issuer=https://id.invalid --oidc-client-id=a --oidc-client-secret-file={}", secret.display());
    let whole = format!("{oidc} --allow=@a.example --public-url=relay.example");
    check(&whole).says(&["id.invalid, with the redirect address https://relay.example/auth/oidc/callback"]);
    check(&format!("{oidc} --allow=everyone --domain=relay.example.com"))
        .says(&["https://relay.example.com/auth/oidc/"]);
    for (flags, cause) in [
        (format!("{oidc} --public-url=relay.example"), "needs --allow"),
        (format!("{oidc} --allow=everyone"), "--public-url or --domain"),
        (format!("{whole} --public-url=http://relay.example"), "only to loopback"),
        (format!("{whole} --oidc-issuer=http://id.invalid"), "only to loopback"),
        (format!("{whole} --allow=a.example"), "number 2"),
        (format!("{whole} --allow=github:ana"), "--github-client-id"),
        (format!("{whole} --sign-in-tier=gold"), "--tiers"),
        (format!("{whole} --oidc-client-secret=hunter2"), "exclude each other"),
        ("--oidc-client-id=a".to_owned(), "--oidc-issuer"),
        ("--github-client-id=a".to_owned(), "--github-client-secret"),
        ("--allow=everyone".to_owned(), "goes with a provider"),
    ] {
        assert!(!check(&flags).fails(&[cause]).stderr.contains("hunter2"));
    }
}
