//! Who has been in a room: what is recorded, how it is found, and when it goes.

use crate::support::{Relay, guest, talk, text};
use serde_json::{Value, json};
use tofu_relay_client::{Mac, Pair};
use tofu_relay_testkit::http::{self, Method};
use tofu_relay_testkit::{RedisCluster, eventually};

on_both_engines!(
    a_visit_is_in_both_histories_and_the_log,
    a_deleted_account_is_found_by_name_until_its_history_is_erased
);

#[tokio::test]
async fn a_deleted_account_is_found_on_cluster() {
    let cluster = RedisCluster::start();
    a_deleted_account_is_found_by_name_until_its_history_is_erased(Relay::on(&cluster.url(), &[])).await;
}

async fn history(relay: &Relay, path: &str) -> Vec<Value> {
    let reply = relay.admin(Method::GET, path, None).await;
    reply.json["history"].as_array().unwrap_or_else(|| panic!("{path}: {}", reply.text)).clone()
}

/// The oldest first.
fn names(history: &[Value]) -> Vec<String> {
    history.iter().rev().map(|entry| text(&entry["event"])).collect()
}

async fn a_visit_is_in_both_histories_and_the_log(relay: Relay) {
    let ana = relay.account("ana", "default").await.sign_in(&relay).await;
    let Pair { mac, at_mac: _at_mac, at_phone, .. } =
        Pair::first(Mac::new(), &ana.at(relay.a()), &guest(relay.b())).await.unwrap();
    let (room, path) = (mac.room_id().as_str(), format!("/admin/rooms/{}/history", mac.room_id()));
    relay.audited("rotation", &[room]).await;
    drop(at_phone);
    relay.audited("left", &[room]).await;
    relay.run(&["room", "name", room, "Desk"]).says(&[]);

    let entries = history(&relay, &path).await;
    assert_eq!(names(&entries), ["pin", "registered", "new_phone", "joined", "rotation", "left", "room_named"]);
    for entry in &entries {
        let fields = ["room_id", "address", "fingerprint", "account", "owner", "key_id"];
        let words = Vec::from_iter(fields.iter().filter_map(|name| Some(format!("{name}={}", entry[name].as_str()?))));
        relay.audited(&text(&entry["event"]), &Vec::from_iter(words.iter().map(String::as_str))).await;
        assert_eq!([&entry["room_id"], &entry["address"], &entry["room_name"]], [room, "127.0.0.1", "Desk"]);
    }
    let of_account = history(&relay, &format!("/admin/accounts/{}/history", ana.id)).await;
    assert_eq!(
        (&of_account[..7], &names(&of_account)[..2]),
        (&entries[..], &["account_created".into(), "sign_in".into()][..])
    );
    let all = json!(of_account).to_string();
    assert!(!all.contains(&ana.key) && !all.contains(mac.public_key().as_str()));

    let (mut paged, mut after) = (Vec::new(), Some(String::new()));
    while let Some(query) = after {
        let page = relay.admin(Method::GET, &format!("{path}?limit=2{query}"), None).await.json;
        paged.extend(page["history"].as_array().unwrap().clone());
        after = page["next"].as_str().map(|next| format!("&after={next}"));
    }
    assert_eq!(paged, entries);
    let (first, last) = (text(&entries[6]["at"]), text(&entries[0]["at"]));
    for (query, count) in [
        (format!("since={}&until={}", &first[..10], &last[..10]), 7),
        (format!("since={first}&until={last}&event=joined"), 1),
        ("until=2001-01-01".into(), 0),
        ("since=2200-01-01".into(), 0),
    ] {
        assert_eq!(history(&relay, &format!("{path}?{query}")).await.len(), count, "{query}");
    }
    relay.run(&["room", "history", room, "--event", "join"]).fails(&["`event`"]);
    relay.run(&["room", "history", room, "--since", "1/2/2027"]).fails(&["`since`", "2027-01-31"]);
    relay.run(&["room", "history", room, "--event", "new_phone"]).says(&["paired with the room “Desk”", "of ana"]);
}

