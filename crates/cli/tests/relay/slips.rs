//! A setting that is mistyped, or left out, gives nothing more open than was meant.

use crate::deployment::{PROGRAM, Relay, wait_for_log};
use crate::ends::{introduced, talk};
use crate::settings::complaint;
use serde_json::json;
use std::fs;
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{ADMIN_TOKEN, Certificates, RelayNode, http};

#[test]
fn a_path_that_no_shell_has_read_is_refused() {
    for (path, cause) in [
        ("\"/var/lib/relay\"", "quotes"),
        ("'/var/lib/relay'", "quotes"),
        ("\u{201c}/var/lib/relay\u{201d}", "quotes"),
        ("/var/lib/relay # the store", "comment"),
        ("${STATE}/relay", "variable"),
        ("/srv/$USER/relay", "variable"),
        ("/var/lib/relay\u{200b}", "invisible"),
    ] {
        let line = complaint(&[], &[("TOFU_RELAY_DATA_DIR", path)]);
        assert!(line.contains("TOFU_RELAY_DATA_DIR") && line.contains(cause), "{path}: {line}");
    }
}

#[test]
fn what_only_names_the_admin_token_is_refused() {
    let file = tempfile::NamedTempFile::with_prefix("Token").unwrap();
    for path in [
        "/run/secrets/admin_token",
        "./secrets/admin-token",
        "/Users/ana/secrets/token",
        "$CREDENTIALS_DIRECTORY/Token1",
        file.path().to_str().unwrap(),
    ] {
        assert!(complaint(&["--admin-token", path], &[]).contains("--admin-token-file"), "{path}");
    }
    for name in [
        "${RELAY_ADMIN_TOKEN}",
        "\"$RELAY_ADMIN_TOKEN\"",
        "$(RELAY_ADMIN_TOKEN)",
        "%RELAY_ADMIN_TOKEN%",
        "$env:RELAY_ADMIN_TOKEN",
        "{{relay.adminToken}}",
        "<your-admin-token>",
    ] {
        fs::write(file.path(), name).unwrap();
        assert!(complaint(&["--admin-token", name], &[]).contains("placeholder"), "{name}");
        assert!(complaint(&["--admin-token-file", file.path().to_str().unwrap()], &[]).contains("placeholder"));
    }
    Relay::embedded(&["--admin-token", "/x9Tq0+Lw3Zb/7HcK2mPvA=="]);
}

#[test]
fn a_data_folder_beside_a_redis_url_is_refused_wherever_each_stands() {
    let (url, folder) = (("TOFU_RELAY_REDIS_URL", "redis://127.0.0.1:1"), ("TOFU_RELAY_DATA_DIR", "data"));
    assert!(complaint(&["--data-dir", folder.1], &[url]).contains("TOFU_RELAY_REDIS_URL and --data-dir exclude"));
    assert!(complaint(&["--redis-url", url.1], &[folder]).contains("--redis-url and TOFU_RELAY_DATA_DIR exclude"));
}

#[test]
fn a_tier_or_a_line_that_only_looks_right_is_refused() {
    for tiers in ["Default:1000:4:4", "defualt:1000:4:4"] {
        assert!(complaint(&["--tiers", tiers], &[]).contains("spell the tier default"));
    }
    assert!(complaint(&["--tiers", "pro:1:1:1", "--tiers", "Pro:2:2:2"], &[]).contains("twice"));
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, cause) in [
        ("[tiers.trial]\nrooms = 1", "needs credits"),
        ("# \u{201c}fine\u{201d}\nauth = \u{201c}open\u{201d}", "line 2 is not valid TOML: it has a curly quote"),
        ("auth\u{a0}= \"open\"", "no-break space"),
        ("log\u{2013}level = \"warn\"", "dash"),
    ] {
        fs::write(file.path(), text).unwrap();
        let line = complaint(&["--config", file.path().to_str().unwrap()], &[]);
        assert!(line.contains(cause), "{line}");
    }
}

#[tokio::test]
async fn tiers_add_up_over_flags_and_take_what_they_leave_out_from_the_default() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), "[tiers]\ndefault = { credits = 5, rooms = 2, sessions = 3 }\npro = { credits = 9 }")
        .unwrap();
    for flags in
        [["--tiers", "default:5:2:3", "--tiers=pro:9:2:3"], ["--config", file.path().to_str().unwrap(), "--tiers="]]
    {
        let relay = Relay::embedded(&flags);
        for (tier, credits) in [("default", 5), ("pro", 9)] {
            let (admin, token) = (relay.a().admin_addr(), Some(ADMIN_TOKEN));
            let new = http::post(admin, "/admin/accounts", token, &json!({ "name": "user", "tier": tier })).await.json;
            let account =
                http::get(admin, &format!("/admin/accounts/{}", new["user_id"].as_str().unwrap()), token).await;
            assert_eq!(account.json["limits"], json!({ "credits": credits, "rooms": 2, "sessions": 3 }));
        }
    }
}

#[tokio::test]
async fn a_proxy_on_this_machine_is_believed_unless_it_cannot_have_set_the_header() {
    let (files, folder) = (Certificates::generate(), tempfile::tempdir().unwrap());
    let tls = ["--tls-cert", files.cert_file.to_str().unwrap(), "--tls-key", files.key_file.to_str().unwrap()];
    for (flags, scheme, address) in [
        (&[][..], "http", "192.0.2.1"),
        (&["--trusted-proxies=none"], "http", "127.0.0.1"),
        (&tls, "https", "127.0.0.1"),
    ] {
        let node = RelayNode::start(PROGRAM, &[flags, &["--data-dir", folder.path().to_str().unwrap()]].concat());
        let request = http::client_trusting(Some(&files), None).get(format!("{scheme}://{}/profile", node.addr()));
        assert_eq!(http::send(request.header("x-forwarded-for", "192.0.2.1")).await.unwrap().status, 401);
        wait_for_log(&node, &format!("address={address}")).await;
    }
}

#[tokio::test]
async fn a_client_that_uses_up_a_shared_address_locks_no_phone_out_of_its_room() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    let (mut mac, nowhere, mut idle) = (room.mac(relay.a()).await, room.sibling().with_key(None), Vec::new());
    for _ in 0..256 {
        idle.push(nowhere.open(relay.a(), Role::Ios).await);
    }
    assert_eq!(nowhere.status_of_upgrade(relay.a(), Role::Ios).await, 429);
    let mut phone = room.with_key(None).join(relay.a(), json!({})).await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;

    for _ in 0..256 {
        idle.push(room.with_key(None).open(relay.a(), Role::Ios).await);
    }
    assert_eq!(room.with_key(None).status_of_upgrade(relay.a(), Role::Ios).await, 429, "that has a limit too");
    assert_eq!(room.status_of_upgrade(relay.a(), Role::Mac).await, 101);
}
