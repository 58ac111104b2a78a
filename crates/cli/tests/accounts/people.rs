//! People who come and go: who is out when `--allow` changes, who gets a new account, and whom a name finds.

use crate::support::{PROGRAM, Relay, User, text};
use crate::team::{Team, Visit, assert_refused, claims};
use serde_json::json;
use tofu_relay_client::Mac;
use tofu_relay_testkit::{RedisServer, RelayNode, eventually};

async fn status(team: &Team, user: &User) -> u16 {
    user.get(team.relay.a(), "/profile").await.status
}

/// Another relay with the same data, and this list.
fn restored_with(team: &mut Team, allow: &str, edit: impl Fn(&mut serde_json::Value)) {
    let file = team.relay.folder.path().join("backup");
    let mut lines = String::new();
    for line in team.relay.run(&["export"]).says(&[]).stdout.lines() {
        let mut record: serde_json::Value = serde_json::from_str(line).unwrap();
        record.as_object_mut().unwrap().remove("sha256");
        edit(&mut record);
        lines += &format!("{record}\n");
    }
    std::fs::write(&file, lines).unwrap();
    let relay = Team::relay_for(&team.provider, Relay::redis_with, &[allow]);
    relay.run(&["import", file.to_str().unwrap()]).says(&[]);
    team.relay = relay;
}

#[tokio::test]
async fn someone_taken_off_the_list_is_out_until_it_admits_them_again() {
    let mut team = Team::start(Relay::embedded_with, &[]).await;
    let (ana, by_hand) = (team.sign_in("oidc").await, team.relay.account("hand", "default").await);
    team.relay.run(&["account", "link", "hand", "oidc", "has-not-signed-in"]).says(&[]);
    let passed_on = ana.sign_in(&team.relay).await;
    let issued = text(&team.relay.run(&["key", "issue", &ana.id, "--json"]).json()["api_key"]);
    let issued = User { key: issued, ..ana.clone() };

    restored_with(&mut team, "--allow=bo@team.example", |_| {});
    let node = team.relay.a();
    for key in [&ana, &passed_on, &issued] {
        assert_eq!(key.get(node, "/profile").await.json["error"], "NOT_ALLOWED");
        assert_eq!(Mac::new().register(&key.at(node)).await.unwrap_err().status(), Some(403));
    }
    assert_eq!((ana.refresh(node).await.status, status(&team, &by_hand).await), (403, 200));
    team.relay.run(&["account", "show", &ana.id]).says(&["not in --allow", "comes back by itself"]);

    restored_with(&mut team, "--allow=ana@team.example", |_| {});
    for key in [&ana, &passed_on, &issued] {
        assert_eq!(status(&team, key).await, 200);
    }
}

#[tokio::test]
async fn of_two_identities_only_the_one_that_is_off_the_list_is_out() {
    let mut team = Team::start(Relay::embedded_with, &[]).await;
    let ana = team.sign_in("oidc").await;
    team.relay.run(&["account", "link", &ana.id, "oidc", "bo"]).says(&[]);
    team.provider.script().claims = claims("bo", "bo@team.example");
    let (bo, passed_on) = (team.sign_in("oidc").await, ana.sign_in(&team.relay).await.sign_in(&team.relay).await);
    restored_with(&mut team, "--allow=bo@team.example", |_| {});
    assert_eq!([status(&team, &ana).await, status(&team, &passed_on).await, status(&team, &bo).await], [403, 403, 200]);
}

#[tokio::test]
async fn a_sign_in_that_was_stored_without_claims_is_judged_by_the_accounts_address() {
    let mut team = Team::start(Relay::embedded_with, &[]).await;
    let ana = team.sign_in("oidc").await;
    let passed_on = ana.sign_in(&team.relay).await;
    let as_released = |record: &mut serde_json::Value| {
        record.as_object_mut().unwrap().remove("claims");
        let credentials = record.get_mut("credentials").and_then(|it| it.as_array_mut()).into_iter().flatten();
        credentials.for_each(|credential| _ = credential.as_object_mut().unwrap().remove("root"));
    };
    for (allow, expected) in [("--allow=bo@team.example", 403), ("--allow=@team.example", 200)] {
        restored_with(&mut team, allow, as_released);
        assert_eq!([status(&team, &ana).await, status(&team, &passed_on).await], [expected; 2]);
    }
}

