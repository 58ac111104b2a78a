//! What a help desk asks: is the Mac online, which phones and keys are whose, what was refused, and what to do.

use crate::support::{Relay, close_code, text};
use serde_json::json;
use tofu_relay_client::Mac;
use tofu_relay_testkit::eventually;
use tofu_relay_testkit::http::Method;

on_both_engines!(an_account_says_what_to_do_and_its_keys_say_which_mac_is_theirs, lists_filter_by_status);

async fn an_account_says_what_to_do_and_its_keys_say_which_mac_is_theirs(relay: Relay) {
    let ana = relay.account("ana", "default").await;
    let show = || relay.run(&["account", "show", "ana"]);
    show().says(&["No Mac has a room"]);
    let (desk, laptop, spare) = (ana.sign_in(&relay).await, ana.sign_in(&relay).await, Mac::new());
    let at_desk = spare.register(&desk.at(relay.a())).await.unwrap();
    show().says(&["online, from 127.0.0.1", "termonmac pair"]);

    let mut pair = relay.pair(&laptop).await;
    let room = pair.mac.room_id().to_string();
    let shown = relay.admin(Method::GET, &format!("/admin/rooms/{room}"), None).await.json;
    let phone = text(&shown["phones"][0]["fingerprint"]);
    assert_eq!(text(&shown["phones"][0]["key_ends"]).len(), 8 + 3 + 4);
    relay.run(&["room", "name", &room, "Laptop"]).says(&[]);
    relay.run(&["room", "name", &room, "Her iPhone", "--phone", &phone]).says(&[]);
    relay.run(&["room", "name", &room, "a\nb"]).fails(&["control character"]);
    show().says(&[
        &format!("Her iPhone ({phone}): connected"),
        &format!("Laptop ({room}): online"),
        "Nothing is wrong",
    ]);
    relay.run(&["room", "list"]).says(&["Laptop", "ana"]);

    let keys = relay.keys(&ana).await;
    let held = Vec::from_iter(keys.iter().map(|key| &key["rooms"][0]["room_id"]));
    assert_eq!(json!(held), json!([null, spare.room_id(), room]));
    assert_eq!(shown["mac"]["key_id"], keys[2]["key_id"]);
    relay.run(&["key", "list", "ana"]).says(&[&format!("Laptop ({room}) from 127.0.0.1")]);

    relay.run(&["room", "block", &room, &phone, "--yes"]).says(&[]);
    assert_eq!(close_code(&mut pair.at_phone).await, Some(1008));
    show().says(&["BLOCKED", "no phone that may join"]);
    let exported = relay.admin(Method::GET, "/admin/export", None).await.text;
    assert!(exported.contains("Laptop") && exported.contains("Her iPhone"), "{exported}");
    drop((pair, at_desk));
    eventually("both Macs are gone", || async { show().stdout.contains("No Mac is online") }).await;

    assert!(Mac::for_room(room.parse().unwrap()).register(&laptop.at(relay.a())).await.is_err());
    show().says(&["secret_mismatch", "for the room “Laptop”"]);
    relay.run(&["account", "suspend", "ana", "--yes"]).says(&[]);
    show().says(&["account restore"]);
}

#[tokio::test]
async fn the_advice_is_not_about_an_impostor_and_an_outsiders_own_history_has_the_refusal() {
    let relay = Relay::redis();
    let (ana, bo) = (relay.account("ana", "default").await, relay.account("bo", "default").await);
    let pair = relay.pair(&ana).await;
    assert!(pair.mac.register(&bo.at(relay.a())).await.is_err());
    relay.run(&["account", "show", "ana"]).says(&["A Mac of bo was refused", "Nothing is wrong"]);
    let sentence = format!("A Mac of bo was refused for the room {}: ", pair.mac.room_id());
    eventually("the refusal", || async { relay.run(&["account", "show", "bo"]).stdout.contains(&sentence) }).await;

    relay.run(&["account", "rename", "ana", "bo@example.com"]).says(&[]);
    assert!(!relay.run(&["account", "history", "bo@example.com"]).says(&[&sentence]).stdout.contains("joined"));
    relay.run(&["account", "erase-history", &bo.id, "--yes"]).says(&[]);
    assert!(!relay.run(&["account", "history", &ana.id]).says(&["joined"]).stdout.contains("refused"));
}

async fn lists_filter_by_status(relay: Relay) {
    let (mut rooms, mut ids, mut seated) = (Vec::new(), Vec::new(), Vec::new());
    for name in ["online", "refused", "suspended", "idle"] {
        let (user, mac) = (relay.account(name, "default").await, Mac::new());
        seated.extend(Some(mac.register(&user.at(relay.a())).await.unwrap()).filter(|_| name == "online"));
        if name == "refused" {
            assert!(Mac::for_room(mac.room_id().clone()).register(&user.at(relay.a())).await.is_err());
        }
        rooms.push(json!([mac.room_id()]));
        ids.push(json!([user.id]));
    }
    relay.run(&["account", "suspend", "suspended", "--yes"]).says(&[]);
    let listed = |what: &str, id: &str, status| {
        let page = relay.run(&[what, "list", "--status", status, "--json"]).json();
        json!(Vec::from_iter(page[format!("{what}s")].as_array().unwrap().iter().map(|item| &item[id])))
    };
    eventually("the others have left", || async { listed("room", "room_id", "online") == rooms[0] }).await;
    for (place, status) in ["online", "refused", "suspended"].into_iter().enumerate() {
        assert_eq!(
            (&listed("account", "user_id", status), &listed("room", "room_id", status)),
            (&ids[place], &rooms[place])
        );
    }
}

#[tokio::test]
async fn accounts_are_sorted_by_name_across_pages() {
    let relay = Relay::redis();
    for name in ["zoe", "Émile", "anab", "gone", "Bo", "ana", "eve", "before"] {
        relay.account(name, "default").await;
    }
    relay.run(&["account", "rename", "before", "Yan"]).says(&[]);
    relay.run(&["account", "delete", "gone", "--yes"]).says(&[]);
    let (mut names, mut after) = (Vec::new(), Some(String::new()));
    while let Some(query) = after {
        let page = relay.admin(Method::GET, &format!("/admin/accounts?sort=name&limit=2{query}"), None).await.json;
        names.extend(page["accounts"].as_array().unwrap().iter().map(|account| text(&account["name"])));
        after = page["next"].as_str().map(|next| format!("&after={next}"));
    }
    assert_eq!(names, ["ana", "anab", "Bo", "Émile", "eve", "Yan", "zoe"]);
}
