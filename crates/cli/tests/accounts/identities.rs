//! Linking identities to accounts, and what becomes of them in a backup and when the store loses data.

use crate::support::{Relay, User, talk, text};
use crate::team::{Team, assert_refused, claims};
use serde_json::{Value, json};
use tofu_relay_testkit::eventually;
use tofu_relay_testkit::http::Method;

async fn identities(relay: &Relay, user: &User) -> Value {
    relay.admin(Method::GET, &format!("/admin/accounts/{}", user.id), None).await.json["identities"].take()
}

#[tokio::test]
async fn a_linked_account_keeps_its_pins_and_an_identity_has_one_account() {
    for make in [Relay::embedded_with, Relay::redis_with] {
        let team = Team::start(make, &[]).await;
        let (relay, old) = (&team.relay, team.relay.account("old", "default").await);
        let pair = relay.pair(&old).await;
        let spare = team.sign_in("oidc").await;
        relay.run(&["account", "show", &spare.id]).says(&["the subject ana at https://127.0.0.1"]);
        relay.run(&["account", "link", "old", "oidc", "ana"]).fails(&[&spare.id]);
        relay.run(&["account", "delete", &spare.id, "--yes"]).says(&[]);
        for _ in 0..2 {
            relay.run(&["account", "link", "old", "oidc", "ana"]).says(&["the subject ana"]);
        }
        let mac = team.sign_in("oidc").await;
        let passed_on = mac.sign_in(relay).await;
        assert_eq!(mac.id, old.id);
        pair.mac.register(&mac.at(relay.a())).await.unwrap();

        let id = text(&identities(relay, &old).await[0]["identity_id"]);
        relay.run(&["account", "unlink", "old", &id, "--yes"]).says(&["none"]);
        assert_ne!(team.sign_in("oidc").await.id, old.id);
        for (user, status) in [(&mac, 401), (&passed_on, 401), (&old, 200)] {
            assert_eq!(user.get(relay.a(), "/profile").await.status, status);
        }
        relay.audited("identity_linked", &[&old.id, &id]).await;
        relay.audited("identity_unlinked", &[&old.id, &id]).await;
    }
}

#[tokio::test]
async fn a_link_that_cannot_work_is_refused_and_racing_links_have_one_winner() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let (one, other) = (team.relay.account("one", "default").await, team.relay.account("other", "default").await);
    let link = async |user: &User, provider: &str, subject: &str| {
        let body = json!({ "provider": provider, "subject": subject });
        team.relay.admin(Method::POST, &format!("/admin/accounts/{}/identities", user.id), Some(body)).await.status
    };
    for (provider, subject) in [("github", "a-login"), ("gitlab", "7"), ("oidc", ""), ("oidc", "a\nb")] {
        assert_eq!(link(&one, provider, subject).await, 400, "{provider} {subject}");
    }
    let mut statuses: [u16; 2] = tokio::join!(link(&one, "github", "7"), link(&other, "github", "7")).into();
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409]);

    let full = team.relay.account("full", "default").await;
    for number in 0..9 {
        assert_eq!(link(&full, "https://id.example/", &number.to_string()).await, if number < 8 { 200 } else { 409 });
    }
}

