//! The operator's commands, against running relays.

use crate::support::{Relay, Run, User, close_code, command, run, talk, text};
use serde_json::{Value, json};
use std::process::Stdio;
use tofu_relay_client::{Mac, Pair};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{ADMIN_TOKEN, Port, eventually};

on_both_engines!(
    an_account_from_creation_to_deletion,
    room_show_says_why_and_kick_keeps_the_pin,
    long_lists_come_in_pages
);

async fn an_account_from_creation_to_deletion(relay: Relay) {
    let created =
        relay.run(&["account", "create", "--name", "Büro Mac", "--email", "office@example.com", "--json"]).json();
    let [id, key, refresh_token] = ["user_id", "api_key", "refresh_token"].map(|field| text(&created[field]));
    let issued = User { id: id.clone(), key, refresh_token };
    relay.run(&["account", "list"]).says(&["EMAIL", &id, "Büro Mac", "office@example.com"]);
    relay.run(&["account", "set-tier", "OFFICE@example.com", "gold"]).fails(&["no such tier", "default, metered"]);
    relay.run(&["account", "set-tier", "büro mac", "three-rooms"]).says(&["three-rooms"]);
    relay.run(&["account", "grant", &id, "500"]).says(&["500 of 500"]);
    relay.run(&["account", "grant", &id, "9999999999999999"]).fails(&["at most"]);
    assert_eq!(issued.get(relay.a(), "/api/rooms").await.json["limit"], 3);

    let mut pair = relay.pair(&issued.sign_in(&relay).await).await;
    relay.run(&["account", "show", &id]).says(&["1 in use (the quota is 3), 1 pinned", "none is recorded"]);
    relay.run(&["key", "issue", &id]).says(&["rdkey_", "only this once"]);
    let keys = relay.admin(Method::GET, &format!("/admin/accounts/{id}/keys"), None).await.json["keys"].take();
    assert_eq!((keys.as_array().unwrap().len(), &keys[1]["signed_in_with"]), (3, &created["key_id"]));

    let macs_key = text(&keys[1]["key_id"]);
    relay.run(&["key", "revoke", &id, &macs_key]).fails(&["--yes"]);
    relay.run(&["account", "delete", &id]).fails(&["Büro Mac", "--yes"]);
    relay.run(&["key", "revoke", &id, "00000000", "--yes"]).fails(&["no such key"]);
    assert!(
        !relay.run(&["key", "revoke", &id, &issued.key, "--yes"]).fails(&["key list"]).stderr.contains(&issued.key)
    );
    talk(&mut pair).await;
    relay.run(&["key", "revoke", &id, &macs_key, "--yes"]).says(&["Revoked"]);
    assert_eq!(close_code(&mut pair.at_mac).await, Some(4103));
    assert!(!relay.run(&["key", "list", &id]).says(&["active", "revoked", "sign-in with"]).stdout.contains("rdkey_"));

    relay.run(&["account", "delete", "office@example.com", "-y"]).says(&["Pins erased: 1"]);
    assert!(!relay.run(&["account", "list"]).says(&["(deleted)"]).stdout.contains("office"));
    relay.run(&["account", "grant", &id, "5"]).fails(&["was deleted"]);
    for event in ["account_created", "tier_set", "grant_set", "key_issued", "key_revoked", "account_deleted"] {
        relay.audited(event, &[&id]).await;
    }
}

async fn room_show_says_why_and_kick_keeps_the_pin(relay: Relay) {
    let (a, b) = (relay.a(), relay.b());
    let issued = relay.account("user", "one-room").await;
    let user = issued.sign_in(&relay).await;
    let mut pair = relay.pair(&user).await;
    let room = pair.mac.room_id().to_string();
    let nodes = relay.admin(Method::GET, "/admin/nodes", None).await.json["nodes"].take();
    let home = nodes.as_array().unwrap().iter().find(|node| node["address"] == a.addr().to_string()).unwrap();
    let show = || relay.run(&["room", "show", &room]);
    show().says(&[&pair.mac.public_key().fingerprint().to_string(), &user.id, &text(&home["node_id"]), "used, expiry"]);

    Mac::for_room(pair.mac.room_id().clone()).register(&user.at(b)).await.unwrap_err();
    show().says(&["secret_mismatch", "A Mac was refused", "room forget"]);
    assert_eq!(
        relay.admin(Method::GET, &format!("/admin/rooms/{room}"), None).await.json["last_refusal"]["role"],
        "mac"
    );
    let over_the_limit = Mac::new();
    over_the_limit.register(&user.at(b)).await.unwrap_err();
    show().says(&["secret_mismatch"]);
    relay.run(&["room", "show", over_the_limit.room_id().as_str()]).fails(&["its account shows why"]);
    relay.run(&["account", "show", "user"]).says(&["room_limit", over_the_limit.room_id().as_str()]);

    relay.run(&["room", "kick", &room]).fails(&["--yes"]);
    relay.run(&["room", "kick", &room, "--role", "ios", "--yes"]).says(&["Kicked ios from"]);
    assert_eq!(close_code(&mut pair.at_phone).await, Some(1013));
    assert_eq!(
        relay.admin(Method::POST, &format!("/admin/rooms/{room}/kick"), None).await.json["kicked"],
        json!(["mac"])
    );
    assert_eq!(close_code(&mut pair.at_mac).await, Some(1013));

    user.call(Method::POST, a, "/auth/revoke").await;
    pair.mac.register(&user.at(a)).await.unwrap_err();
    show().says(&["key_revoked", "Sign in again", "left the node"]);

    let mut pair = Pair::connect(pair.mac, pair.phone, &issued.at(b), &issued.at(a)).await.unwrap();
    relay.run(&["room", "forget", &room]).fails(&["--yes"]);
    relay.run(&["room", "forget", &room, "--yes"]).says(&["Forgot"]);
    assert_eq!(close_code(&mut pair.at_mac).await, Some(4102));
    over_the_limit.register(&issued.at(a)).await.unwrap();
    for event in ["seat_kicked", "room_forgotten"] {
        relay.audited(event, &[&room]).await;
    }
}