async fn a_deleted_account_is_found_by_name_until_its_history_is_erased(relay: Relay) {
    let (ana, bo) = (relay.account("ana", "default").await, relay.account("bo", "default").await);
    let room = relay.pair(&ana).await.mac.room_id().clone();
    relay.run(&["account", "delete", "ana", "--yes"]).says(&[]);
    let _next_owner = Mac::for_room(room.clone()).register(&bo.at(relay.a())).await.unwrap();

    for person in ["ANA", "ana@example.com", &ana.id] {
        let shown = relay.run(&["account", "history", person]);
        assert!(!shown.says(&["An admin deleted ana", "ana@example.com", &ana.id, "joined"]).stdout.contains("of bo"));
    }
    let of_bo = history(&relay, "/admin/history?person=bo").await;
    assert_eq!(names(&of_bo), ["account_created", "pin", "registered"]);
    assert!(!relay.log().contains("ana@example.com"));

    relay.run(&["account", "erase-history", &ana.id, "--yes"]).says(&[]);
    relay.run(&["account", "history", "ana"]).fails(&["No account has or had"]);
    assert_eq!(names(&history(&relay, &format!("/admin/accounts/{}/history", ana.id)).await), ["history_erased"]);
    assert_eq!(names(&history(&relay, &format!("/admin/rooms/{room}/history")).await), ["pin", "registered"]);
    relay.run(&["room", "erase-history", room.as_str(), "--yes"]).says(&[]);
    assert_eq!(names(&history(&relay, &format!("/admin/rooms/{room}/history")).await), ["history_erased"]);
}

fn stored_histories(relay: &Relay) -> Vec<String> {
    relay.redis.as_ref().unwrap().query(&["KEYS", "tr:history:*"])
}

#[tokio::test]
async fn with_no_history_the_store_gets_none_and_the_log_still_does() {
    let relay = Relay::redis_with(&["--history-retention", "none"]);
    let ana = relay.account("ana", "default").await;
    let mut pair = relay.pair(&ana).await;
    talk(&mut pair).await;
    assert!(Mac::for_room(pair.mac.room_id().clone()).register(&ana.at(relay.a())).await.is_err());
    relay.run(&["account", "delete", "ana", "--yes"]).says(&[]);
    relay.audited("new_phone", &[]).await;
    assert_eq!(stored_histories(&relay), [""; 0]);
    relay.run(&["account", "history", "ana"]).fails(&["No account has or had"]);
}

#[tokio::test]
async fn what_has_expired_is_not_shown_and_the_sweep_erases_it() {
    let mut relay = Relay::redis_with(&["--history-retention", "2s"]);
    let ana = relay.account("ana", "default").await;
    relay.pair(&ana).await;
    relay.run(&["account", "delete", "ana", "--yes"]).says(&[]);
    let path = format!("/admin/accounts/{}/history", ana.id);
    eventually("it expires", || async { history(&relay, &path).await.is_empty() }).await;
    relay.run(&["account", "history", "ana"]).fails(&["No account has or had"]);

    relay.nodes.iter_mut().for_each(|node| node.kill());
    let redis = relay.redis.as_ref().unwrap();
    redis.command(&["DEL", "tr:{fleet}:nodes"]);
    relay.nodes[0].restart();
    let has_names = || redis.query::<bool>(&["EXISTS", "tr:{fleet}:names"]);
    eventually("the sweep", || async { stored_histories(&relay).is_empty() && !has_names() }).await;
}

#[tokio::test]
async fn an_account_that_pins_and_erases_rooms_leaves_a_bounded_number_of_histories() {
    let relay = Relay::redis();
    let ana = relay.account("ana", "default").await;
    for _ in 0..55 {
        let mac = Mac::new();
        mac.register(&ana.at(relay.a())).await.unwrap();
        assert_eq!(
            ana.call(Method::DELETE, relay.a(), &format!("/api/rooms/{}?forget=true", mac.room_id())).await.status,
            200
        );
    }
    assert_eq!(stored_histories(&relay).len(), 50 + 1);
}

#[tokio::test]
async fn the_events_of_a_pairing_take_no_script_of_their_own() {
    let relay = Relay::embedded();
    let ana = relay.account("ana", "default").await;
    let mut pair = Pair::first(Mac::new(), &ana.at(relay.a()), &guest(relay.a())).await.unwrap();
    relay.audited("rotation", &[]).await;
    talk(&mut pair).await;
    let metrics = http::get(relay.a().admin_addr(), "/metrics", None).await.text;
    let calls = |script| {
        let series = format!("tofu_relay_store_call_duration_seconds_count{{outcome=\"ok\",script=\"{script}\"}} ");
        metrics.lines().find_map(|line| line.strip_prefix(&series))
    };
    // The one event that was recorded apart is the making of the account.
    assert_eq!([calls("join_room"), calls("record_events")], [Some("1"); 2]);
}