#[tokio::test]
async fn identities_suspensions_and_labels_move_with_an_export() {
    let from = Team::start(Relay::embedded_with, &[]).await;
    let ana = from.sign_in("oidc").await;
    let gone = from.relay.account("gone", "default").await;
    from.relay.run(&["key", "issue", &ana.id, "--label", "spare"]).says(&[]);
    from.relay.run(&["account", "suspend", "gone", "--yes"]).says(&[]);
    let file = from.relay.folder.path().join("backup.jsonl");
    let file = file.to_str().unwrap();
    from.relay.run(&["export", file]).says(&[]);
    let owner = std::fs::read_to_string(file).unwrap().lines().find(|line| line.contains("Owner")).unwrap().to_owned();
    assert!(["identities", "suspended", "labels"].iter().all(|new| !owner.contains(new)), "{owner}");

    let to = Team { relay: Team::relay_for(&from.provider, Relay::redis_with, &[]), provider: from.provider };
    to.relay.run(&["import", file]).says(&["3 added"]);
    to.relay.run(&["import", file]).says(&["3 unchanged"]);
    assert_eq!(to.sign_in("oidc").await.id, ana.id);
    to.relay.run(&["key", "list", &ana.id]).says(&["spare"]);
    assert_eq!(gone.get(to.relay.a(), "/profile").await.status, 403);

    // What the operator has undone since comes back only on request, and access that was ended stays so.
    let id = text(&identities(&to.relay, &ana).await[0]["identity_id"]);
    to.relay.run(&["account", "unlink", &ana.id, &id, "--yes"]).says(&[]);
    to.relay.run(&["account", "restore", "gone"]).says(&[]);
    to.relay.run(&["account", "suspend", &ana.id, "--yes"]).says(&[]);
    to.provider.script().claims = claims("ana", "another@team.example");
    let second = to.sign_in("oidc").await;
    to.relay.run(&["import", file]).fails(&[&ana.id, &gone.id]);
    to.relay.run(&["import", file, "--skip-conflicts"]).says(&["2 in conflict"]);
    assert_eq!(
        (to.sign_in("oidc").await.id, gone.get(to.relay.a(), "/profile").await.status),
        (second.id.clone(), 200)
    );

    to.relay.run(&["import", file, "--overwrite"]).says(&["1 in conflict", "1 overwritten"]);
    assert_eq!(to.sign_in("oidc").await.id, second.id, "no import takes an identity from another account");
    assert_eq!(gone.get(to.relay.a(), "/profile").await.status, 403);

    to.relay.run(&["account", "unlink", &second.id, &id, "--yes"]).says(&[]);
    to.relay.run(&["import", file, "--overwrite"]).says(&["1 overwritten"]);
    assert_eq!(identities(&to.relay, &ana).await, json!([]), "nor does one undo an unlinking");
    assert_eq!(ana.get(to.relay.a(), "/profile").await.status, 401);
}

#[tokio::test]
async fn unlinking_and_deleting_leave_no_trace_of_an_identity() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let ana = team.sign_in("oidc").await;
    team.relay.run(&["account", "link", &ana.id, "github", "007"]).says(&["the subject 7 at"]);
    let id = text(&identities(&team.relay, &ana).await[0]["identity_id"]);
    team.relay.run(&["account", "unlink", &ana.id, &id, "--yes"]).says(&[]);
    team.relay.run(&["account", "delete", &ana.id, "--yes"]).says(&[]);
    assert!(team.relay.redis.as_ref().unwrap().query::<Vec<String>>(&["KEYS", "tr:identity:*"]).is_empty());
}

#[tokio::test]
async fn after_data_loss_a_connected_person_keeps_their_account_and_nobody_gets_a_second() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let ana = team.sign_in("oidc").await;
    let mut pair = team.relay.pair(&ana).await;
    team.provider.script().claims = claims("bo", "bo@team.example");
    team.sign_in("oidc").await;

    team.relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    assert_refused(&team.attempt("oidc").await, 503, "may have lost yours");
    team.provider.script().claims = claims("ana", "ana@team.example");
    let pointers = || team.relay.redis.as_ref().unwrap().query::<Vec<String>>(&["KEYS", "tr:identity:*"]);
    eventually("the identity is put back", || async { !pointers().is_empty() }).await;
    assert_eq!(team.sign_in("oidc").await.id, ana.id);
    talk(&mut pair).await;

    // An owner without a backup can end the grace period too.
    let rest = team.relay.folder.path().join("rest.jsonl");
    team.relay.run(&["export", "--after-loss", rest.to_str().unwrap()]).says(&[]);
    team.relay.run(&["import", rest.to_str().unwrap()]).says(&[]);
    team.provider.script().claims = claims("bo", "bo@team.example");
    eventually("a new account is made", || async { team.attempt("oidc").await.status == 303 }).await;
}
