//! Every action of the console, in real Chromium.

use crate::chromium::Browser;
use crate::support::{Relay, User, close_code, talk, text};
use crate::team::Team;
use serde_json::json;
use std::time::SystemTime;
use tofu_relay_client::Mac;
use tofu_relay_testkit::ADMIN_TOKEN;
use tofu_relay_testkit::http::Method;

const HOSTILE: &str = r#"<img src=x>"'&amp; {{ 1 }}"#;

/// Selects a part of the form that has this action.
fn form(action: &str, part: &str) -> String {
    format!("form:has([name=action][value={action}]) {part}")
}

async fn press(browser: &mut Browser, action: &str) {
    browser.tab_to(&form(action, "button")).await.enter().await;
}

async fn submit(browser: &mut Browser, action: &str, field: &str, typed: &str) {
    browser.tab_to(&form(action, &format!("[name={field}]"))).await.type_in(typed).await;
    press(browser, action).await;
}

/// The first press only leads to the question.
async fn confirm(browser: &mut Browser, action: &str) {
    press(browser, action).await;
    assert!(browser.text("h1").await.ends_with('?') && browser.text("#notice").await.is_empty());
    press(browser, action).await;
}

async fn shows(browser: &mut Browser, words: &[&str]) {
    let page = browser.text("main").await;
    assert!(words.iter().all(|word| page.contains(word)), "{words:?} in: {page}");
}

async fn open_console(relay: &Relay) -> Browser {
    let mut browser = Browser::start().await;
    browser.go(&format!("http://{}/admin/", relay.a().admin_addr())).await;
    browser.look("console-sign-in").await;
    browser.tab_to("[name=token]").await.type_in(ADMIN_TOKEN).await.enter().await;
    browser
}

