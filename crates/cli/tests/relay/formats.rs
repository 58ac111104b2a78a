//! Data that earlier releases stored must open, whole, for ever. The fixtures are never rewritten.
//!
//! Each was made by a real relay of that release, through its admin API and its sockets. libfaketime set the clocks of
//! the relay and of Redis 170 years ahead, so that keys and pins do not expire. `import` refuses times in the future, so
//! the export was made six years behind instead, and its test moves the times of a copy forward.

use crate::deployment::{PROGRAM, Relay};
use crate::ends::{Room, hash, introduced, talk};
use serde_json::{Value, json};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use tofu_relay_store::Timestamp;
use tofu_relay_testkit::{ADMIN_TOKEN, RedisServer, http};

const EMAIL: &str = "fixture@example.test";
const WINDOW_MICROS: u64 = 5 * 3600 * 1_000_000;
/// In microseconds, the year 2001. Only times are that large.
const EARLIEST_TIME: u64 = 1_000_000_000_000_000;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/relay/fixtures").join(name)
}

fn text_of(name: &str) -> String {
    fs::read_to_string(fixture(name)).unwrap()
}

fn on_folder(name: &str) -> Relay {
    let folder = tempfile::tempdir().unwrap();
    fs::copy(fixture(name), folder.path().join("store.redb")).unwrap();
    Relay::in_folder(folder, &[])
}

fn on_dump(name: &str) -> (RedisServer, Relay) {
    let mut redis = RedisServer::builder().args(["--appendonly", "no"]).start();
    redis.kill();
    fs::copy(fixture(name), redis.dir().join("dump.rdb")).unwrap();
    redis.restart();
    let relay = Relay::on(&[&redis.url()], &[]);
    (redis, relay)
}

fn stored_room(id: &str, key: &str, secret: &str) -> Room {
    let (id, secret, mac_key) = (id.into(), secret.into(), "pinned key".into());
    Room { id, key: Some(key.trim().into()), email: EMAIL.into(), secret, mac_key }
}

async fn admin(relay: &Relay, path: &str) -> Value {
    http::get(relay.a().admin_addr(), path, Some(ADMIN_TOKEN)).await.json
}

async fn account(relay: &Relay, email: &str) -> Value {
    let found = admin(relay, &format!("/admin/accounts?name_or_email={email}")).await["accounts"][0].clone();
    assert_eq!(found["email"], email);
    found
}

async fn refuses_as_spent(relay: &Relay, room: &Room, token: &str) {
    let by_token = json!({ "secret_hash": null, "pairing_token_hash": hash(token) });
    assert_eq!(room.join(relay.a(), by_token).await.refused("AUTH_FAILED").await, "Pairing token already used");
}

/// Every fixture has such a room, first in the listing: its secret was rotated, and its pairing token was spent.
async fn holds_the_rotated_room(relay: &Relay, id: &str, key: &str) {
    let room = stored_room(id, key, "rotated secret");
    assert_eq!(http::get(relay.a().addr(), "/profile", room.key.as_deref()).await.json["email"], EMAIL);
    assert_eq!(admin(relay, "/admin/rooms").await["rooms"][0]["room_id"], id);
    account(relay, EMAIL).await;

    room.refuses_an_impostor(relay.a()).await;
    room.register(relay.a(), json!({ "secret_hash": hash("first secret") })).await.refused("AUTH_FAILED").await;
    let stranger = room.with_key(relay.room().await.key.as_deref());
    stranger.register(relay.a(), json!({})).await.refused("ACCOUNT_MISMATCH").await;
    refuses_as_spent(relay, &room, "token").await;
    introduced(&mut room.mac(relay.a()).await, &mut room.join(relay.a(), json!({})).await).await;
}

