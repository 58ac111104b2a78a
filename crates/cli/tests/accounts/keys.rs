//! Refreshing, revoking and deleting, and a store that is away or has lost its data.

use crate::support::{Relay, SIGN_IN, User, close_code, code_in, exchange, submit, talk};
use tofu_relay_client::Mac;
use tofu_relay_testkit::eventually;
use tofu_relay_testkit::http::Method;

on_both_engines!(
    two_racing_refreshes_both_give_a_working_pair,
    one_mac_logs_out_and_the_other_stays,
    a_deleted_account_is_gone_everywhere,
    a_replacement_and_a_wrong_key_are_audited,
);

async fn two_racing_refreshes_both_give_a_working_pair(relay: Relay) {
    let user = relay.account("user", "default").await;
    let replies: [_; 2] = tokio::join!(user.refresh(relay.a()), user.refresh(relay.b())).into();
    for winner in replies.map(|reply| User::new(&user.id, &reply)) {
        assert_eq!(winner.get(relay.b(), "/profile").await.status, 200);
        assert_eq!(winner.refresh(relay.a()).await.status, 200);
    }
}

async fn one_mac_logs_out_and_the_other_stays(relay: Relay) {
    let issued = relay.account("user", "default").await;
    let (leaver, stayer) = (issued.sign_in(&relay).await, issued.sign_in(&relay).await);
    let (mut leaving, mut staying) = (relay.pair(&leaver).await, relay.pair(&stayer).await);

    for _ in 0..2 {
        assert_eq!(leaver.call(Method::POST, relay.b(), "/auth/revoke").await.status, 200);
    }
    assert_eq!(close_code(&mut leaving.at_mac).await, Some(4103));
    assert_eq!(close_code(&mut leaving.at_phone).await, Some(4103));
    assert_eq!(leaving.mac.register(&leaver.at(relay.a())).await.unwrap_err().status(), Some(401));
    talk(&mut staying).await;
    assert_eq!(stayer.refresh(relay.a()).await.status, 200);
}

async fn a_deleted_account_is_gone_everywhere(relay: Relay) {
    let (user, other) = (relay.account("user", "default").await, relay.account("other", "default").await);
    let mut pair = relay.pair(&user).await;
    let code = code_in(&submit(relay.a(), SIGN_IN, &user.key).await);
    let path = format!("/admin/accounts/{}", user.id);

    assert_eq!(relay.admin(Method::DELETE, &path, None).await.json["rooms_forgotten"], 1);
    assert_eq!(close_code(&mut pair.at_mac).await, Some(4103));
    assert_eq!(close_code(&mut pair.at_phone).await, Some(4103));

    let b = relay.b();
    assert_eq!(pair.mac.register(&user.at(b)).await.unwrap_err().status(), Some(410));
    for reply in [
        user.get(b, "/api/rooms").await,
        user.refresh(b).await,
        user.call(Method::POST, b, "/auth/revoke").await,
        submit(b, SIGN_IN, &user.key).await,
        exchange(b, &code).await,
        relay.admin(Method::POST, &format!("{path}/keys"), None).await,
    ] {
        assert_eq!(reply.status, 410, "{}", reply.text);
    }
    let shown = relay.admin(Method::GET, &path, None).await.json;
    assert!(
        shown["deleted"] == true && shown["name"] == "" && shown["email"].is_null() && shown["pins"] == 0,
        "{shown}"
    );
    assert_eq!(relay.admin(Method::DELETE, &path, None).await.status, 200);
    Mac::for_room(pair.mac.room_id().clone()).register(&other.at(b)).await.unwrap();
}

async fn a_replacement_and_a_wrong_key_are_audited(relay: Relay) {
    let (user, mac) = (relay.account("user", "default").await, Mac::new());
    let _first = mac.register(&user.at(relay.a())).await.unwrap();
    let _second = mac.register(&user.at(relay.b())).await.unwrap();
    Mac::for_room(mac.room_id().clone()).register(&user.at(relay.a())).await.unwrap_err();

    let room = mac.room_id().as_str();
    relay.audited("pin", &[room, &user.id, &mac.public_key().fingerprint().to_string(), "127.0.0.1"]).await;
    relay.audited("replacement", &[room, "role=mac"]).await;
    relay.audited("refusal", &[room, "secret_mismatch"]).await;
}

async fn statuses(relay: &Relay, user: &User, code: &str) -> [u16; 5] {
    let node = relay.a();
    let replies: [_; 5] = tokio::join!(
        user.get(node, "/profile"),
        user.refresh(node),
        user.call(Method::POST, node, "/auth/revoke"),
        submit(node, SIGN_IN, &user.key),
        exchange(node, code),
    )
    .into();
    replies.map(|reply| reply.status)
}

#[tokio::test]
async fn a_store_that_is_away_or_emptied_is_never_a_bad_credential() {
    let mut relay = Relay::redis();
    let user = relay.account("user", "default").await;
    let code = code_in(&submit(relay.a(), SIGN_IN, &user.key).await);

    relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    assert_eq!(statuses(&relay, &user, &code).await, [503; 5]);
    relay.redis.as_mut().unwrap().kill();
    assert_eq!(statuses(&relay, &user, &code).await, [503; 5]);
    assert_eq!(relay.admin(Method::GET, "/admin/accounts", None).await.status, 503);
    eventually("health fails", || async { relay.run(&["health"]).code == Some(1) }).await;
}

#[tokio::test]
async fn a_key_that_the_http_api_refuses_is_audited() {
    let relay = Relay::embedded();
    for (method, path) in [
        (Method::GET, "/profile"),
        (Method::GET, "/usage"),
        (Method::GET, "/usage/history"),
        (Method::GET, "/api/rooms"),
        (Method::DELETE, "/api/rooms/ROOM"),
    ] {
        let user = relay.account("user", "default").await;
        assert_eq!(user.call(Method::POST, relay.a(), "/auth/revoke").await.status, 200);
        assert_eq!(user.call(method, relay.a(), path).await.status, 401);
        relay.audited("refusal", &[&user.id, "key_revoked", "127.0.0.1"]).await;
        assert!(!relay.log().contains(&user.key));
    }
}
