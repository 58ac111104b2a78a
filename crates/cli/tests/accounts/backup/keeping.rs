//! Keeping backups: those that a relay makes by itself, and what may replace or remove one.

use super::restore::owner;
use super::{export, path_in};
use crate::support::{Relay, run};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use tofu_relay_client::Mac;
use tofu_relay_testkit::{RedisServer, eventually};

fn names_in(folder: &str) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names);
    names.sort();
    names
}

/// Copies `file` into `folder`, as the backups of nine days long ago.
fn nine_days_of(file: &str, folder: &str) -> Vec<String> {
    fs::create_dir_all(folder).unwrap();
    for day in 1..=9 {
        fs::copy(file, format!("{folder}/tofu-relay-2020-01-0{day}T030000Z.jsonl")).unwrap();
    }
    names_in(folder)
}

#[tokio::test]
async fn a_relay_backs_itself_up_and_keeps_seven() {
    let mut relay = Relay::embedded();
    owner(&relay).await;
    let (file, folder) = (export(&relay), path_in(&relay, "backups"));
    relay.account("later", "default").await;
    relay.nodes[0].kill();
    let _ = fs::remove_dir_all(&folder);
    let old = nine_days_of(&file, &folder);
    relay.nodes[0].restart();

    eventually("the oldest are removed", || async { !names_in(&folder).iter().any(|name| old[..3].contains(name)) })
        .await;
    let names = names_in(&folder);
    assert_eq!((&names[..6], names.len()), (&old[3..], 7));
    let newest = format!("{folder}/{}", names[6]);
    assert_eq!(fs::metadata(&newest).unwrap().permissions().mode() & 0o777, 0o600);
    run(&["import", &newest, "--data-dir", &path_in(&relay, "new")]).says(&["2 added"]);
}

#[tokio::test]
async fn a_backup_that_fails_is_logged_and_the_relay_serves() {
    let relay = Relay::embedded();
    fs::write(path_in(&relay, "backups"), "in the way").unwrap();
    eventually("the failure is logged", || async { relay.log().contains("the daily backup failed") }).await;
    relay.pair(&owner(&relay).await).await;
}

#[tokio::test]
async fn a_new_or_empty_store_neither_replaces_nor_removes_a_backup() {
    let old = Relay::embedded();
    owner(&old).await;
    let (file, folder) = (export(&old), path_in(&old, "nightly"));
    let (good, kept) = (fs::read(&file).unwrap(), nine_days_of(&file, &folder));

    let empty = RedisServer::start();
    run(&["export", &file, "--force", "--redis-url", &empty.url()]).fails(&["it is a backup of 1 account"]);
    for target in [&folder, "-"] {
        run(&["export", target, "--redis-url", &empty.url()]).fails(&["the store is empty"]);
    }
    assert_eq!(names_in(&folder), kept);

    let new = Relay::embedded();
    owner(&new).await;
    new.account("newcomer", "default").await;
    new.run(&["export", &file, "--force"]).fails(&["it is a backup of 1 account"]);
    new.run(&["export", &folder]).says(&[]);
    assert_eq!((fs::read(&file).unwrap(), &names_in(&folder)[..9]), (good, &kept[..]));

    new.run(&["import", &file]).says(&[]);
    new.run(&["export", &file, "--force"]).says(&[]);
    new.run(&["export", &folder]).says(&[]);
    assert!(!Path::new(&folder).join(&kept[0]).exists());
}

#[tokio::test]
async fn a_backup_of_guests_rooms_is_kept_from_a_new_store_too() {
    let [old, new] = [(); 2].map(|()| Relay::embedded_with(&["--auth", "open", "--no-first-account"]));
    for relay in [&old, &new] {
        Mac::new().register(&crate::support::guest(relay.a())).await.unwrap();
    }
    let file = export(&old);
    new.run(&["export", &file, "--force"]).fails(&["it is a backup of 0 accounts and 1 room"]);
    old.run(&["export", &file, "--force"]).says(&[]);
}

#[tokio::test]
async fn the_first_room_does_not_wait_a_day_for_its_backup() {
    let mut relay = Relay::embedded();
    let folder = path_in(&relay, "backups");
    let backups = || fs::read_dir(&folder).into_iter().flatten().flatten().flat_map(|it| fs::read_to_string(it.path()));
    eventually("the first backup", || async { relay.log().contains("backed up") }).await;
    let mac = Mac::new();
    mac.register(&relay.account("user", "default").await.at(relay.a())).await.unwrap();
    // Only so as not to wait for the next look.
    relay.nodes[0].restart();
    eventually("a backup has the room", || async { backups().any(|it| it.contains(mac.room_id().as_str())) }).await;
}
