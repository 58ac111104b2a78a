//! What must change nothing: `serve --check` and `import --dry-run`. And what a start warns of.

use crate::deployment::{PROGRAM, Relay, files_in, wait_for_log};
use crate::ends::Room;
use serde_json::json;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};
use tempfile::TempDir;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{ADMIN_TOKEN, Certificates, Pebble, RedisServer, RelayNode, http};

/// Runs in `home`, and returns both streams.
#[track_caller]
fn run(home: &Path, args: &[&str], succeeds: bool) -> String {
    let output = Command::new(PROGRAM).args(args).env_clear().env("HOME", home).current_dir(home).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.success(), succeeds, "{args:?}: {text}");
    text
}

/// A running relay with its store in `home/data`, and the key of an account on the tier `free`.
async fn relay_with_a_tier(home: &Path) -> (RelayNode, String) {
    let node = RelayNode::start(PROGRAM, &["--tiers=free:5:1:1", "--data-dir", home.join("data").to_str().unwrap()]);
    let body = json!({ "name": "Guest", "tier": "free" });
    let new = http::post(node.admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN), &body).await;
    (node, new.json["api_key"].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_check_reads_a_store_in_any_state_and_leaves_it_as_it_was() {
    let home = TempDir::new().unwrap();
    let check = |succeeds| run(home.path(), &["serve", "--check", "--data-dir", "data"], succeeds);
    assert!(check(true).contains("not made yet"));
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);

    let (mut node, _) = relay_with_a_tier(home.path()).await;
    assert!(check(true).contains("a running relay has it"));
    node.kill();
    let before = files_in(home.path());
    assert!(check(false).contains("the tier \"free\" is not configured"));
    assert!(files_in(home.path()) == before);

    fs::write(home.path().join("data/store.redb"), [7; 8192]).unwrap();
    assert!(check(false).contains("is damaged"));
    assert!(run(home.path(), &["serve", "--check", "--data-dir", "data/store.redb"], false).contains("not a folder"));
}

#[test]
fn a_check_finds_a_bad_setting_or_certificate_and_asks_no_authority() {
    let (home, expired) =
        (TempDir::new().unwrap(), Certificates::ending_at(SystemTime::now() - Duration::from_secs(9)));
    let check = |flags: &[&str], succeeds| run(home.path(), &[&["serve", "--check"], flags].concat(), succeeds);
    let (cert, key) = (expired.cert_file.to_str().unwrap(), expired.key_file.to_str().unwrap());
    for (flags, cause) in [
        (&["--tls-cert", cert, "--tls-key", key][..], "expired at"),
        (&["--domain", "a.test", "--tls-cert", cert], "exclude each other"),
        (&["--domain", "a.test:443"], "--domain must be one DNS name"),
        (&["--acme-email", "me@a.test"], "goes with --domain"),
        (&["--domain", "a.test", "--acme-ca-file", key], "--acme-ca-file"),
        (&["--public-url", "https://a.test/?x"], "--public-url must be"),
        (&["--listen", "0.0.0.0:9000", "--admin-listen", "127.0.0.1:9000"], "the same port"),
    ] {
        assert!(check(flags, false).contains(cause), "{cause}");
    }
    let early = Certificates::ending_at(SystemTime::now() + Duration::from_secs(400 * 24 * 3600));
    let flags = ["--tls-cert", early.cert_file.to_str().unwrap(), "--tls-key", early.key_file.to_str().unwrap()];
    assert!(check(&flags, true).contains("is not valid before"));
    assert!(check(&["--config", "/dev/null"], true).contains("sets nothing"));
    let pebble = Pebble::reserve();
    let [directory, ca_file] = pebble.flags();
    let text = check(&["--domain", "a.test", &directory, &ca_file], true);
    assert!(text.contains(":443\n") && text.contains("will order one"), "{text}");
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
}

#[test]
fn a_check_names_each_reason_why_apple_refuses_a_certificate() {
    let (home, files) = (TempDir::new().unwrap(), Certificates::refused_by_apple());
    let (cert, key) = (files.cert_file.to_str().unwrap(), files.key_file.to_str().unwrap());
    let text = run(home.path(), &["serve", "--check", "--tls-cert", cert, "--tls-key", key], false);
    let sentence = "Macs and iPhones refuse the TLS certificate, because it lives 3650 days and lacks the usage \
        serverAuth: issue one with a life of at most 825 days and extendedKeyUsage=serverAuth";
    assert_eq!(text.matches(sentence).count(), 1, "{text}");
}

#[test]
#[ignore = "needs openssl"]
fn a_check_judges_the_whole_chain_that_openssl_makes() {
    let home = TempDir::new().unwrap();
    let issue = |name: &str, flags: &str| {
        let words = format!("req -x509 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {flags}");
        let output = Command::new("openssl").args(words.split_whitespace()).current_dir(&home).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        fs::read(home.path().join(format!("{name}.pem"))).unwrap()
    };
    let (curve, host) = ("-newkey ec -pkeyopt ec_paramgen_curve:P-256", "-addext subjectAltName=DNS:a.test");
    // A root's own signature does not matter.
    let root = issue("root", "-newkey rsa:2048 -sha1");
    for (authority, leaf, verdict) in [
        (curve, format!("{host} -days 825"), "The check passed"),
        (curve, format!("{host} -days 826"), "because it lives 826 days: "),
        (curve, String::new(), "because it names no host in a subjectAltName: "),
        (curve, format!("{host} -sha1"), "because it has a SHA-1 or MD5 signature in its chain: "),
        (&format!("{curve} -sha1"), host.to_owned(), "because it has a SHA-1 or MD5 signature in its chain: "),
        ("-newkey rsa:2047", host.to_owned(), "because it has a short RSA key in its chain: "),
    ] {
        let authority = issue("ca", &format!("-CA root.pem -CAkey root.key {authority}"));
        let leaf =
            issue("leaf", &format!("-CA ca.pem -CAkey ca.key {curve} -addext extendedKeyUsage=serverAuth {leaf}"));
        fs::write(home.path().join("chain.pem"), [leaf, authority, root.clone()].concat()).unwrap();
        let check = ["serve", "--check", "--tls-cert=chain.pem", "--tls-key=leaf.key"];
        let text = run(home.path(), &check, verdict.contains("passed"));
        assert!(text.contains(verdict), "{verdict}: {text}");
    }
    issue("short", "-newkey rsa:1024");
    let text = run(home.path(), &["serve", "--check", "--tls-cert=short.pem", "--tls-key=short.key"], false);
    assert!(text.contains("use RSA with at least 2048 bits"), "{text}");
}

