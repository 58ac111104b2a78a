//! Access that was ended stays ended when Redis loses data.

use crate::support::{PROGRAM, Relay, User, text};
use crate::team::{Team, assert_refused, claims};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{FaultProxy, RedisServer, RelayNode, eventually};

fn on_redis_with(options: &[&str], flags: &[&str]) -> Relay {
    let redis = RedisServer::builder().args(["--appendonly", "no"]).args(options).start();
    let url = redis.url();
    Relay { redis: Some(redis), ..Relay::on(&url, flags) }
}

/// As Debian ships it.
fn on_plain_redis(flags: &[&str]) -> Relay {
    on_redis_with(&[], flags)
}

/// As ElastiCache is, it keeps no append-only file and writes no snapshot on request.
fn on_hosted_redis(flags: &[&str]) -> Relay {
    on_redis_with(&["--rename-command", "BGSAVE", ""], flags)
}

async fn status(user: &User, node: &RelayNode) -> u16 {
    user.get(node, "/profile").await.status
}

/// Ends access in every way, after a snapshot. Gives each key with the status that it must get.
async fn end_everything(team: &Team) -> Vec<(User, u16)> {
    let relay = &team.relay;
    let new = async |name| relay.account(name, "default").await;
    let (leaked, leaver, suspended) = (new("leaked").await, new("leaver").await, new("suspended").await);
    let (deleted, restored) = (new("deleted").await, new("restored").await);
    let (thief, unlinked) = (leaked.sign_in(relay).await, team.sign_in("oidc").await);
    drop(relay.pair(&deleted).await);
    relay.redis.as_ref().unwrap().command(&["SAVE"]);

    let identity = text(&relay.record(&unlinked).await["credentials"][0]["parent"]);
    relay.run(&["account", "unlink", &unlinked.id, &identity, "--yes"]).says(&[]);
    relay.run(&["key", "revoke", "leaked", &text(&relay.keys(&leaked).await[0]["key_id"]), "--yes"]).says(&[]);
    assert_eq!(leaver.call(Method::POST, relay.b(), "/auth/revoke").await.status, 200);
    for name in ["suspended", "deleted", "restored"] {
        relay.run(&["account", "suspend", name, "--yes"]).says(&[]);
    }
    relay.run(&["account", "delete", "deleted", "--yes"]).says(&[]);
    relay.run(&["account", "restore", "restored"]).says(&[]);
    vec![(leaked, 401), (thief, 401), (leaver, 401), (unlinked, 401), (suspended, 403), (deleted, 410), (restored, 200)]
}

/// Not for a moment does an ended key work.
async fn assert_ended(node: &RelayNode, expected: &[(User, u16)]) {
    for (user, expected) in expected {
        eventually("the store answers", || async {
            let statuses = [status(user, node).await, user.refresh(node).await.status];
            assert!(statuses.iter().all(|status| [*expected, 503].contains(status)), "{statuses:?}, not {expected}");
            statuses[0] == *expected
        })
        .await;
    }
}

#[tokio::test]
async fn a_node_that_started_later_ends_again_what_a_crash_of_redis_brings_back() {
    let mut team = Team::start(on_hosted_redis, &[]).await;
    let expected = end_everything(&team).await;
    team.relay.nodes[0].restart();
    team.relay.nodes[1].kill();
    team.relay.redis.as_mut().unwrap().restart();
    assert_ended(team.relay.a(), &expected).await;

    eventually("the deleted account's pin is erased again", || async {
        team.relay.admin(Method::GET, "/admin/rooms", None).await.json["rooms"] == serde_json::json!([])
    })
    .await;
    team.relay.nodes[1].restart();
    for (user, _) in &expected[..4] {
        let is_revoked = || async { team.relay.keys(user).await.iter().all(|key| key["status"] == "revoked") };
        eventually("the store itself is mended", is_revoked).await;
    }
    assert_ended(team.relay.b(), &expected).await;
}

#[tokio::test]
async fn the_store_is_mended_though_nobody_tries_the_key() {
    let mut relay = on_hosted_redis(&[]);
    let user = relay.account("user", "default").await;
    relay.redis.as_ref().unwrap().command(&["SAVE"]);
    relay.run(&["account", "suspend", "user", "--yes"]).says(&[]);
    relay.nodes[1].kill();
    relay.redis.as_mut().unwrap().restart();
    let path = format!("/admin/accounts/{}", user.id);
    let is_suspended = || async { relay.admin(Method::GET, &path, None).await.json["suspended_at"].is_string() };
    eventually("the suspension is back", is_suspended).await;
}

#[tokio::test]
async fn what_was_confirmed_outlasts_a_machine_that_has_redis_and_every_node() {
    let mut team = Team::start(on_plain_redis, &[]).await;
    let expected = end_everything(&team).await;
    team.relay.nodes.iter_mut().for_each(RelayNode::kill);
    team.relay.redis.as_mut().unwrap().restart();
    team.relay.nodes[0].restart();
    assert_ended(team.relay.a(), &expected).await;
    assert_eq!(team.relay.admin(Method::GET, "/admin/rooms", None).await.json["rooms"], serde_json::json!([]));
}

