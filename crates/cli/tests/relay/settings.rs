//! Flags, variables and the configuration file, and what the operator is told when they are wrong.

use crate::deployment::{PROGRAM, Relay, wait_for_log};
use crate::ends::{Room, introduced, talk, token};
use serde_json::json;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use tofu_relay_testkit::{Port, RedisServer, RelayNode, eventually};

const PASSWORD: &str = "hunter2-never-shown";

/// The one line with which `serve` gives up.
pub fn complaint(flags: &[&str], variables: &[(&str, &str)]) -> String {
    let home = tempfile::tempdir().unwrap();
    let mut command = Command::new(PROGRAM);
    command.args(["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]).args(flags);
    let output = command.env_clear().env("HOME", home.path()).envs(variables.iter().copied()).output().unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && text.lines().count() == 1 && !text.contains(PASSWORD), "{flags:?}: {text}");
    text
}

#[test]
fn a_bad_value_is_named_as_it_was_given() {
    for (flag, value, advice) in [
        ("--auth", "maybe", "mac-only"),
        ("--heartbeat-timeout", "90", "unit"),
        ("--listen", "8787", "127.0.0.1:8787"),
        ("--max-buffered-bytes", "1", "32MiB"),
        ("--trusted-proxies", "proxy", "10.0.0.0/8"),
        ("--tiers", "free:1", "free:1000:4:4"),
        ("--tls-cert", "cert.pem", "--tls-key"),
        ("--log-format", "xml", "json"),
        ("--log-level", "verbose", "debug"),
        ("--max-sockets", PASSWORD, "whole number"),
    ] {
        let text = complaint(&[flag, value], &[]);
        assert!(text.contains(flag) && text.contains(advice), "{text}");
    }
    assert!(complaint(&[], &[("TOFU_RELAY_AUTH", "maybe")]).contains("TOFU_RELAY_AUTH"));
    let text = complaint(&[], &[("TOFU_RELAY_ADMIN_TOKEN", "short")]);
    assert!(text.contains("TOFU_RELAY_ADMIN_TOKEN") && text.contains("16"), "{text}");
    assert!(complaint(&["--redis-url", "redis://127.0.0.1", "--data-dir", "d"], &[]).contains("exclude each other"));
    assert!(complaint(&["--lisen", "x"], &[]).contains("--listen"));
    complaint(&[&format!("redis://:{PASSWORD}@127.0.0.1")], &[]);
}

#[test]
fn a_bad_file_is_refused_without_being_quoted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, cause) in [
        ("lisen = \"x\"".to_owned(), "unknown key \"lisen\""),
        (format!("\nredis-url = \"redis://:{PASSWORD}@host"), "line 2"),
        ("auth = true".to_owned(), "auth must be a string"),
        ("drain_timeout = 30".to_owned(), "drain-timeout in "),
        ("[tiers.free]\nroms = 3".to_owned(), "roms"),
    ] {
        fs::write(file.path(), text).unwrap();
        let line = complaint(&["--config", file.path().to_str().unwrap()], &[]);
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn a_file_means_the_same_however_it_is_saved_or_its_fault_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "\u{feff}# Büro\r\nmax-sockets = 0\r\n";
    let utf16 = |order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
    for (bytes, cause) in [
        (text.as_bytes(), "max-sockets in "),
        (&utf16(u16::to_le_bytes), "max-sockets in "),
        (&utf16(u16::to_be_bytes), "max-sockets in "),
        (&utf16(u16::to_le_bytes)[2..], "save it as UTF-8"),
    ] {
        fs::write(file.path(), bytes).unwrap();
        let line = complaint(&["--config", file.path().to_str().unwrap()], &[]);
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn a_bad_setting_stops_no_command_that_does_not_use_it() {
    let (relay, file) = (Relay::embedded(&[]), tempfile::NamedTempFile::new().unwrap());
    fs::write(file.path(), format!("auth = 'maybe'\nadmin-listen = '{}'", relay.a().admin_addr())).unwrap();
    let health = Command::new(PROGRAM).args(["health", "--config"]).arg(file.path()).env_clear().output().unwrap();
    assert!(health.status.success(), "{health:?}");
}

#[test]
fn what_is_taken_or_out_of_reach_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap().to_owned();
    let relay = Relay::in_folder(folder, &[]);
    assert!(complaint(&["--data-dir", &path], &[]).contains(&path));
    assert!(complaint(&["--admin-listen", &relay.a().addr().to_string()], &[]).contains("--admin-listen"));

    let (nobody, redis) = (Port::reserve(), RedisServer::builder().password("the-right-one").start());
    for address in [nobody.addr(), redis.addr()] {
        let line = complaint(&["--redis-url", &format!("redis://:{PASSWORD}@{address}")], &[]);
        assert!(line.contains(&address.to_string()), "{line}");
    }
}

#[test]
fn a_store_of_a_later_format_is_refused_by_name() {
    let redis = RedisServer::start();
    redis.command(&["SET", "tr:{fleet}:format", "2"]);
    assert!(complaint(&["--redis-url", &redis.url()], &[]).contains("format 2"));
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("relay.toml");
    let text = "\u{feff}data-dir = \"data\"\r\n[tiers.default]\r\nsessions = 1\r\n";
    fs::write(&file, text).unwrap();
    let (config, variable) = (["--config", file.to_str().unwrap()], [("TOFU_RELAY_TIERS", "default:0:1:2")]);
    let with_flag = [&config[..], &["--tiers", "default:0:1:3"]].concat();
    for (flags, variables, sessions) in [(&config[..], &[][..], 1), (&config, &variable, 2), (&with_flag, &variable, 3)]
    {
        let relay = Relay::of(RelayNode::start_with_env(PROGRAM, flags, variables));
        relay.room().await.register(relay.a(), json!({})).await.expect(json!({ "max_sessions": sessions })).await;
    }
    assert!(folder.path().join("data").is_dir(), "a path is relative to the file");
}

#[tokio::test]
async fn a_password_can_come_from_a_file() {
    let redis = RedisServer::start();
    redis.command(&["CONFIG", "SET", "requirepass", "p@ss/w:rd?"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), "p@ss/w:rd?\n").unwrap();
    let relay =
        Relay::on(&[&format!("redis://{}", redis.addr())], &["--redis-password-file", file.path().to_str().unwrap()]);
    relay.room().await.mac(relay.a()).await;
}

#[tokio::test]
async fn by_default_a_mac_needs_a_key_and_a_phone_does_not() {
    let relay = Relay::embedded(&[]);
    let first = relay.room().await;
    for key in [None, Some("rdkey_11111111111111111111111111111111")] {
        let (room, (offer, by_token)) = (first.sibling(), token(300));
        let mut mac = room.mac_with(relay.a(), offer).await;
        let mut phone = room.with_key(key).join(relay.a(), by_token).await;
        introduced(&mut mac, &mut phone).await;
        talk(&mut mac, &mut phone).await;
    }
    first.with_key(None).register(relay.a(), json!({})).await.closed(1008).await;
}

#[tokio::test]
async fn the_first_start_under_required_says_what_that_means_for_phones() {
    wait_for_log(Relay::embedded(&["--auth", "required"]).a(), "mac-only").await;
}

#[tokio::test]
async fn without_a_terminal_the_first_key_goes_to_a_private_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("first-key");
    let mut relay = Relay::in_folder(folder, &[]);
    eventually("the steps are printed", || async { relay.a().log().contains("pairing code") }).await;
    let text = relay.a().log();
    let steps = ["ready", path.to_str().unwrap(), "relay_server_url", "termonmac service restart", "paste the key"];
    assert!(steps.map(|step| text.find(step).expect(step)).is_sorted(), "{text}");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let key = fs::read_to_string(&path).unwrap();
    fs::remove_file(&path).unwrap();

    relay.nodes[0].restart();
    Room::new(key.trim(), "").mac(relay.a()).await;
    assert!(!path.exists() && !relay.a().log().contains("rdkey_"));
}

