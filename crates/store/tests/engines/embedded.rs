//! The embedded engine's file: durable, private, locked, and tidy.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use futures_util::future::join_all;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tofu_relay_store::Timestamp;
use tofu_relay_store::engine::{Engine, SubscriptionEvent};
use tofu_relay_testkit::eventually;

use crate::support::*;

const FILE: &str = "store.redb";

/// What `kill -9` would leave: the file as it is while the engine has it open.
fn crash_image(dir: &Path) -> tempfile::TempDir {
    let image = tempfile::tempdir().unwrap();
    fs::copy(dir.join(FILE), image.path().join(FILE)).unwrap();
    image
}

/// `None` if the file was copied in the middle of a commit.
fn rows(dir: &Path) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let image = crash_image(dir);
    let database = Database::open(image.path().join(FILE)).ok()?;
    let table = database.begin_read().ok()?.open_table(TableDefinition::<&[u8], &[u8]>::new("rows")).ok()?;
    table
        .range(..)
        .ok()?
        .map(|row| row.ok().map(|(name, value)| (name.value().to_vec(), value.value().to_vec())))
        .collect()
}

#[tokio::test]
async fn what_was_answered_is_in_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::embedded(dir.path()).unwrap();
    for round in 1..=5 {
        for answer in join_all((0..20).map(|_| run(&engine, &COUNT, &["n"], &[]))).await {
            answer.unwrap();
        }
        let image = crash_image(dir.path());
        assert_eq!(get(&Engine::embedded(image.path()).unwrap(), "n").await, (round * 20).to_string());
    }
}

#[test]
fn a_copy_counts_as_made_after_all_that_it_holds() {
    let dir = tempfile::tempdir().unwrap();
    let _engine = Engine::embedded(dir.path()).unwrap();
    for _ in 0..20 {
        let last_write = Timestamp::now();
        let copy = crash_image(dir.path());
        assert!(Engine::embedded(copy.path()).unwrap().file_created().unwrap() > last_write);
    }
}

#[tokio::test]
async fn a_failed_script_takes_nothing_from_those_that_share_its_commit() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::embedded(dir.path()).unwrap();
    let failing = script("#!lua\nredis.call('SET', KEYS[1], 'junk') error('no')");
    let calls = (0..100).map(|n| run(&engine, if n % 2 == 0 { &COUNT } else { failing }, &["n"], &[]));
    assert_eq!(join_all(calls).await.iter().flatten().count(), 50);
    assert_eq!(get(&engine, "n").await, "50");
}

#[tokio::test]
async fn calls_that_change_nothing_do_not_touch_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::embedded(dir.path()).unwrap();
    set(&engine, "k", "v").await.unwrap();
    let before = fs::read(dir.path().join(FILE)).unwrap();
    let mut subscriber = Subscriber::on(&engine, CHANNEL).await;
    assert_eq!(get(&engine, "k").await, "v");
    set(&engine, "k", "v").await.unwrap();
    subscriber.expect_delivery(&engine).await;
    assert_eq!(subscriber.next().await, Some(SubscriptionEvent::Alive));
    assert_eq!(scan_all(&engine, "").await, ["k"]);
    assert!(fs::read(dir.path().join(FILE)).unwrap() == before);
}

#[tokio::test]
async fn the_rows_are_laid_out_as_documented() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::embedded(dir.path()).unwrap();
    let fill = script(
        "#!lua
        redis.call('SET', '{t}', 'v', 'PXAT', 2^48) redis.call('HSET', '{t}h', 'f', 'w') redis.call('ZADD', '{t}z', 2, 'm')
        return ''",
    );
    run(&engine, fill, &["{t}", "{t}h", "{t}z"], &[]).await.unwrap();
    let expected: [(&[u8], &[u8]); 7] = [
        (b"k{t}", b"s\0\x01\0\0\0\0\0\0v"),
        (b"k{t}h", b"h\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01"),
        (b"k{t}z", b"z\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01"),
        (b"m\0\0\0\x04{t}hf", b"w"),
        (b"m\0\0\0\x04{t}zm", b"\x80\0\0\0\0\0\0\x02"),
        (b"s\0\0\0\x04{t}z\x80\0\0\0\0\0\0\x02m", b""),
        (b"x\0\x01\0\0\0\0\0\0{t}", b""),
    ];
    assert_eq!(rows(dir.path()).unwrap(), expected.map(|(name, value)| (name.to_vec(), value.to_vec())));
}

#[tokio::test]
async fn expired_keys_are_purged_unasked() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::embedded(dir.path()).unwrap();
    set(&engine, "kept", "v").await.unwrap();
    let fleeting = script(
        "#!lua\nfor _, key in ipairs(KEYS) do redis.call('ZADD', key, 1, 'm') redis.call('PEXPIRE', key, 1) end return ''",
    );
    for tag in 0..12 {
        engine.run(fleeting, &Vec::from_iter((0..50).map(|n| format!("{{{tag}}}{n}"))), &[]).await.unwrap();
    }
    eventually("one row is left", || async { rows(dir.path()).is_some_and(|rows| rows.len() == 1) }).await;
    assert_eq!(scan_all(&engine, "").await, ["kept"]);
}

#[tokio::test]
async fn the_folder_is_private_and_locked_until_the_last_clone_is_dropped() {
    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("new/data");
    let engine = Engine::embedded(&dir).unwrap();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&dir), mode(&dir.join(FILE))), (0o700, 0o600));

    let _subscription_outlives_the_engine = Subscriber::on(&engine, CHANNEL).await;
    let clone = engine.clone();
    drop(engine);
    let error = setup_error(Engine::embedded(&dir));
    assert!(error.contains("locked by another relay") && error.contains("new/data"), "{error}");

    set(&clone, "k", "v").await.unwrap();
    drop(clone);
    assert_eq!(get(&Engine::embedded(&dir).unwrap(), "k").await, "v");
}

#[test]
fn a_folder_that_cannot_be_written_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = setup_error(Engine::embedded(&file.path().join("data")));
    assert!(error.contains("cannot write") && error.contains("--data-dir"), "{error}");
}

#[tokio::test]
async fn a_damaged_file_is_refused_and_kept() {
    let dir = tempfile::tempdir().unwrap();
    set(&Engine::embedded(dir.path()).unwrap(), "k", "a precious pin").await.unwrap();
    let path = dir.path().join(FILE);
    let whole = fs::read(&path).unwrap();
    let mut flipped = whole.clone();
    let values = whole.windows(8).enumerate().filter(|(_, bytes)| bytes == b"precious");
    values.for_each(|(at, _)| flipped[at] ^= 1);

    for damaged in [&b"some other file"[..], &whole[..100], &whole[..whole.len() / 2], &flipped] {
        fs::write(&path, damaged).unwrap();
        let error = setup_error(Engine::embedded(dir.path()));
        assert!(error.contains("damaged") && error.contains("backup"), "{error}");
        assert_eq!(fs::metadata(&path).unwrap().len(), damaged.len() as u64);
    }
}
