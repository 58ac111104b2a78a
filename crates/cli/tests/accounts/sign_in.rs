//! The sign-in page and the code exchange, as HTTP.

use crate::support::{Relay, SIGN_IN, call, code_in, exchange, post_raw, submit};
use tofu_relay_testkit::http::Method;

on_both_engines!(a_code_works_once_even_in_a_race, revoking_a_key_kills_its_code_and_its_macs);

async fn a_code_works_once_even_in_a_race(relay: Relay) {
    let user = relay.account("user", "default").await;
    let code = code_in(&submit(relay.a(), SIGN_IN, &user.key).await);
    let (one, two, three) =
        tokio::join!(exchange(relay.a(), &code), exchange(relay.b(), &code), exchange(relay.b(), &code));
    let mut statuses = [one.status, two.status, three.status];
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 401, 401]);
    for no_code in ["", &user.key, &format!("rdcode_{}{}", user.id, "0".repeat(56))] {
        assert_eq!(exchange(relay.b(), no_code).await.status, 401);
    }
}

async fn revoking_a_key_kills_its_code_and_its_macs(relay: Relay) {
    let user = relay.account("user", "default").await;
    let mac = user.sign_in(&relay).await;
    let code = code_in(&submit(relay.a(), SIGN_IN, &user.key).await);
    user.call(Method::POST, relay.b(), "/auth/revoke").await;
    assert_eq!(exchange(relay.a(), &code).await.status, 401);
    assert!(submit(relay.a(), SIGN_IN, &user.key).await.text.contains("This key was revoked"));
    assert_eq!(mac.get(relay.a(), "/profile").await.status, 401);
}

#[tokio::test]
async fn a_pasted_key_is_tidied_and_a_wrong_one_gets_the_form_again() {
    let relay = Relay::embedded();
    let key = relay.account("user", "default").await.key;
    for pasted in [
        format!("'{key}'"),
        format!("Bearer “{key}”"),
        format!("  {key}\r\n"),
        format!("\u{a0}\"{key}\""),
        format!("{}\n{}", &key[..20], &key[20..]),
    ] {
        assert_eq!(submit(relay.a(), SIGN_IN, &pasted).await.status, 303);
    }
    let unknown = format!("rdkey_{}", "0".repeat(32));
    for (typed, status, cause) in [(&*unknown, 401, "unknown"), (&key[..30], 400, "not a key"), ("", 400, "not a key")]
    {
        let page = submit(relay.a(), SIGN_IN, typed).await;
        assert!(page.status == status && page.text.contains(cause) && page.text.contains("<form"), "{page:?}");
        assert!(typed.is_empty() || !page.text.contains(typed));
    }
}

#[tokio::test]
async fn port_and_state_cannot_steer_the_page_or_the_redirect() {
    let relay = Relay::embedded();
    let key = relay.account("user", "default").await.key;
    let long_state = format!("port=1&state={}", "a".repeat(513));
    let ports = ["0", "65536", "-1", "", "80@host.invalid", "80/x"].map(|port| format!("port={port}&state=a"));
    for query in ports.iter().map(String::as_str).chain(["state=a", "port=1", "port=1&state=", &long_state]) {
        let path = format!("/auth/web-login?{query}");
        for page in [call(Method::GET, relay.a().addr(), &path, None, None).await, submit(relay.a(), &path, &key).await]
        {
            assert!(page.status == 400 && !page.text.contains("<form"), "{query}");
        }
    }

    let state = "%22%3E%3Cscript%3E%0D%0AX%3A%20y%26code%3D1%2B%23";
    let path = format!("/auth/web-login?port=4711&state={state}");
    let page = call(Method::GET, relay.a().addr(), &path, None, None).await;
    let policy = page.headers["content-security-policy"].to_str().unwrap();
    for rule in ["default-src 'none';", "form-action 'self' http://127.0.0.1:4711;", "frame-ancestors 'none';"] {
        assert!(policy.contains(rule), "{policy}");
    }
    assert!(!page.text.contains("script") && page.headers["cache-control"] == "no-store");
    let redirect = submit(relay.a(), &path, &key).await;
    let expected = format!("http://127.0.0.1:4711/callback?code={}&state={state}", code_in(&redirect));
    assert_eq!(redirect.headers["location"], expected);
}

#[tokio::test]
async fn a_bad_body_is_refused_with_its_cause() {
    let relay = Relay::embedded();
    let huge = format!("{{\"code\":\"{}\"}}", "a".repeat(17 << 10));
    for (path, body, status, cause) in [
        ("/auth/exchange", "{}", 400, "missing field `code`"),
        ("/auth/exchange", "{\"code\":", 400, "EOF"),
        ("/auth/refresh", "{\"refresh_token\":7}", 400, "expected a string"),
        ("/auth/exchange", &huge, 413, "over 16384 bytes"),
    ] {
        let reply = post_raw(relay.a().addr(), path, body.to_owned()).await;
        assert!(reply.status == status && reply.text.contains(cause), "{reply:?}");
    }
}