#[tokio::test]
async fn a_revocation_is_confirmed_only_once_its_snapshot_is_written() {
    let mut relay = on_plain_redis(&[]);
    let users = [relay.account("a", "default").await, relay.account("b", "default").await];
    let redis = relay.redis.as_ref().unwrap();
    redis.command(&["SAVE"]);
    redis.command(&["CONFIG", "SET", "rdb-key-save-delay", "50000"]);
    for name in ["a", "b"] {
        relay.run(&["key", "revoke", name, "--all", "--yes"]).says(&[]);
    }
    relay.nodes.iter_mut().for_each(RelayNode::kill);
    relay.redis.as_mut().unwrap().restart();
    relay.nodes.iter_mut().for_each(RelayNode::restart);
    assert_ended(relay.a(), &users.map(|user| (user, 401))).await;

    let snapshot = relay.redis.as_ref().unwrap().dir().join("dump.rdb");
    std::fs::remove_file(&snapshot).and_then(|()| std::fs::create_dir(&snapshot)).unwrap();
    relay.run(&["account", "suspend", "a", "--yes"]).fails(&["try again"]);
}

#[tokio::test]
async fn a_redis_without_snapshots_is_not_made_to_write_one() {
    let relay = on_plain_redis(&[]);
    relay.account("user", "default").await;
    relay.run(&["key", "revoke", "user", "--all", "--yes"]).says(&[]);
    assert_eq!(relay.redis.unwrap().info("rdb_saves").as_deref(), Some("0"));
}

#[tokio::test]
async fn a_backup_does_not_bring_back_what_running_nodes_know_to_have_ended() {
    let relay = Relay::redis();
    let (user, file) = (relay.account("user", "default").await, relay.folder.path().join("backup"));
    relay.run(&["export", file.to_str().unwrap()]).says(&[]);
    relay.run(&["key", "revoke", "user", "--all", "--yes"]).says(&[]);
    relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    relay.run(&["import", file.to_str().unwrap()]).says(&["1 added"]);
    eventually("the key is revoked again", || async { relay.keys(&user).await[0]["status"] == "revoked" }).await;
}

#[tokio::test]
async fn a_suspended_owner_gets_no_new_account_from_a_store_that_has_lost_the_old_one() {
    let team = Team::start(on_hosted_redis, &[]).await;
    let ana = team.sign_in("oidc").await;
    team.relay.run(&["account", "suspend", &ana.id, "--yes"]).says(&[]);
    team.relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    for (subject, email) in [("ana", "new@team.example"), ("new", "Ana@team.example")] {
        team.provider.script().claims = claims(subject, email);
        assert_refused(&team.attempt("oidc").await, 403, "suspended");
    }
}

#[tokio::test]
async fn an_identity_that_was_unlinked_from_a_suspended_account_is_not_barred() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    let id = team.relay.account("bo", "default").await.id;
    let linked = team.relay.run(&["account", "link", &id, "oidc", "ana", "--json"]).json();
    team.relay.run(&["account", "suspend", &id, "--yes"]).says(&[]);
    team.relay.run(&["account", "unlink", &id, &text(&linked["identities"][0]["identity_id"]), "--yes"]).says(&[]);
    assert_ne!(team.sign_in("oidc").await.id, id);
}

#[tokio::test]
async fn a_revocation_that_went_to_a_deposed_primary_is_made_again_on_the_new_one() {
    let (old, new) = (RedisServer::start(), RedisServer::start());
    let proxy = FaultProxy::start(old.addr());
    let relay = Relay::on(&proxy.redis_url(), &[]);
    let user = relay.account("user", "default").await;
    new.command(&["REPLICAOF", "127.0.0.1", &old.port().to_string()]);
    eventually("the replica follows", || async { new.info("master_link_status").as_deref() == Some("up") }).await;
    new.command(&["REPLICAOF", "NO", "ONE"]);
    relay.run(&["key", "revoke", "user", "--all", "--yes"]).says(&[]);
    proxy.retarget(new.addr());
    proxy.cut();
    assert_ended(relay.a(), &[(user.clone(), 401)]).await;

    let stranger = RelayNode::start(PROGRAM, &["--redis-url", &new.url()]);
    eventually("the new primary has it", || async { status(&user, &stranger).await == 401 }).await;
}

#[tokio::test]
async fn deleting_a_suspended_account_bars_its_owner_until_it_is_restored() {
    let from = Team::start(Relay::embedded_with, &[]).await;
    let ana = from.sign_in("oidc").await;
    let bo = from.relay.run(&["account", "create", "--name=Bo", "--email=Bo@team.example", "--json"]).json();
    for id in [&ana.id, &text(&bo["user_id"])] {
        from.relay.run(&["account", "suspend", id, "--yes"]).says(&[]);
        from.relay.run(&["account", "delete", id, "--yes"]).says(&[]);
    }
    let file = from.relay.folder.path().join("backup");
    from.relay.run(&["export", file.to_str().unwrap()]).says(&[]);
    assert!(!std::fs::read_to_string(&file).unwrap().contains("team.example"), "only digests stay");

    let to = Team::relay_for(&from.provider, Relay::redis_with, &[]);
    to.run(&["import", file.to_str().unwrap()]).says(&[]);
    let mut team = from;
    for next in [Some(to), None] {
        for (subject, email) in [("ana", "new@team.example"), ("new", "ana@team.example"), ("bo", "bo@team.example")] {
            team.provider.script().claims = claims(subject, email);
            assert_refused(&team.attempt("oidc").await, 403, "suspended");
        }
        team.relay = next.unwrap_or(team.relay);
    }
    team.relay.run(&["account", "show", &ana.id]).says(&["deleted while suspended"]);
    team.relay.run(&["account", "restore", &ana.id]).says(&[]);
    team.provider.script().claims = claims("ana", "ana@team.example");
    assert_ne!(team.sign_in("oidc").await.id, ana.id);
    assert_eq!(status(&ana, team.relay.a()).await, 410);
}
