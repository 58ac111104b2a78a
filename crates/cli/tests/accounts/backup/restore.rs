//! Bringing a backup back: onto a new relay, over a store that is lost, and from a file that has travelled.

use super::{edit, export, lines_of, part, path_in, reconnect};
use crate::support::{PROGRAM, Relay, Run, User, command, run, text};
use serde_json::json;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{ADMIN_TOKEN, eventually};
use tokio::io::{AsyncBufReadExt, BufReader};

/// The holder of the key that a new relay has written.
pub async fn owner(relay: &Relay) -> User {
    eventually("the first account", || async { relay.log().contains("first-key") }).await;
    let key = fs::read_to_string(path_in(relay, "first-key")).unwrap().trim().to_owned();
    User { id: key[6..14].to_owned(), key, refresh_token: String::new() }
}

fn id_of(relay: &Relay, name: &str) -> String {
    text(&relay.run(&["account", "show", name, "--json"]).json()["user_id"])
}

/// With both of its streams on a terminal, whose output becomes standard output.
fn in_terminal(line: &str) -> Command {
    let mut script = Command::new("script");
    script.args(["--quiet", "--flush", "--return", "--command", line, "/dev/null"]);
    script.env_clear().env("PROGRAM", PROGRAM).env("TOFU_RELAY_ADMIN_TOKEN", ADMIN_TOKEN).stdin(Stdio::null());
    script
}

#[tokio::test]
async fn a_first_account_that_was_never_used_gives_way() {
    let (old, new) = (Relay::embedded(), Relay::embedded());
    let (ours, unused) = (owner(&old).await, owner(&new).await);
    let ends = part(&old, old.pair(&ours).await).await;
    let (file, file_of_unused) = (export(&old), export(&new));
    // As `setup` does.
    run(&["probe", &new.a().url(), "--key", &unused.key, "--step-timeout", "50s"]).says(&[]);

    assert!(new.run(&["import", &file, "--dry-run"]).says(&[]).stderr.contains("would be deleted"));
    assert_eq!(id_of(&new, "Owner"), unused.id);
    let date = text(&lines_of(&file)[0]["exported_at"]);
    assert!(new.run(&["import", &file]).says(&[&date, "is valid again"]).stderr.contains("was never used"));
    assert_eq!(unused.get(new.a(), "/profile").await.status, 410);
    reconnect(&new, &ours, ends).await;

    for again in [&file, &file_of_unused] {
        assert_eq!(new.run(&["import", again]).says(&[]).stderr, "");
        assert_eq!(id_of(&new, "Owner"), ours.id);
    }
}

#[tokio::test]
async fn a_first_account_with_a_room_or_a_mac_is_renamed_and_loses_nothing() {
    let old = Relay::embedded();
    let (ours, file) = (owner(&old).await, export(&old));
    for has_room in [true, false] {
        let new = Relay::embedded();
        let mut user = owner(&new).await;
        if has_room {
            part(&new, new.pair(&user).await).await;
        } else {
            user = user.sign_in(&new).await;
        }
        new.run(&["import", &file]).says(&[]);
        assert_eq!([id_of(&new, "Owner"), id_of(&new, "Owner before the import")], [&*ours.id, &user.id]);
        assert_eq!(user.rooms(new.a()).await.len(), usize::from(has_room));
    }
}

#[tokio::test]
async fn someone_who_calls_themselves_owner_displaces_nobody() {
    let (old, new) = (Relay::embedded(), Relay::embedded());
    let (_, ours, file) = (owner(&old).await, owner(&new).await, export(&old));
    edit(&file, |line| {
        if line["type"] == "account" {
            line["identities"] = json!([{ "issuer": "https://id.example", "subject": "7" }]);
        }
    });
    new.run(&["import", &file]).says(&["1 added"]);
    assert_eq!(id_of(&new, "Owner"), ours.id);
}

#[tokio::test]
async fn a_lost_store_is_refused_and_one_import_brings_it_back() {
    let mut relay = Relay::embedded();
    let user = owner(&relay).await;
    let mut ends = part(&relay, relay.pair(&user).await).await;
    let (folder, store, file) =
        (path_in(&relay, ""), path_in(&relay, "store.redb"), path_in(&relay, "backups/yesterday.jsonl"));
    fs::create_dir_all(path_in(&relay, "backups")).unwrap();
    relay.run(&["export", &file]).says(&[]);

    for (bytes, cause) in [(Some(&b""[..]), "no bytes"), (Some(&[7; 8192]), "is damaged"), (None, "is missing")] {
        relay.nodes[0].kill();
        bytes.map_or_else(|| fs::remove_file(&store), |bytes| fs::write(&store, bytes)).unwrap();
        for serve in [&["serve"][..], &["serve", "--check"]] {
            run(&[serve, &["--data-dir", &folder]].concat()).fails(&["store.redb", cause, "tofu-relay import", &file]);
        }
        run(&["export", "--data-dir", &folder]).fails(&[bytes.map_or("there is no store", |_| cause)]);
        run(&["import", &file, "--data-dir", &folder, "--dry-run"]).says(&["2 added"]);
        assert_eq!(fs::read(&store).ok().as_deref(), bytes);

        let note = run(&["import", &file, "--data-dir", &folder]).says(&["2 added"]).stderr;
        assert_eq!(note.split_whitespace().last().map(|aside| fs::read(aside).unwrap()).as_deref(), bytes);
        relay.nodes[0].restart();
        ends = part(&relay, reconnect(&relay, &user, ends).await).await;
    }
}

