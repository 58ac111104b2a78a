//! `export` and `import`: moving between stores, restoring, and files that must be refused.

mod keeping;
mod restore;

use crate::support::{Relay, User, close_code, guest, run, talk};
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use tofu_relay_client::{Mac, Pair, Phone};
use tofu_relay_protocol::ErrorCode;
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{RedisCluster, RedisServer, eventually};

on_both_engines!(
    an_old_backup_rolls_nothing_back,
    a_different_pin_is_replaced_only_on_request,
    a_later_export_carries_changes_over,
    an_unrelated_account_with_the_same_id_gets_no_keys_and_no_rooms,
);

fn path_in(relay: &Relay, name: &str) -> String {
    relay.folder.path().join(name).to_str().unwrap().to_owned()
}

fn export(relay: &Relay) -> String {
    let path = path_in(relay, "backup.jsonl");
    relay.run(&["export", &path, "--force"]).says(&[]);
    path
}

fn lines_of(path: &str) -> Vec<Value> {
    fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn records_of(path: &str) -> Vec<Value> {
    let mut records = Vec::from_iter(lines_of(path).into_iter().filter(|line| line["id"].is_string()));
    records.sort_by_key(|record| record["id"].to_string());
    records
}

/// Changes each line, as an operator might, and drops the checksum.
fn edit(path: &str, change: impl Fn(&mut Value)) {
    let mut lines = lines_of(path);
    lines.last_mut().unwrap().as_object_mut().unwrap().remove("sha256");
    lines.iter_mut().for_each(change);
    fs::write(path, String::from_iter(lines.iter().map(|line| format!("{line}\n")))).unwrap();
}

/// Returns once the store has heard that both have left, and so has the Mac's last rotation too.
async fn part(relay: &Relay, pair: Pair) -> (Mac, Phone) {
    tokio::try_join!(pair.at_mac.close(), pair.at_phone.close()).unwrap();
    let path = format!("/admin/rooms/{}", pair.mac.room_id());
    eventually("both have left", || async {
        let room = relay.admin(Method::GET, &path, None).await.json;
        room["mac_connected"] == false && room["ios_connected"] == false
    })
    .await;
    (pair.mac, pair.phone)
}

async fn rotate(relay: &Relay, mut pair: Pair) -> (Mac, Phone) {
    tokio::try_join!(pair.mac.rotate_secret(&mut pair.at_mac), pair.phone.accept_rotation(&mut pair.at_phone)).unwrap();
    part(relay, pair).await
}

async fn reconnect(relay: &Relay, user: &User, (mac, phone): (Mac, Phone)) -> Pair {
    let mut pair = Pair::connect(mac, phone, &user.at(relay.a()), &user.at(relay.b())).await.unwrap();
    talk(&mut pair).await;
    pair
}

async fn move_from_embedded_to(redis_url: &str) {
    let mut old = Relay::embedded_with(&["--auth", "open"]);
    let issued = old.account("user", "metered").await;
    let (user, logged_out) = (issued.sign_in(&old).await, issued.sign_in(&old).await);
    logged_out.call(Method::POST, old.a(), "/auth/revoke").await;
    old.run(&["account", "grant", "user", "1000"]).says(&[]);
    let (mut mac, guests_mac) = (Mac::new(), Mac::new());
    let (invitation, with_old_secret) = (mac.offer_pairing(), mac.clone());
    let first = Pair::connect(mac, Phone::invited(invitation.clone()), &user.at(old.a()), &user.at(old.a())).await;
    let ends = rotate(&old, first.unwrap()).await;
    guests_mac.register(&guest(old.a())).await.unwrap();

    // While the relay runs it has the folder locked, so the export goes through it.
    let (folder, file) = (path_in(&old, ""), path_in(&old, "backup.jsonl"));
    assert!(old.run(&["export", &file, "--data-dir", &folder]).says(&[]).stderr.contains("2 rooms from the relay"));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    old.nodes[0].terminate();
    old.nodes[0].wait();
    old.run(&["export", &file, "--data-dir", &folder]).fails(&["--force"]);
    old.run(&["export", &file, "--data-dir", &folder, "--force"]).says(&[]);
    let written = fs::read_to_string(&file).unwrap();
    assert!(!written.contains(&user.key[14..]) && !written.contains("socket"));

    run(&["import", &file, "--redis-url", redis_url]).says(&["2 accounts and 2 rooms into Redis: 4 added"]);
    run(&["import", &file, "--redis-url", redis_url]).says(&[": 4 unchanged"]);
    let new = Relay::on(redis_url, &["--auth", "open"]);
    assert_eq!(records_of(&export(&new)), records_of(&file));

    assert_eq!(user.rooms(new.b()).await[0]["room_id"], ends.0.room_id().as_str());
    for impostor in
        [Mac::for_room(ends.0.room_id().clone()), Mac::for_room(guests_mac.room_id().clone()), with_old_secret]
    {
        let refusal = impostor.register(&user.at(new.a())).await.unwrap_err();
        assert_eq!(refusal.error_code(), Some(ErrorCode::AuthFailed));
    }
    let mut late_phone = Phone::invited(invitation);
    let mut joining = late_phone.join(&user.at(new.b())).await.unwrap();
    assert!(late_phone.handshake(&mut joining).await.unwrap_err().to_string().contains("already used"));

    reconnect(&new, &user, ends).await;
    guests_mac.register(&guest(new.b())).await.unwrap();
    assert_eq!((user.refresh(new.a()).await.status, logged_out.refresh(new.a()).await.status), (200, 401));
}

#[tokio::test]
async fn a_pairing_moves_from_the_embedded_store_to_redis() {
    move_from_embedded_to(&RedisServer::start().url()).await;
}

#[tokio::test]
async fn a_pairing_moves_from_the_embedded_store_to_a_cluster() {
    move_from_embedded_to(&RedisCluster::start().url()).await;
}

async fn an_old_backup_rolls_nothing_back(relay: Relay) {
    let (user, leaver) = (relay.account("user", "default").await, relay.account("leaver", "default").await);
    let logged_out = user.sign_in(&relay).await;
    let ends = part(&relay, relay.pair(&user).await).await;
    let (leavers_mac, _) = part(&relay, relay.pair(&leaver).await).await;
    let forgotten = part(&relay, relay.pair(&user).await).await;
    let file = export(&relay);

    let ends = rotate(&relay, reconnect(&relay, &user, ends).await).await;
    logged_out.call(Method::POST, relay.a(), "/auth/revoke").await;
    relay.run(&["account", "delete", "leaver", "--yes"]).says(&[]);
    relay.run(&["room", "forget", forgotten.0.room_id().as_str(), "--yes"]).says(&[]);

    relay.run(&["import", &file, "--overwrite"]).says(&["1 added", "2 left out for a deleted account"]);
    assert_eq!(
        (logged_out.get(relay.a(), "/profile").await.status, logged_out.refresh(relay.a()).await.status),
        (401, 401)
    );
    assert_eq!(leaver.get(relay.a(), "/profile").await.status, 410);
    relay.run(&["room", "show", leavers_mac.room_id().as_str()]).fails(&["No Mac has pinned"]);
    reconnect(&relay, &user, ends).await;
    relay.run(&["room", "show", forgotten.0.room_id().as_str()]).says(&[&forgotten
        .0
        .public_key()
        .fingerprint()
        .to_string()]);
    reconnect(&relay, &user, forgotten).await;
}

async fn a_different_pin_is_replaced_only_on_request(relay: Relay) {
    let source = Relay::embedded();
    let user = source.account("user", "default").await;
    let ends = part(&source, source.pair(&user).await).await;
    let (file, room) = (export(&source), ends.0.room_id().to_string());
    let squatter = relay.account("squatter", "default").await;
    let mut seated = Mac::for_room(ends.0.room_id().clone()).register(&squatter.at(relay.a())).await.unwrap();

    relay.run(&["import", &file]).fails(&[&format!("room {room} is pinned to another key"), "nothing was imported"]);
    relay.run(&["import", &file, "--overwrite", "--dry-run"]).says(&["Would import", "2 added, 1 overwritten"]);
    assert_eq!(user.get(relay.a(), "/profile").await.status, 401);
    assert!(relay.run(&["import", &file, "--skip-conflicts"]).says(&["2 added, 1 in conflict"]).stderr.contains(&room));
    assert!(seated.heartbeat().await.unwrap() && user.rooms(relay.a()).await.is_empty());

    relay.run(&["import", &file, "--overwrite"]).says(&["1 overwritten"]);
    assert_eq!(close_code(&mut seated).await, Some(4102));
    relay.run(&["account", "show", "squatter"]).says(&["0 pinned"]);
    reconnect(&relay, &user, ends).await;
    relay.audited("overwritten", &[&room]).await;
}

async fn a_later_export_carries_changes_over(relay: Relay) {
    let source = Relay::embedded();
    let (user, leaver) = (source.account("user", "default").await, source.account("leaver", "default").await);
    let logged_out = user.sign_in(&source).await;
    let ends = part(&source, source.pair(&user).await).await;
    relay.run(&["import", &export(&source)]).says(&["4 added"]);
    let mut of_logged_out = Mac::new().register(&logged_out.at(relay.a())).await.unwrap();
    let mut of_leaver = Mac::new().register(&leaver.at(relay.a())).await.unwrap();

    let ends = rotate(&source, reconnect(&source, &user, ends).await).await;
    let user = User::new(&user.id, &user.refresh(source.a()).await);
    logged_out.call(Method::POST, source.a(), "/auth/revoke").await;
    source.run(&["account", "set-tier", "user", "three-rooms"]).says(&[]);
    source.run(&["account", "delete", "leaver", "--yes"]).says(&[]);
    let file = export(&source);

    relay.run(&["import", &file]).fails(&["another name, email, tier or grant", "deleted in the file"]);
    relay.run(&["import", &file, "--skip-conflicts"]).says(&["2 in conflict", "1 updated"]);
    assert_eq!(close_code(&mut of_logged_out).await, Some(4103));
    assert_eq!(user.get(relay.a(), "/api/rooms").await.json["tier"], "default");
    reconnect(&relay, &user, ends).await;

    relay.run(&["import", &file, "--overwrite"]).says(&["2 overwritten"]);
    // Its account is deleted and its room is erased. Its node may read either first.
    assert!(matches!(close_code(&mut of_leaver).await, Some(4102 | 4103)));
    assert_eq!(user.get(relay.a(), "/api/rooms").await.json["tier"], "three-rooms");
    relay.run(&["account", "show", &leaver.id]).says(&["(deleted)", "0 pinned"]);
}

async fn an_unrelated_account_with_the_same_id_gets_no_keys_and_no_rooms(relay: Relay) {
    let source = Relay::embedded();
    let (theirs, ours) = (source.account("theirs", "default").await, relay.account("ours", "default").await);
    part(&source, source.pair(&theirs).await).await;
    let file = export(&source);
    edit(&file, |line| *line = serde_json::from_str(&line.to_string().replace(&theirs.id, &ours.id)).unwrap());

    relay.run(&["import", &file, "--skip-conflicts"]).says(&["2 in conflict"]);
    relay.run(&["account", "show", &ours.id]).says(&["ours (", "0 pinned"]);
    assert_eq!(relay.run(&["key", "list", &ours.id, "--json"]).json()["keys"].as_array().unwrap().len(), 1);

    relay.run(&["import", &file, "--overwrite"]).says(&["1 overwritten"]);
    relay.run(&["account", "show", &ours.id]).says(&["theirs (", "1 pinned"]);
    assert_eq!(ours.get(relay.a(), "/profile").await.status, 401);
}

#[tokio::test]
async fn an_old_backup_does_not_bring_back_a_key_whose_revocation_was_dropped() {
    let relay = Relay::embedded();
    let user = relay.account("user", "default").await;
    let (file, keys) = (export(&relay), format!("/admin/accounts/{}/keys", user.id));
    assert_eq!(user.call(Method::POST, relay.a(), "/auth/revoke").await.status, 200);
    for _ in 0..512 {
        assert_eq!(relay.admin(Method::POST, &keys, None).await.status, 201);
    }
    relay.run(&["import", &file]).says(&[]);
    assert_eq!([user.get(relay.a(), "/profile").await.status, user.refresh(relay.a()).await.status], [401; 2]);
}

#[tokio::test]
async fn a_restore_keeps_pins_expiry_and_ends_the_grace_period_after_data_loss() {
    const DAY_MICROS: u64 = 24 * 3600 * 1_000_000;
    let relay = Relay::redis();
    let (redis, user) = (relay.redis.as_ref().unwrap(), relay.account("user", "default").await);
    let (aged, lapsed) = (part(&relay, relay.pair(&user).await).await, part(&relay, relay.pair(&user).await).await);
    let file = export(&relay);
    edit(&file, |line| {
        for (mac, days) in [(&aged.0, 170), (&lapsed.0, 181)] {
            if line["id"] == mac.room_id().as_str() {
                line["seen"] = (line["seen"].as_u64().unwrap() - days * DAY_MICROS).into();
            }
        }
    });
    let too_new = relay.account("too-new", "default").await;
    redis.command(&["FLUSHALL"]);
    assert_eq!(too_new.get(relay.a(), "/profile").await.status, 503);
    assert_eq!(too_new.get(relay.b(), "/profile").await.status, 503);

    relay.run(&["import", &file]).says(&["1 expired"]);
    let life_millis: u64 = redis.query(&["PTTL", &format!("tr:room:{{{}}}", aged.0.room_id())]);
    assert_eq!(life_millis * 1000 / DAY_MICROS, 9);
    eventually("a lost key is unknown", || async { too_new.get(relay.a(), "/profile").await.status == 401 }).await;
    reconnect(&relay, &user, aged).await;
}

#[tokio::test]
async fn a_damaged_file_is_refused_by_line_before_anything_is_written() {
    let relay = Relay::embedded();
    let user = relay.account("user", "default").await;
    part(&relay, relay.pair(&user).await).await;
    let good = fs::read_to_string(export(&relay)).unwrap();
    let lines = Vec::from_iter(good.lines());
    let of_lines =
        |numbers: &[usize]| String::from_iter(numbers.iter().map(|number| format!("{}\n", lines[number - 1])));
    let (file, target) = (path_in(&relay, "damaged.jsonl"), path_in(&relay, "target"));

    for (content, cause) in [
        (String::new(), "it is empty"),
        (of_lines(&[2, 3, 4, 5]), "line 1: it is not the header"),
        (good.replace("\"version\":1", "\"version\":2"), "line 1: this export has version 2"),
        (of_lines(&[1, 2, 3, 4]), "cut off after line 4"),
        (good[..good.len() - 30].to_owned(), "line 5: it is not valid JSON"),
        (of_lines(&[1, 3, 4, 5]), "line 4: it counts 2 accounts and 1 room, but the file has 2 accounts and 0 rooms"),
        (of_lines(&[1, 2, 2]) + r#"{"type":"end","accounts":0,"rooms":2}"#, "line 3: room"),
        ("error: no relay is running".to_owned(), "it is not a file from `tofu-relay export`"),
        (of_lines(&[1, 2, 3, 4, 5, 1]), "line 6: it comes after the last line"),
        (good.replacen("\"digest\":\"", "\"digest\":\"x", 1), "line 2: must be a SHA-256"),
        (good.replace("\"pinned\":1", "\"pinned\":3"), "line 2: in room"),
        (good.replace("\"name\":\"user\"", "\"name\":\"a\\nb\""), "the name must be"),
        (good.replace("\"name\":\"user\"", "\"name\":\"usex\""), "line 5: the lines above it have changed"),
        (good.replace("\"grant\":null", r#""grant":{"limit":5,"used":6,"expires":1}"#), "more credits used than"),
        (of_lines(&[1]) + &"x".repeat(2 << 20), "line 2: it is over 1 MiB"),
    ] {
        fs::write(&file, content).unwrap();
        run(&["import", &file, "--data-dir", &target]).fails(&["nothing was imported", cause]);
    }
    run(&["export", "--data-dir", &target]).fails(&["there is no store in"]);
    assert!(!fs::exists(&target).unwrap());

    fs::write(&file, format!("\u{feff}{}\r\n", good.replace('\n', "\r\n"))).unwrap();
    run(&["import", &file, "--data-dir", &target]).says(&["3 added"]);
}

#[tokio::test]
async fn more_records_than_one_page_holds_go_in_and_come_out() {
    const COPIES: usize = 1200;
    let relay = Relay::embedded();
    let user = relay.account("user", "default").await;
    part(&relay, relay.pair(&user).await).await;
    let page = relay.admin(Method::GET, "/admin/export", None).await.json;
    assert_eq!(relay.admin(Method::GET, "/admin/export?cursor=accounts", None).await.json["next"], Value::Null);
    assert_eq!(relay.admin(Method::GET, "/admin/export?cursor=nonsense", None).await.status, 400);
    let again = relay.admin(Method::POST, "/admin/import", Some(json!({ "records": page["records"] }))).await;
    assert_eq!(again.json["effects"], json!([{ "effect": "unchanged" }]));

    let file = export(&relay);
    let mut content = format!("{}\n", lines_of(&file)[0]);
    for number in 0..COPIES {
        let mut copy = page["records"][0].clone();
        (copy["id"], copy["owner"]) = (format!("COPY{number}").into(), Value::Null);
        content += &format!("{copy}\n");
    }
    fs::write(&file, content + &json!({ "type": "end", "accounts": 0, "rooms": COPIES }).to_string()).unwrap();
    relay.run(&["import", &file]).says(&["1200 added"]);
    assert_eq!(lines_of(&export(&relay)).last().unwrap()["rooms"], COPIES + 1);
    assert_eq!(relay.run(&["room", "list", "--all", "--json"]).json()["rooms"].as_array().unwrap().len(), COPIES + 1);
}

#[tokio::test]
async fn a_dead_nodes_seat_does_not_keep_a_later_secret_or_token_out() {
    let (mut home, away) = (Relay::redis(), Relay::embedded());
    let (user, mut mac) = (home.account("user", "default").await, Mac::new());
    let _seated = mac.register(&user.at(home.a())).await.unwrap();
    away.run(&["import", &export(&home)]).says(&[]);
    home.nodes.iter_mut().for_each(|node| node.kill());

    let phone = Phone::invited(mac.offer_pairing());
    let ends = rotate(&away, reconnect(&away, &user, (mac, phone)).await).await;
    let (file, url) = (export(&away), home.redis.as_ref().unwrap().url());
    run(&["import", &file, "--redis-url", &url]).says(&[]);

    let back = Relay::on(&url, &[]);
    let [ours, theirs] = [export(&back), file].map(|file| lines_of(&file).swap_remove(1));
    assert!(theirs["token"].is_object(), "{theirs}");
    assert_eq!((&ours["secret"], &ours["token"]), (&theirs["secret"], &theirs["token"]));
    reconnect(&back, &user, ends).await;
}

#[tokio::test]
async fn a_store_that_lost_data_replaces_no_backup() {
    let relay = Relay::redis();
    let (redis, user) = (relay.redis.as_ref().unwrap(), relay.account("user", "default").await);
    let (file, rest, url) = (export(&relay), path_in(&relay, "rest.jsonl"), redis.url());
    let good = fs::read(&file).unwrap();
    redis.command(&["FLUSHALL"]);
    for node in &relay.nodes {
        assert_eq!(user.get(node, "/profile").await.status, 503);
    }

    assert_eq!(relay.admin(Method::GET, "/admin/export?cursor=accounts", None).await.json["error"], "DATA_LOST");
    for place in [&[][..], &["--redis-url", &url]] {
        relay.run(&[&["export", &file, "--force"], place].concat()).fails(&["has lost data", "--after-loss"]);
        relay.run(&[&["export", &rest, "--force", "--after-loss"], place].concat()).says(&[]);
    }
    assert_eq!(fs::read(&file).unwrap(), good);
    relay.run(&["import", &file]).says(&[]);
    assert!(records_of(&export(&relay)).iter().any(|record| record["id"] == user.id));
}

#[tokio::test]
async fn an_expired_key_with_a_live_refresh_token_moves_and_logs_out() {
    let (source, relay) = (Relay::embedded(), Relay::redis());
    let user = source.account("user", "default").await;
    let file = export(&source);
    edit(&file, |line| {
        let credentials = line.get_mut("credentials").and_then(Value::as_array_mut).into_iter().flatten();
        credentials.filter(|it| it["kind"] == "key").for_each(|key| key["expires"] = key["created"].clone());
    });
    relay.run(&["import", &file]).says(&[]);
    assert_eq!(records_of(&export(&relay)), records_of(&file));

    let keys = |relay: &Relay| relay.run(&["key", "list", "user", "--json"]).json()["keys"].take();
    assert_eq!(keys(&relay)[0]["status"], "expired");
    assert_eq!(keys(&relay)[0]["expires_at"], keys(&source)[0]["created_at"]);
    assert_eq!(keys(&relay)[0]["refresh_expires_at"], keys(&source)[0]["refresh_expires_at"]);
    relay.run(&["key", "issue", "user"]).says(&[]);
    assert_eq!(user.get(relay.a(), "/profile").await.status, 401);
    assert_eq!(user.call(Method::POST, relay.a(), "/auth/revoke").await.status, 200);
    assert_eq!(user.refresh(relay.a()).await.status, 401);
}