/// Returns the key of the rooms' owner.
async fn holds_all_of_2f230dd(relay: &Relay, name: &str) -> String {
    let secrets: Value = serde_json::from_str(&text_of("2f230dd/keys.json")).unwrap();
    let secret = |kind: &str| secrets[name][kind].as_str().unwrap().to_owned();
    let (key, node) = (secret("key"), relay.a());

    let usage = http::get(node.addr(), "/usage/history", Some(key.as_str())).await.json;
    let messages = usage["history"].as_array().unwrap().iter().map(|window| window["message_tokens"].as_u64().unwrap());
    assert_eq!(messages.sum::<u64>(), 4);

    let (owner, suspended) = (account(relay, EMAIL).await, account(relay, "suspended@example.test").await);
    let path_of = |of: &Value, part: &str| format!("/admin/accounts/{}/{part}", of["user_id"].as_str().unwrap());
    assert!(owner["suspended_at"].is_null() && suspended["suspended_at"].is_string());
    let reply = http::get(node.addr(), "/profile", Some(secret("suspended_key").as_str())).await;
    assert_eq!((reply.status, &reply.json["error"]), (403, &json!("ACCOUNT_SUSPENDED")));

    let identity = &owner["identities"][0];
    assert_eq!(identity["issuer"], "https://id.example.test");
    assert_eq!(identity["subject"], "fixture");
    // Only the lookup that a sign-in uses can know that it is taken.
    let link = json!({ "provider": identity["issuer"], "subject": identity["subject"] });
    let reply = http::post(node.admin_addr(), &path_of(&suspended, "identities"), Some(ADMIN_TOKEN), &link).await;
    assert_eq!(reply.json["error"], "IDENTITY_TAKEN");

    let listed = admin(relay, &path_of(&owner, "keys")).await;
    let keys = Vec::from_iter(listed["keys"].as_array().unwrap().iter().map(|it| [&it["label"], &it["status"]]));
    assert_eq!(json!(keys), json!([["desk", "active"], ["lost laptop", "revoked"]]));
    assert_eq!(http::get(node.addr(), "/profile", Some(secret("revoked_key").as_str())).await.status, 401);
    let refresh = json!({ "refresh_token": secret("refresh_token") });
    assert_eq!(http::post(node.addr(), "/auth/refresh", None, &refresh).await.status, 200);

    holds_the_rotated_room(relay, "ROTATED", &key).await;

    // The phone goes first, because after an import the Mac would be believed with any secret.
    let room = stored_room("UNROTATED", &key, "first secret");
    room.refuses_an_impostor(node).await;
    let mut phone = room.join(node, json!({})).await;
    phone.is_quiet().await;
    let mut mac = room.mac(node).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
    key
}

/// A store also knows the spent token that the current one replaced. An export does not hold that.
async fn store_holds_all_of_2f230dd(relay: &Relay, name: &str) {
    let room = stored_room("ROTATED", &holds_all_of_2f230dd(relay, name).await, "rotated secret");
    let _mac = room.mac_with(relay.a(), json!({ "pairing_token_hash": hash("earlier token") })).await;
    refuses_as_spent(relay, &room, "earlier token").await;
}

/// Returns what the command prints.
fn import(file: &Path, folder: &Path) -> String {
    let output = Command::new(PROGRAM).arg("import").arg(file).arg("--data-dir").arg(folder).env_clear().output();
    let output = output.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The export as if it had been made in the last five hours, without its checksum.
fn made_lately(export: &str) -> String {
    let mut lines = Vec::from_iter(export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let made: jiff::Timestamp = lines[0]["exported_at"].as_str().unwrap().parse().unwrap();
    let windows = (Timestamp::now().0 - made.as_microsecond().cast_unsigned()) / WINDOW_MICROS;
    lines.iter_mut().for_each(|line| move_forward("", line, windows));
    lines.last_mut().unwrap().as_object_mut().unwrap().remove("sha256");
    Vec::from_iter(lines.iter().map(Value::to_string)).join("\n")
}

fn move_forward(name: &str, value: &mut Value, windows: u64) {
    match value.as_u64() {
        Some(window) if name == "window" => *value = json!(window + windows),
        Some(time) if time >= EARLIEST_TIME => *value = json!(time + windows * WINDOW_MICROS),
        _ => match value {
            Value::Array(items) => items.iter_mut().for_each(|item| move_forward(name, item, windows)),
            Value::Object(fields) => fields.iter_mut().for_each(|(name, field)| move_forward(name, field, windows)),
            _ => {}
        },
    }
}

#[tokio::test]
async fn format_1_of_the_embedded_store_opens() {
    holds_the_rotated_room(&on_folder("format-1/store.redb"), "FIXTURE", &text_of("format-1/embedded.key")).await;
}

#[tokio::test]
async fn format_1_in_redis_opens() {
    let (_redis, relay) = on_dump("format-1/dump.rdb");
    holds_the_rotated_room(&relay, "FIXTURE", &text_of("format-1/redis.key")).await;
}

#[tokio::test]
async fn a_data_folder_of_2f230dd_opens() {
    store_holds_all_of_2f230dd(&on_folder("2f230dd/store.redb"), "store.redb").await;
}

#[tokio::test]
async fn a_redis_dump_of_2f230dd_opens() {
    let (_redis, relay) = on_dump("2f230dd/dump.rdb");
    store_holds_all_of_2f230dd(&relay, "dump.rdb").await;
}

#[tokio::test]
async fn an_export_of_2f230dd_is_imported() {
    let (scratch, folder) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    // Untouched, it passes the checks of its header and its checksum, but its pins are too old.
    let report = import(&fixture("2f230dd/export.jsonl"), scratch.path());
    assert!(report.contains("2 accounts and 2 rooms") && report.contains("2 added, 2 expired"), "{report}");

    let copy = scratch.path().join("export.jsonl");
    fs::write(&copy, made_lately(&text_of("2f230dd/export.jsonl"))).unwrap();
    assert!(import(&copy, folder.path()).contains("4 added"));
    holds_all_of_2f230dd(&Relay::in_folder(folder, &[]), "export.jsonl").await;
}
