//! A change on one node reaches the sockets on another, whatever becomes of the first message about it.

use crate::changes::Ending::{Deletion, Forget, Kick, Replacement, Revocation};
use crate::changes::{Cases, EVERY_CHANGE, NOTICE_LIMIT, account_path, changes_take_effect, run};
use crate::deployment::{PROGRAM, Relay};
use crate::ends::Room;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use tofu_relay_testkit::http::{self, Method};
use tofu_relay_testkit::{ADMIN_TOKEN, FaultProxy, RedisCluster, RedisCommand, RedisServer, eventually, without_reply};
use tokio::time::timeout;

#[tokio::test]
async fn changes_take_effect_while_the_cluster_bus_is_cut() {
    let cluster = RedisCluster::start();
    for server in &cluster.servers {
        server.command(&["CONFIG", "SET", "cluster-node-timeout", "600000"]);
    }
    let mut relay = Relay::on(&[&cluster.url()], &[]);
    // So that the list of nodes, by which a revocation finds them, is not on the primary of node `a`'s inbox.
    if cluster.owner_of("fleet") == cluster.owner_of(&cluster.channels()[0]) {
        cluster.move_slot_of("fleet");
    }
    relay.nodes.extend(Relay::on(&[&cluster.url()], &[]).nodes);
    // Several of each, because one room in three shares a primary with the inbox.
    let mut cases = Cases::seat_macs(&relay, &EVERY_CHANGE.repeat(4)).await;
    cluster.cut_bus();
    cases.make_changes(&relay).await;
    cases.all_take_effect().await;
}

#[tokio::test]
async fn every_change_and_an_import_take_effect() {
    let redis = RedisServer::start();
    let url = &redis.url();
    let relay = Relay::on(&[url, url], &[]);
    changes_take_effect(&relay, &EVERY_CHANGE).await;

    let (elsewhere, folder) = (Relay::embedded(&[]), tempfile::tempdir().unwrap());
    let (room, file) = (elsewhere.room().await, folder.path().join("backup").display().to_string());
    room.mac(elsewhere.a()).await;
    let admin = elsewhere.a().admin_addr().to_string();
    run(PROGRAM, &["export", &file, "--admin-listen", &admin, "--admin-token", ADMIN_TOKEN]);
    let mut squatter = Room { id: room.id, ..relay.room().await }.mac(relay.a()).await;
    run(PROGRAM, &["import", &file, "--overwrite", "--redis-url", url]);
    timeout(NOTICE_LIMIT, squatter.closed(4102)).await.expect("the import reaches the Mac");
}

/// Two nodes, between which messages get lost while both subscriptions stay up.
struct Lossy {
    relay: Relay,
    /// How many more of node `b`'s messages to node `a` are lost.
    to_lose: Arc<AtomicUsize>,
    _store: (RedisServer, FaultProxy),
}

impl Lossy {
    fn start() -> Self {
        let (redis, to_lose) = (RedisServer::start(), Arc::<AtomicUsize>::default());
        let mut relay = Relay::on(&[&redis.url()], &[]);
        let (inboxes, left) = (redis.query::<Vec<Vec<u8>>>(&["PUBSUB", "CHANNELS"]), to_lose.clone());
        let for_b = FaultProxy::rewriting(redis.addr(), move |command| {
            let is_for_a = command[0] == b"PUBLISH" && inboxes.contains(&command[1]) && !command[2].is_empty();
            if is_for_a && left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() {
                command[1] = b"nowhere".into();
            }
        });
        relay.nodes.extend(Relay::on(&[&for_b.redis_url()], &[]).nodes);
        Self { relay, to_lose, _store: (redis, for_b) }
    }
}

#[tokio::test]
async fn a_lost_message_between_nodes_is_sent_again() {
    for change in EVERY_CHANGE {
        // New nodes each time, so that the message that is lost cannot be about an earlier change.
        let Lossy { relay, to_lose, .. } = &Lossy::start();
        let mut cases = Cases::seat_macs(relay, &[change]).await;
        to_lose.store(1, SeqCst);
        cases.make_changes(relay).await;
        cases.all_take_effect().await;
        assert_eq!(to_lose.load(SeqCst), 0, "no message about {change:?} was lost");
    }
}

#[tokio::test]
async fn changes_take_effect_when_their_node_dies_before_it_is_heard() {
    let Lossy { relay, to_lose, .. } = &mut Lossy::start();
    let mut cases = Cases::seat_macs(relay, &[Replacement, Kick, Forget, Revocation, Deletion]).await;
    to_lose.store(usize::MAX, SeqCst);
    cases.make_changes(relay).await;
    relay.nodes[1].kill();
    cases.all_take_effect().await;
}