async fn add_history(relay: &Relay, user: &User) {
    let mut record = relay.record(user).await;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() / (5 * 3600);
    let window = |age: u64| json!({ "window": now - age, "messages": age * 7919 % 1009 * (age % 4), "seconds": 0, "granted": 0 });
    record["history"] = (1..130).map(window).collect();
    assert_eq!(relay.admin(Method::POST, "/admin/import", Some(json!({ "records": [record] }))).await.status, 200);
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn every_action_on_an_account() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let (relay, mut chromium) = (&team.relay, open_console(&team.relay).await);
    let browser = &mut chromium;
    browser.tab_to("nav [href$=accounts]").await.enter().await;
    browser.look("accounts-empty").await;
    browser
        .tab_to("[name=name]")
        .await
        .type_in(HOSTILE)
        .await
        .tab_to("[name=email]")
        .await
        .type_in("ana@team.example")
        .await;
    press(browser, "create").await;
    browser.look("new-key").await;
    let key = browser.text("#key").await;
    let user = User { id: key[6..14].to_owned(), key, refresh_token: String::new() };
    let profile = || user.get(relay.b(), "/profile");
    assert_eq!(profile().await.json["name"], HOSTILE);
    add_history(relay, &user).await;

    browser.tab_to("nav [href$=accounts]").await.enter().await;
    browser.tab_to("[name=search]").await.type_in("IMG").await.enter().await;
    browser.look("accounts").await;
    browser.tab_to("tbody a").await.enter().await;
    assert_eq!(
        (browser.text("h1").await, browser.evaluate("document.images.length").await),
        (HOSTILE.into(), json!(0))
    );

    submit(browser, "rename", "name", "Ana").await;
    submit(browser, "tier", "tier", "three").await;
    submit(browser, "grant", "credits", "5000").await;
    submit(browser, "label", "label", "Laptop").await;
    submit(browser, "link", "subject", "583231").await;
    shows(browser, &["Ana", "three-rooms", "5,000 left", "583231", "on the busiest day"]).await;
    assert_eq!(relay.keys(&user).await[0]["label"], "Laptop");
    let mac = user.sign_in(relay).await;
    let mut pair = relay.pair(&mac).await;
    submit(browser, "issue", "label", "Spare").await;
    let spare = User { key: browser.text("#key").await, ..user.clone() };
    browser.tab_to("main > p a").await.enter().await;
    browser.look("account").await;

    confirm(browser, "suspend").await;
    assert_eq!((close_code(&mut pair.at_mac).await, profile().await.status), (Some(4103), 403));
    press(browser, "restore").await;
    assert_eq!(profile().await.status, 200);
    confirm(browser, "unlink").await;
    shows(browser, &["The identity is unlinked"]).await;

    let revoke = format!("[aria-label='Revoke the key {}']", text(&relay.keys(&user).await[0]["key_id"]));
    browser.tab_to(&revoke).await.enter().await;
    browser.look("confirm").await;
    browser.tab_to(".cancel").await.enter().await;
    assert_eq!(profile().await.status, 200);
    browser.tab_to(&revoke).await.enter().await;
    submit(browser, "revoke", "keep_macs", " ").await;
    let statuses = async || {
        [
            profile().await.status,
            mac.get(relay.b(), "/profile").await.status,
            spare.get(relay.b(), "/profile").await.status,
        ]
    };
    assert_eq!(statuses().await, [401, 200, 200]);
    browser.tab_to(&revoke).await.enter().await;
    press(browser, "revoke").await;
    assert_eq!(statuses().await, [401, 401, 200]);
    confirm(browser, "revoke-all").await;
    assert_eq!(statuses().await, [401; 3]);
    confirm(browser, "delete").await;
    assert_eq!(statuses().await, [410; 3]);
    shows(browser, &["The account is deleted", "There are no accounts"]).await;

    let events = "account_created account_renamed tier_set grant_set key_labelled identity_linked key_issued \
        account_suspended account_restored identity_unlinked key_revoked account_deleted";
    for event in events.split_whitespace() {
        relay.audited(event, &[&user.id]).await;
    }
    chromium.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn every_action_on_a_room() {
    let relay = Relay::redis();
    let (user, other) = (relay.account("ana", "default").await, relay.account("bo", "default").await);
    let (mut pair, _also, lone) = (relay.pair(&user).await, relay.pair(&other).await, Mac::new());
    lone.register(&other.at(relay.b())).await.unwrap();
    let room = pair.mac.room_id().clone();
    Mac::for_room(room.clone()).register(&user.at(relay.a())).await.unwrap_err();

    let mut browser = open_console(&relay).await;
    shows(&mut browser, &["Redis", "secret_mismatch"]).await;
    browser.look("overview").await;
    // The cookie goes to every port of this host, so this is the same session on the other node.
    browser.go(&format!("http://{}/admin/console/rooms", relay.b().admin_addr())).await;
    browser.look("rooms").await;
    browser.tab_to("[name=search]").await.type_in(room.as_str()).await.enter().await;
    browser.tab_to("tbody a").await.enter().await;
    let seats = relay.admin(Method::GET, &format!("/admin/rooms/{room}"), None).await.json["seats"].take();
    let nodes = ["mac", "ios"].map(|role| text(&seats[role]["node_id"]));
    shows(
        &mut browser,
        &[&nodes[0], &nodes[1], &pair.mac.public_key().fingerprint().to_string(), "termonmac service restart"],
    )
    .await;
    browser.look("room").await;

    // Another origin's page, with the browser's cookie and without the token.
    let page = text(&browser.evaluate("location.href").await);
    let forged = "<input name=action value=forget><input name=confirmed value=yes><button>";
    browser.go(&format!("http://{}/healthz", relay.a().addr())).await;
    browser.evaluate(&format!("document.body.innerHTML = '<form method=post action={page}>{forged}'")).await;
    browser.tab_to("button").await.enter().await;
    shows(&mut browser, &["another site"]).await;
    talk(&mut pair).await;

    browser.go(&page).await;
    confirm(&mut browser, "kick").await;
    assert_eq!(close_code(&mut pair.at_mac).await, Some(1013));
    confirm(&mut browser, "forget").await;
    assert_eq!(relay.admin(Method::GET, &format!("/admin/rooms/{room}"), None).await.status, 404);
    relay.audited("seat_kicked", &[room.as_str()]).await;
    relay.audited("room_forgotten", &[room.as_str()]).await;

    browser.tab_to("header button").await.enter().await;
    shows(&mut browser, &["You are signed out", "Admin token"]).await;
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn finding_who_joined_a_room_and_blocking_that_phone() {
    let relay = Relay::redis();
    let (ana, mut chromium) = (relay.account("ana", "default").await, open_console(&relay).await);
    let (mut pair, browser) = (relay.pair(&ana).await, &mut chromium);
    browser.go(&format!("http://{}/admin/console/rooms/{}", relay.a().admin_addr(), pair.mac.room_id())).await;
    browser.tab_to("td [name=name]").await.type_in(HOSTILE).await.enter().await;
    browser.tab_to("label [name=name]").await.type_in("Desk").await.enter().await;
    shows(browser, &["Room Desk", &format!("The phone “{HOSTILE}” joined")]).await;

    browser.tab_to("nav [href$=history]").await.enter().await;
    browser.tab_to("[name=person]").await.type_in("ana@example.com").await;
    browser.tab_to("[name=event]").await.type_in("joined").await;
    browser.tab_to("[role=search] button").await.enter().await;
    assert_eq!(browser.evaluate("document.querySelectorAll('tbody tr').length").await, 1);
    browser.look("history").await;
    confirm(browser, "block").await;
    assert_eq!(close_code(&mut pair.at_phone).await, Some(1008));
    shows(browser, &["The phone is blocked", "An admin blocked the phone"]).await;
    browser.look("room-with-block").await;
    confirm(browser, "unblock").await;
    browser.tab_to(".subtitle a").await.enter().await;
    shows(browser, &["Desk", "online", HOSTILE]).await;
    browser.look("account-with-devices").await;
    chromium.close().await;
}
