//! Labels, and revoking a key with the Macs that stem from it.

use crate::support::{Relay, User, close_code, talk, text};
use serde_json::{Value, json};
use tofu_relay_testkit::http::Method;

on_both_engines!(a_leaked_key_goes_alone_or_with_its_macs_or_with_all, a_label_outlasts_a_refresh_but_not_its_account);

async fn a_leaked_key_goes_alone_or_with_its_macs_or_with_all(relay: Relay) {
    let leaked = relay.account("user", "default").await;
    let id = text(&relay.keys(&leaked).await[0]["key_id"]);
    let other =
        User::new(&leaked.id, &relay.admin(Method::POST, &format!("/admin/accounts/{}/keys", leaked.id), None).await);
    let (first, second) = (leaked.sign_in(&relay).await, leaked.sign_in(&relay).await);
    // This one stems from the leaked key through a Mac whose own key is revoked.
    let third = second.sign_in(&relay).await;
    relay
        .run(&["key", "revoke", "user", &text(&relay.keys(&leaked).await[3]["key_id"]), "--keep-macs", "--yes"])
        .says(&[]);
    let (mut stemming, mut unrelated) = (relay.pair(&third).await, relay.pair(&other.sign_in(&relay).await).await);

    relay.run(&["key", "revoke", "user", &id]).fails(&["also revokes 2 Macs"]);
    relay.run(&["key", "revoke", "user", &id, "--keep-macs", "--yes"]).says(&["leaves 2 Macs"]);
    talk(&mut stemming).await;
    relay.run(&["key", "revoke", "user", &id, "--yes"]).says(&["and 2 Macs"]);
    assert_eq!(close_code(&mut stemming.at_mac).await, Some(4103));
    assert_eq!(first.refresh(relay.b()).await.status, 401);
    talk(&mut unrelated).await;

    assert_eq!(relay.run(&["key", "revoke", "user", "--yes"]).code, Some(2));
    relay.run(&["key", "revoke", "user", "--all", "--yes"]).says(&["2 still worked"]);
    assert_eq!(close_code(&mut unrelated.at_mac).await, Some(4103));
    for key in relay.keys(&leaked).await {
        assert!(key["status"] == "revoked" && key["revoked_at"].is_string() && key["macs"] == 0, "{key}");
        relay.audited("key_revoked", &[&text(&key["key_id"])]).await;
    }
}

async fn a_label_outlasts_a_refresh_but_not_its_account(relay: Relay) {
    let user = relay.account("user", "default").await;
    let id = text(&relay.keys(&user).await[0]["key_id"]);
    relay.run(&["key", "issue", "user", "--label", "build server"]).says(&["rdkey_"]);
    relay.run(&["key", "label", "user", &id, "a\u{1b}b"]).fails(&["control character"]);
    relay.run(&["key", "label", "user", "00000000", "x"]).fails(&["no such key"]);
    relay.run(&["key", "label", "user", &id, "laptop"]).says(&[]);
    assert_eq!(user.refresh(relay.a()).await.status, 200);
    relay.run(&["key", "list", "user"]).says(&["laptop", "build server"]);
    relay.run(&["key", "label", "user", &id, ""]).says(&[]);
    assert_eq!(relay.keys(&user).await[0]["label"], Value::Null);

    relay.run(&["account", "delete", "user", "--yes"]).says(&[]);
    if let Some(redis) = &relay.redis {
        let stored: Vec<Vec<u8>> = redis.query(&["HVALS", &format!("tr:account:{{{}}}:credentials", user.id)]);
        assert!(!stored.is_empty() && !String::from_utf8_lossy(&stored.concat()).contains("build server"));
    }
}

#[tokio::test]
async fn a_mac_is_found_though_the_key_between_has_expired_and_is_gone() {
    let (from, relay) = (Relay::embedded(), Relay::redis());
    let leaked = from.account("user", "default").await;
    let last = leaked.sign_in(&from).await.sign_in(&from).await;
    let ids = Vec::from_iter(from.keys(&leaked).await.iter().map(|key| text(&key["key_id"])));
    let mut record = from.record(&leaked).await;
    // In two steps, because an import adds no family that has expired.
    for kind in ["key", "refresh"] {
        let credentials = record["credentials"].as_array_mut().unwrap().iter_mut();
        credentials.filter(|it| it["line"] == ids[1] && it["kind"] == kind).for_each(|it| it["expires"] = 1.into());
        relay.admin(Method::POST, "/admin/import", Some(json!({ "records": [record] }))).await;
    }
    assert_eq!(relay.keys(&leaked).await.len(), 2);
    assert_eq!(relay.keys(&leaked).await[0]["macs"], 1);
    // This clears out what has expired.
    assert_eq!(last.refresh(relay.a()).await.status, 200);
    relay.run(&["key", "revoke", "user", &ids[0], "--with-macs", "--yes"]).says(&["and 1 Mac "]);
    assert_eq!(last.get(relay.a(), "/profile").await.status, 401);
}

#[tokio::test]
async fn an_owner_who_revokes_a_key_signs_out_whoever_used_it_and_nobody_else() {
    let relay = Relay::embedded();
    let issued = relay.account("user", "default").await;
    let (leaked, other) = (issued.sign_in(&relay).await, issued.sign_in(&relay).await);
    let thief = leaked.sign_in(&relay).await;
    assert_eq!(leaked.call(Method::POST, relay.a(), "/auth/revoke").await.status, 200);
    for (user, status) in [(&thief, 401), (&other, 200), (&issued, 200)] {
        assert_eq!(user.get(relay.a(), "/profile").await.status, status);
    }
}