/// The ids on all pages of three.
fn page_through(relay: &Relay, list: &[&str], field: &str, id: &str) -> Vec<String> {
    let (mut ids, mut next) = (Vec::new(), Value::Null);
    loop {
        let after = next.as_str().map_or(vec![], |next| vec!["--after", next]);
        let mut page = relay.run(&[list, &["--json", "--limit", "3"], &after].concat()).json();
        assert!(page[field].as_array().unwrap().len() <= 3);
        ids.extend(page[field].as_array().unwrap().iter().map(|item| text(&item[id])));
        next = page["next"].take();
        if next.is_null() {
            return ids;
        }
    }
}

async fn long_lists_come_in_pages(relay: Relay) {
    let (mut accounts, mut rooms) = (Vec::new(), Vec::new());
    for _ in 0..7 {
        let (user, mac) = (relay.account("twin", "default").await, Mac::new());
        mac.register(&user.at(relay.a())).await.unwrap();
        accounts.push(user.id);
        rooms.push(mac.room_id().to_string());
    }
    assert_eq!(page_through(&relay, &["room", "list", "--account", &accounts[2]], "rooms", "room_id"), rooms[2..3]);
    rooms.sort();
    assert_eq!(page_through(&relay, &["room", "list"], "rooms", "room_id"), rooms);
    let listed = page_through(&relay, &["account", "list"], "accounts", "user_id");
    assert!(listed.is_sorted_by(|one, next| one < next) && accounts.iter().all(|id| listed.contains(id)));

    relay.run(&["room", "list", "--limit", "2"]).says(&[&format!("--after {}", rooms[1])]);
    relay.run(&["account", "show", "twin"]).fails(&["several accounts", &accounts[0]]);
    relay.run(&["account", "show", "nobody"]).fails(&["no account"]);
    for (query, status) in
        [("rooms?limit=2", 200), ("accounts?limit=2", 200), ("rooms?limit=0", 400), ("accounts?after=x", 400)]
    {
        assert_eq!(relay.admin(Method::GET, &format!("/admin/{query}"), None).await.status, status);
    }
    let node_count = || async { relay.run(&["node", "list"]).stdout.lines().count() == 1 + relay.nodes.len() };
    eventually("every node is listed", node_count).await;
}

#[tokio::test]
async fn names_and_emails_are_checked() {
    let relay = Relay::embedded();
    for name in ["", " ", "two\nlines", "\u{1b}[2J", "\u{202e}reversed", &"n".repeat(129)] {
        relay.run(&["account", "create", "--name", name]).fails(&["The name must be"]);
    }
    for email in ["plain", "@example.com", "a b@example.com", "a@example.com\r\n"] {
        relay.run(&["account", "create", "--name", "user", "--email", email]).fails(&["The email must be"]);
    }
    let misspelt = relay.admin(Method::POST, "/admin/accounts", Some(json!({ "name": "user", "teir": "x" }))).await;
    assert!(misspelt.status == 400 && misspelt.text.contains("teir"));
    relay.run(&["account", "create", "--name", "deadbeef"]);
    relay.run(&["account", "show", "deadbeef"]).says(&["deadbeef ("]);
}

#[test]
fn commands_find_the_relay_and_its_token_or_say_what_is_missing() {
    let (relay, unused) = (Relay::embedded(), Port::reserve());
    let (nobody, everywhere) = (unused.addr().to_string(), format!("0.0.0.0:{}", relay.a().admin_addr().port()));
    let folder = relay.folder.path().to_str().unwrap();
    for args in [&["account", "list"][..], &["health"], &["export"]] {
        let refused = run(&[args, &["--admin-listen", &nobody]].concat()).fails(&["no relay is running at", &nobody]);
        assert_eq!(refused.stderr.lines().count(), 1);
    }
    run(&["health", "--admin-listen", &everywhere]).says(&["ready"]);

    let list = ["node", "list", "--admin-listen", &everywhere];
    run(&list).fails(&["wants its admin token", "--data-dir"]);
    run(&[&list[..], &["--admin-token", "not-the-right-admin-token"]].concat()).fails(&["another admin token"]);
    relay.run(&["node", "list", "--admin-listen", &relay.a().addr().to_string()]).fails(&["--admin-listen address"]);

    std::fs::write(relay.folder.path().join("admin-token"), ADMIN_TOKEN).unwrap();
    let mut behind_a_proxy = command(&[&list[..], &["--data-dir", folder]].concat());
    behind_a_proxy.envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, format!("http://{nobody}"))));
    Run::from(behind_a_proxy.output().unwrap()).says(&["SOCKETS"]);

    let config = relay.folder.path().join("relay.toml");
    std::fs::write(&config, format!("admin-listen = \"{everywhere}\"\nadmin-token-file = \"admin-token\"")).unwrap();
    run(&["node", "--config", config.to_str().unwrap(), "list"]).says(&["SOCKETS"]);
}

#[test]
fn a_closed_pipe_is_no_panic() {
    let relay = Relay::embedded();
    run(&["completions", "zsh"]).says(&["#compdef tofu-relay", "set-tier"]);
    for (args, code) in [(&["account", "list"][..], 0), (&["completions", "bash"], 0), (&["export"], 1)] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ended = Run::from(relay.command(args).stdout(Stdio::from(writer)).output().unwrap());
        assert!(ended.code == Some(code) && !ended.stderr.contains("panic"), "{ended:?}");
    }
}