#[test]
fn a_first_start_that_dies_while_it_makes_the_store_leaves_none() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    // SIGXFSZ ends it when the file first grows.
    let line = r#"ulimit -c 0; ulimit -f 0; exec "$0" serve --data-dir "$1""#;
    let died = Command::new("sh").args(["-c", line, PROGRAM, path]).env_clear().output().unwrap();
    assert_eq!(died.status.code(), None, "{died:?}");
    run(&["serve", "--check", "--data-dir", path]).says(&["not made yet"]);
}

#[tokio::test]
async fn an_export_survives_a_terminal_and_powershell() {
    let relay = Relay::embedded();
    owner(&relay).await;
    relay.admin(Method::POST, "/admin/accounts", Some(json!({ "name": "José 🦀" }))).await;
    let line =
        format!("echo '[sudo] password:'; $PROGRAM export --admin-listen {}; echo logout", relay.a().admin_addr());
    let shown = Run::from(in_terminal(&line).output().unwrap()).says(&["\r\n"]).stdout;
    assert!(shown.is_ascii() && !shown.contains('\x1b'), "{shown:?}");
    let in_utf16 = Vec::from_iter(format!("\u{feff}{shown}").encode_utf16().flat_map(u16::to_le_bytes));

    for (name, bytes) in [("terminal", shown.into_bytes()), ("powershell", in_utf16)] {
        let (file, folder) = (path_in(&relay, "travelled"), path_in(&relay, name));
        fs::write(&file, bytes).unwrap();
        run(&["import", &file, "--data-dir", &folder]).says(&["2 added"]);
        run(&["export", "--data-dir", &folder]).says(&[r"Jos\u00e9 \ud83e\udd80"]);
    }
}

#[tokio::test]
async fn a_terminal_shows_the_first_key() {
    let folder = tempfile::tempdir().unwrap();
    let script = in_terminal("exec $PROGRAM serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --data-dir $FOLDER");
    let mut script = tokio::process::Command::from(script);
    script.env("FOLDER", folder.path()).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    let mut relay = script.spawn().unwrap();
    let mut lines = BufReader::new(relay.stdout.as_mut().unwrap()).lines();
    while let line = lines.next_line().await.unwrap().expect("a key")
        && !line.contains("rdkey_")
    {
        assert!(!line.contains("first-key"), "{line}");
    }
    assert!(!folder.path().join("first-key").exists());
    tokio::io::AsyncWriteExt::write_all(relay.stdin.as_mut().unwrap(), b"\x03").await.unwrap();
    assert!(relay.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_large_import_holds_no_more_than_a_small_one_and_is_checked_to_its_end() {
    let relay = Relay::embedded();
    let user = relay.account("user", "default").await;
    let (header, mut account) = (lines_of(&export(&relay)).swap_remove(0), relay.record(&user).await);
    account["id"] = "ID".into();
    let (account, target) = (account.to_string(), path_in(&relay, "target"));

    let mut import = command(&["import", "-", "--data-dir", &target]);
    let mut import = import.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut input, status) = (BufWriter::new(import.stdin.take().unwrap()), format!("/proc/{}/status", import.id()));
    let mut peak_kib_after = |numbers: std::ops::Range<u32>| {
        (numbers.start == 0).then(|| writeln!(input, "{header}").unwrap());
        numbers.for_each(|id| writeln!(input, "{}", account.replace("ID", &format!("{id:08x}"))).unwrap());
        let status = std::io::read_to_string(File::open(&status).unwrap()).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<u32>().unwrap()
    };
    let (small, large) = (peak_kib_after(0..5_000), peak_kib_after(5_000..50_000));
    assert!(large < small + 8_000, "{small} KiB, then {large} KiB");

    peak_kib_after(7..8);
    writeln!(input, "{}", json!({ "type": "end", "accounts": 50_001, "rooms": 0 })).unwrap();
    drop(input);
    Run::from(import.wait_with_output().unwrap()).fails(&["line 50002: account 00000007 is in the file twice"]);
    assert!(!Path::new(&target).exists());
}