#[tokio::test]
async fn no_first_account_is_made_until_its_key_can_be_written() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("first-key");
    fs::create_dir(&path).unwrap();
    let mut serve = Command::new(PROGRAM);
    serve.args(["serve", "--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0", "--data-dir"]).arg(folder.path());
    let refused = serve.env_clear().output().unwrap();
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("first-key"), "{refused:?}");

    fs::remove_dir(&path).unwrap();
    let relay = Relay::in_folder(folder, &[]);
    wait_for_log(relay.a(), "first-key").await;
    Room::new(fs::read_to_string(path).unwrap().trim(), "").mac(relay.a()).await;
}

#[tokio::test]
async fn the_embedded_store_makes_an_admin_token_for_its_owner_alone() {
    let folder = tempfile::tempdir().unwrap();
    let node = RelayNode::start(PROGRAM, &["--data-dir", folder.path().to_str().unwrap(), "--admin-token", ""]);
    let path = folder.path().join("admin-token");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let hint = format!("/admin/ and asks for the token in {}\n", path.display());
    eventually("the console is named", || async { node.log().contains(&hint) }).await;
    assert!(!node.log().contains(fs::read_to_string(path).unwrap().trim()));
}

/// `UPDATE_DOCS=1` rewrites the page.
#[test]
fn the_configuration_reference_is_equal_to_the_help() {
    let help = Command::new(PROGRAM).args(["serve", "--help"]).env_clear().env("COLUMNS", "120").output().unwrap();
    let help: String =
        String::from_utf8(help.stdout).unwrap().lines().map(|line| format!("{}\n", line.trim_end())).collect();
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/configuration.md");
    let page = fs::read_to_string(path).unwrap();
    let (before, rest) = page.split_once("```text\n").unwrap();
    let (listed, after) = rest.split_once("```\n").unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(path, format!("{before}```text\n{help}```\n{after}")).unwrap();
    } else {
        assert_eq!(listed, help, "run this test with UPDATE_DOCS=1");
    }
}
