//! The room quota, the cap on pins, usage and credits.

use crate::support::{Relay, User, close_code, guest, next_error, talk};
use serde_json::json;
use tofu_relay_client::{Error, Mac, Pair, Socket};
use tofu_relay_protocol::{ClientMessage, ErrorCode, Role, ServerMessage};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{RelayNode, eventually};
use tokio::task::JoinSet;

on_both_engines!(
    racing_macs_get_no_more_rooms_than_the_quota,
    purging_frees_room_quota_and_forgetting_frees_the_id,
    the_longest_unused_pin_goes_at_the_cap,
    each_message_counts_once_and_a_batch_as_one,
    a_quota_stops_a_stream_until_a_grant,
    a_new_tier_reaches_open_sockets,
);

async fn racing_macs_get_no_more_rooms_than_the_quota(relay: Relay) {
    let user = relay.account("user", "three-rooms").await;
    let mut race = JoinSet::new();
    for node in relay.nodes.iter().cycle().take(16) {
        let endpoint = user.at(node);
        race.spawn(async move { Mac::new().register(&endpoint).await });
    }
    let (seated, refused): (Vec<_>, Vec<_>) = race.join_all().await.into_iter().partition(Result::is_ok);
    assert_eq!((seated.len(), user.rooms(relay.b()).await.len()), (3, 3));
    for error in refused.into_iter().filter_map(Result::err) {
        assert!(error.status() == Some(403) || error.error_code() == Some(ErrorCode::RoomLimit), "{error}");
    }
}

async fn purging_frees_room_quota_and_forgetting_frees_the_id(relay: Relay) {
    let (a, b) = (relay.a(), relay.b());
    let (user, other) = (relay.account("user", "one-room").await, relay.account("other", "default").await);
    let (first, second) = (Mac::new(), Mac::new());
    let path = format!("/api/rooms/{}", first.room_id());
    let seated = first.register(&user.at(a)).await.unwrap();
    assert_eq!(user.call(Method::DELETE, b, &path).await.status, 409);
    seated.close().await.unwrap();
    assert_eq!(second.register(&user.at(b)).await.unwrap_err().status(), Some(403));
    assert_eq!(other.call(Method::DELETE, b, &path).await.status, 404);
    assert_eq!(user.call(Method::DELETE, b, "/api/rooms/NEVER").await.status, 404);
    assert_eq!(user.call(Method::DELETE, b, &format!("{path}?forget=maybe")).await.status, 400);

    user.purge(b, first.room_id()).await;
    assert_eq!(user.call(Method::DELETE, a, &path).await.status, 200);
    let impostor = Mac::for_room(first.room_id().clone());
    assert_eq!(impostor.register(&user.at(a)).await.unwrap_err().error_code(), Some(ErrorCode::AuthFailed));
    let mut seated = second.register(&user.at(b)).await.unwrap();

    for _ in 0..2 {
        let path = format!("/api/rooms/{}?forget=true", second.room_id());
        assert_eq!(user.call(Method::DELETE, a, &path).await.status, 200);
    }
    assert_eq!(close_code(&mut seated).await, Some(4102));
    let _taken_over = Mac::for_room(second.room_id().clone()).register(&other.at(a)).await.unwrap();
    assert!(user.rooms(b).await.is_empty());
    first.register(&user.at(b)).await.unwrap();
}

async fn the_longest_unused_pin_goes_at_the_cap(relay: Relay) {
    let user = relay.account("user", "one-room").await;
    let macs = [(); 11].map(|()| Mac::new());
    for mac in &macs {
        mac.register(&user.at(relay.a())).await.unwrap().close().await.unwrap();
        user.purge(relay.b(), mac.room_id()).await;
    }
    for (number, mac) in macs.iter().enumerate() {
        let shown = relay.admin(Method::GET, &format!("/admin/rooms/{}", mac.room_id()), None).await;
        assert_eq!(shown.status, if number == 0 { 404 } else { 200 }, "room {number}");
    }
    relay.audited("pin_evicted", &[macs[0].room_id().as_str()]).await;
}

/// Both seats, without the handshake that would count as usage.
async fn bare_pair(relay: &Relay, user: &User) -> (Socket, Socket) {
    let mut mac = Mac::new();
    let phone = tofu_relay_client::Phone::invited(mac.offer_pairing());
    let mut at_mac = Socket::connect(&user.at(relay.a()), mac.room_id(), Some(Role::Mac)).await.unwrap();
    at_mac.send(&mac.register_message()).await.unwrap();
    assert!(matches!(at_mac.next().await, Ok(ServerMessage::RoomRegistered { .. })));
    let mut at_phone = Socket::connect(&user.at(relay.b()), mac.room_id(), Some(Role::Ios)).await.unwrap();
    at_phone.send(&phone.join_message()).await.unwrap();
    for socket in [&mut at_mac, &mut at_phone] {
        assert!(matches!(socket.next().await, Ok(ServerMessage::PeerJoined(_))));
    }
    (at_mac, at_phone)
}

fn payload() -> ClientMessage {
    ClientMessage::Relay { payload: "AAAA".into() }
}