#[tokio::test]
async fn a_first_sign_in_makes_no_second_account_for_an_address() {
    let team = Team::start(Relay::redis_with, &[]).await;
    let old = team.relay.run(&["account", "create", "--name=Ana", "--email=Ana@Team.example", "--json"]).json();
    let id = text(&old["user_id"]);
    let page = team.attempt("oidc").await;
    assert_refused(&page, 403, &format!("The account {id} has your email"));
    assert_refused(&page, 403, " is ana.");
    team.relay.audited("refusal", &["sign_in_unlinked", &id]).await;

    team.relay.run(&["account", "link", "Ana", "oidc", "ana"]).says(&[]);
    assert_eq!(team.sign_in("oidc").await.id, id);
    team.relay.run(&["account", "show", "Ana"]).says(&[&id]);
}

#[tokio::test]
async fn a_first_sign_in_stops_once_while_an_account_without_an_email_has_a_room() {
    let team = Team::start(Relay::embedded_with, &[]).await;
    let key = text(&team.relay.run(&["key", "issue", "Owner", "--json"]).json()["api_key"]);
    let (owner, mac) = (User { key, id: String::new(), refresh_token: String::new() }, Mac::new());
    mac.register(&owner.at(team.relay.a())).await.unwrap();
    let page = team.attempt("oidc").await;
    assert_refused(&page, 403, "would not own its room");
    assert!(team.accounts().await.is_empty());

    team.provider.script().claims = claims("bo", "bo@team.example");
    let again = team.go_to_provider(Visit::started_by(Visit::follow(&page.text, team.relay.a(), "oidc").await)).await;
    assert_eq!(again.finish(team.relay.a()).await.status, 303);

    team.relay.run(&["account", "link", "Owner", "oidc", "ana"]).says(&[]);
    team.provider.script().claims = claims("ana", "ana@team.example");
    mac.register(&team.sign_in("oidc").await.at(team.relay.a())).await.unwrap();
    team.provider.script().claims = claims("cy", "cy@team.example");
    team.sign_in("oidc").await;
}

#[tokio::test]
async fn a_name_from_a_provider_finds_nobody() {
    let mut team = Team::start(Relay::redis_with, &[]).await;
    let bo = team.relay.account("Bo", "default").await;
    let mut impostors = Vec::new();
    for (subject, name) in [("1", "Bo"), ("2", "bo@example.com"), ("3", "Cy"), ("4", "0badc0de")] {
        team.provider.script().claims = claims(subject, &format!("{subject}@team.example"));
        team.provider.script().claims["name"] = json!(name);
        impostors.push(team.sign_in("oidc").await);
    }
    let identity = text(&team.relay.record(&impostors[2]).await["credentials"][0]["parent"]);
    team.relay.run(&["account", "unlink", &impostors[2].id, &identity, "--yes"]).says(&[]);
    for _ in 0..2 {
        for name in ["Bo", "bo@example.com"] {
            team.relay.run(&["account", "show", name]).says(&[&bo.id]);
        }
        for (name, impostor) in [("Cy", &impostors[2]), ("0badc0de", &impostors[3])] {
            team.relay.run(&["key", "issue", name]).fails(&["a name from a provider", &impostor.id]);
        }
        restored_with(&mut team, "--allow=@team.example", |_| {});
    }
    team.relay.run(&["account", "rename", "3@team.example", "Cy"]).says(&[]);
    team.relay.run(&["account", "show", "Cy"]).says(&[&impostors[2].id]);
}

#[tokio::test]
async fn an_account_whose_tier_is_missing_gets_neither_service_nor_another_tiers_limits() {
    let redis = RedisServer::start();
    let with_tier = Relay::on(&redis.url(), &["--tiers=team:10:100:1"]);
    let user = with_tier.account("user", "team").await;
    let node = RelayNode::start(PROGRAM, &["--redis-url", &redis.url()]);
    assert_eq!(user.get(&node, "/usage").await.status, 503);
    assert_eq!(Mac::new().register(&user.at(&node)).await.unwrap_err().status(), Some(503));
    eventually("the log names the tier", || async { node.log().contains(r#"tier "team""#) }).await;
    with_tier.run(&["account", "set-tier", "user", "default"]).says(&[]);
    assert_eq!(user.get(&node, "/usage").await.status, 200);
}