#[tokio::test]
async fn a_revocation_takes_effect_when_its_node_dies_before_the_journal_has_it() {
    let (redis, (report, reached)) = (RedisServer::start(), mpsc::channel());
    let proxy = FaultProxy::rewriting(redis.addr(), move |command| {
        if runs(command, include_str!("../../../store/scripts/record_endings.lua")) {
            command[1] = b"return redis.error_reply('ERR too late')".into();
            let (resume, killed) = mpsc::channel::<()>();
            let _ = report.send(resume).map(|()| killed.recv());
        }
    });
    let mut relay = Relay::on(&[&redis.url(), &proxy.redis_url()], &[]);
    let room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;

    let (address, key) = (relay.b().addr(), room.key.clone());
    tokio::spawn(async move { http::try_request(Method::POST, address, "/auth/revoke", key.as_deref(), None).await });
    let _resume = tokio::task::spawn_blocking(move || reached.recv().unwrap()).await.unwrap();
    relay.nodes[1].kill();
    timeout(NOTICE_LIMIT, mac.closed(4103)).await.expect("the revocation reaches the Mac");
}

/// Knows a script by its first comment.
fn runs(command: &RedisCommand, script: &str) -> bool {
    let purpose = script.lines().nth(1).unwrap();
    command[0] == b"EVAL" && String::from_utf8_lossy(&command[1]).contains(purpose)
}

#[tokio::test]
async fn an_erasure_that_runs_after_its_caller_gave_up_takes_effect() {
    let (redis, (hold, held), is_logged) = (RedisServer::start(), mpsc::channel(), AtomicBool::new(false));
    let proxy = FaultProxy::rewriting(redis.addr(), move |command| {
        let has_key = |part: &str| command.iter().any(|word| word.escape_ascii().to_string().contains(part));
        let is_log = runs(command, include_str!("../../../store/scripts/log_change.lua"));
        if is_logged.fetch_or(is_log, SeqCst) && has_key(":attempts:owner") {
            hold.send(command.clone()).unwrap();
            command.splice(..2, [b"EVAL".into(), b"return redis.error_reply('ERR held up')".into()]);
        }
    });
    let relay = Relay::on(&[&proxy.redis_url(), &proxy.redis_url()], &[]);
    let room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;

    let path = format!("/admin/rooms/{}", room.id);
    assert_eq!(http::delete(relay.b().admin_addr(), &path, Some(ADMIN_TOKEN)).await.status, 503);
    mac.is_quiet().await;
    redis.replay(&held.recv().unwrap());
    timeout(NOTICE_LIMIT, mac.closed(4102)).await.expect("the erasure reaches the Mac");
}

#[tokio::test]
async fn a_revocation_whose_reply_is_lost_takes_effect_without_a_reread_of_everything() {
    let redis = RedisServer::start();
    let proxy = FaultProxy::rewriting(redis.addr(), |command| {
        if runs(command, include_str!("../../../store/scripts/revoke_families.lua")) {
            command[1] = without_reply(str::from_utf8(&command[1]).unwrap()).into();
        }
    });
    let relay = Relay::on(&[&redis.url(), &proxy.redis_url()], &[]);
    let room = relay.room().await;
    let mut mac = room.mac(relay.a()).await;

    let reply = http::request(Method::POST, relay.b().addr(), "/auth/revoke", room.key.as_deref(), None).await;
    assert_eq!(reply.status, 503);
    timeout(NOTICE_LIMIT, mac.closed(4103)).await.expect("the revocation reaches the Mac");
    let leases = redis.query::<Vec<u8>>(&["GET", "tr:{fleet}:nodes"]).escape_ascii().to_string();
    assert!(leases.contains("nodes") && !leases.contains("reread_requested"), "{leases}");
}

#[tokio::test]
async fn a_mac_that_returns_while_its_room_is_being_forgotten_stays_on_its_accounts_list() {
    let (redis, (release, held)) = (RedisServer::start(), mpsc::channel::<()>());
    let (held, is_erased) = (Mutex::new(held), AtomicBool::new(false));
    // Holds node `b` back between erasing the room, which deletes its attempts, and the next call on the list.
    let proxy = FaultProxy::rewriting(redis.addr(), move |command| {
        let has_key = |suffix: &[u8]| command.iter().any(|word| word.ends_with(suffix));
        if is_erased.fetch_or(has_key(b":attempts:owner"), SeqCst) && has_key(b":rooms") {
            let _ = held.lock().unwrap().recv();
        }
    });
    let relay = Relay::on(&[&redis.url(), &proxy.redis_url()], &[]);
    let (room, admin) = (relay.room().await, relay.a().admin_addr());
    let _old_mac = room.mac(relay.a()).await;
    let (pin, forget) = (format!("/admin/rooms/{}", room.id), format!("/api/rooms/{}?forget=true", room.id));
    let account = account_path(relay.a(), &room).await;
    let is_unpinned = || async { http::get(admin, &pin, Some(ADMIN_TOKEN)).await.status == 404 };

    let (forgotten, _mac) = tokio::join!(http::delete(relay.b().addr(), &forget, room.key.as_deref()), async {
        eventually("the room is erased", is_unpinned).await;
        let mac = room.mac(relay.a()).await;
        drop(release);
        mac
    });
    assert_eq!(forgotten.status, 200, "{}", forgotten.text);
    let listed = http::get(admin, &account, Some(ADMIN_TOKEN)).await.json;
    assert_eq!(listed["pins"], 1, "{listed}");
    assert_eq!(http::delete(admin, &account, Some(ADMIN_TOKEN)).await.status, 200);
    assert!(is_unpinned().await, "the pin outlived its account");
}