#[tokio::test]
async fn dry_runs_make_no_store_and_a_move_to_redis_names_the_missing_tier() {
    let (home, redis) = (TempDir::new().unwrap(), RedisServer::start());
    let (run, url) = (|args: &[&str]| run(home.path(), args, true), redis.url() + "/1");
    let (_, key) = relay_with_a_tier(home.path()).await;
    run(&["export", "move.jsonl", "--data-dir", "data"]);

    let before = files_in(home.path());
    for place in [["--data-dir", "new"], ["--data-dir", "data"], ["--redis-url", &url]] {
        assert!(
            run(&[&["import", "move.jsonl", "--dry-run"], &place[..]].concat()).contains("Would import 2 accounts")
        );
    }
    assert!(run(&["serve", "--check", "--redis-url", &url]).contains("nobody can get a key"));
    assert!(files_in(home.path()) == before && !home.path().join("new").exists());
    assert!(!format!("{:?}", redis.command(&["INFO", "keyspace"])).contains("keys="));

    assert!(run(&["import", "move.jsonl", "--redis-url", &url]).contains("accounts cannot connect: free"));
    let relay = Relay::on(&[&url], &[]);
    wait_for_log(relay.a(), "the tier \"free\" is not configured").await;
    assert_eq!(Room::new(&key, "").status_of_upgrade(relay.a(), Role::Mac).await, 503);
}

#[tokio::test]
async fn with_a_domain_a_data_folder_does_not_displace_redis_except_for_a_backup() {
    let (home, redis, pebble) = (TempDir::new().unwrap(), RedisServer::start(), Pebble::reserve());
    let (run, [directory, ca_file]) = (|args: &[&str]| run(home.path(), args, true), pebble.flags());
    let (_, _) = relay_with_a_tier(home.path()).await;
    fs::write(home.path().join("relay.toml"), format!("domain = 'a.test'\nredis-url = '{}'", redis.url())).unwrap();

    let check =
        ["serve", "--check", "--tiers=free:5:1:1", "--config=relay.toml", "--data-dir=data", &directory, &ca_file];
    assert!(self::run(home.path(), &check, false).contains("Redis has no account"));
    run(&["export", "move.jsonl", "--data-dir=data"]);
    let astray = ["import", "move.jsonl", "--config=relay.toml", "--data-dir=certificates"];
    assert!(self::run(home.path(), &astray, false).contains("would not use one"));
    run(&["import", "move.jsonl", "--config=relay.toml"]);
    let summary = run(&check);
    assert!(summary.lines().any(|line| line.starts_with("Store") && line.ends_with("Redis")), "{summary}");
    assert!(run(&["export", "--config=relay.toml", "--data-dir=data"]).contains("Guest"));
}

#[test]
fn a_tilde_is_the_home_folder_and_data_under_a_folder_of_that_name_is_not_passed_over() {
    let home = TempDir::new().unwrap();
    fs::create_dir(home.path().join("etc")).unwrap();
    fs::write(home.path().join("etc/relay.toml"), "data-dir = '~/relay'").unwrap();
    let check = |flag| run(home.path(), &["serve", "--check", flag], true);
    for flag in ["--config=~/etc/relay.toml", "--data-dir=~/relay", "--data-dir=$HOME/relay"] {
        assert!(check(flag).contains(&format!(" {}/relay ", home.path().display())), "{flag}");
    }
    assert!(run(home.path(), &["serve", "--check", "--data-dir=~other/relay"], false).contains("full path"));

    fs::create_dir_all(home.path().join("etc/~/relay")).unwrap();
    let text = run(home.path(), &["serve", "--check", "--config=etc/relay.toml"], false);
    assert!(text.contains("data-dir in etc/relay.toml") && text.contains("really named ~"), "{text}");
}

#[tokio::test]
async fn a_mistyped_variable_is_logged_and_an_injected_one_is_not() {
    let home = TempDir::new().unwrap();
    let variables = [("TOFU_RELAY_AUHT", "open"), ("TOFU_RELAY_SERVICE_HOST", "10.0.0.1")];
    let node = RelayNode::start_with_env(PROGRAM, &["--data-dir", home.path().to_str().unwrap()], &variables);
    wait_for_log(&node, "TOFU_RELAY_AUHT is no setting, and is ignored").await;
    wait_for_log(&node, "`tofu-relay key issue Owner` makes another").await;
    assert!(!node.log().contains("SERVICE_HOST"));
}

#[tokio::test]
async fn a_service_makes_no_account_whose_key_its_journal_would_hold() {
    let relay = Relay::embedded(&["--no-first-account"]);
    relay.a().hang_up();
    wait_for_log(relay.a(), "SIGHUP").await;
    assert_eq!(
        http::get(relay.a().admin_addr(), "/admin/accounts", Some(ADMIN_TOKEN)).await.json["accounts"],
        json!([])
    );
    assert!(!relay.a().log().contains("rdkey_"));
}