async fn messages_counted(user: &User, node: &RelayNode) -> u64 {
    let history = user.get(node, "/usage/history").await.json;
    history["history"].as_array().unwrap().iter().map(|window| window["message_tokens"].as_u64().unwrap()).sum()
}

async fn each_message_counts_once_and_a_batch_as_one(relay: Relay) {
    const ROUNDS: u64 = 1000;
    let user = relay.account("user", "default").await;
    let (mut at_mac, mut at_phone) = bare_pair(&relay, &user).await;
    for _ in 0..ROUNDS {
        at_mac.send(&ClientMessage::RelayBatch { payloads: vec!["AAAA".into(); 3] }).await.unwrap();
        at_phone.send(&payload()).await.unwrap();
        tokio::try_join!(at_mac.next(), at_phone.next()).unwrap();
    }
    if let Some(redis) = &relay.redis {
        let stats: String = redis.query(&["INFO", "commandstats"]);
        let calls = stats.split("cmdstat_evalsha:calls=").nth(1).and_then(|rest| rest.split(',').next());
        assert!(calls.unwrap().parse::<u64>().unwrap() < ROUNDS / 2, "{stats}");
    }
    tokio::try_join!(at_mac.close(), at_phone.close()).unwrap();
    eventually("all is stored", || async { messages_counted(&user, relay.b()).await >= 2 * ROUNDS }).await;
    assert_eq!(messages_counted(&user, relay.a()).await, 2 * ROUNDS);
}

async fn a_quota_stops_a_stream_until_a_grant(relay: Relay) {
    let user = relay.account("user", "metered").await;
    let (mut at_mac, mut at_phone) = bare_pair(&relay, &user).await;
    for _ in 0..30 {
        // The relay may have hung up already.
        let _ = at_mac.send(&payload()).await;
    }
    let Ok(ServerMessage::QuotaExceeded(quota)) = at_mac.next().await else { panic!("no quota_exceeded") };
    assert_eq!((quota.usage, quota.limit), (20, 20));
    assert_eq!(at_mac.next().await.unwrap_err().close_code(), Some(4100));
    let mut delivered = 0;
    while let Ok(ServerMessage::Relay { .. }) = at_phone.next().await {
        delivered += 1;
    }
    assert_eq!(delivered, 20);

    eventually("all is stored", || async { user.get(relay.b(), "/usage").await.json["remaining"] == 0 }).await;
    let at_connect = Mac::new().register(&user.at(relay.b())).await.unwrap_err();
    assert!(matches!(at_connect, Error::QuotaExceeded(_)), "{at_connect}");
    relay.run(&["account", "show", "user"]).says(&["0 of 20 left", "quota at"]);

    relay.run(&["account", "grant", "user", "100", "--expires-in", "1h"]).says(&["100 of 100"]);
    talk(&mut relay.pair(&user).await).await;
    let is_spending = || async { user.get(relay.a(), "/usage").await.json["extra_quota"]["remaining"] != 100 };
    eventually("the grant is being spent", is_spending).await;
    relay.run(&["account", "grant", "user", "0"]).says(&["none"]);
}

async fn a_new_tier_reaches_open_sockets(relay: Relay) {
    let user = relay.account("user", "default").await;
    let mut pair = relay.pair(&user).await;
    for _ in 0..20 {
        talk(&mut pair).await;
    }
    let path = format!("/admin/accounts/{}/tier", user.id);
    assert_eq!(relay.admin(Method::PUT, &path, Some(json!({ "tier": "metered" }))).await.status, 200);
    for end in [&mut pair.at_mac, &mut pair.at_phone] {
        assert!(matches!(next_error(end).await, Error::QuotaExceeded(quota) if quota.limit == 20));
    }
}

#[tokio::test]
async fn a_guest_phone_spends_the_owners_credits() {
    let relay = Relay::embedded();
    let user = relay.account("user", "metered").await;
    let mut pair = Pair::first(Mac::new(), &user.at(relay.a()), &guest(relay.a())).await.unwrap();
    for _ in 0..20 {
        let _ = pair.at_phone.send(&json!({ "type": "input" })).await;
    }
    assert!(matches!(next_error(&mut pair.at_phone).await, Error::QuotaExceeded(_)));
    eventually("the owner has paid", || async { messages_counted(&user, relay.a()).await == 20 }).await;
}

#[tokio::test]
async fn a_dead_nodes_seat_counts_as_empty() {
    let mut relay = Relay::redis();
    let (user, mac) = (relay.account("user", "default").await, Mac::new());
    let _seated = mac.register(&user.at(relay.a())).await.unwrap();
    relay.nodes[0].kill();

    eventually("the Mac is gone", || async { user.rooms(relay.b()).await[0]["mac_connected"] == false }).await;
    relay.run(&["room", "show", mac.room_id().as_str()]).says(&["has died"]);
    assert_eq!(user.call(Method::DELETE, relay.b(), &format!("/api/rooms/{}", mac.room_id())).await.status, 200);
    assert_eq!(relay.run(&["node", "list", "--json"]).json()["nodes"].as_array().unwrap().len(), 1);
}
