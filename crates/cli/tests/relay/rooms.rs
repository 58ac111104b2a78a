//! The rules of a room. The same suite runs on every kind of store.

use crate::deployment::Relay;
use crate::ends::{End, Room, hash, introduced, random_text, talk, token};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tofu_relay_protocol::Role;
use tofu_relay_testkit::{eventually, http};

pub async fn run_suite(relay: &Relay) {
    macro_rules! run {
        ($($case:ident,)*) => {$(
            println!("{}", stringify!($case));
            Box::pin($case(relay)).await;
        )*};
    }
    run! {
        a_pair_talks,
        an_upgrade_is_refused_with_its_cause,
        the_first_message_decides_a_missing_role,
        an_impostor_is_refused_and_disturbs_nobody,
        a_wrong_secret_gets_auth_failed_once_from_the_owner_and_three_times_from_others,
        another_account_can_neither_claim_nor_join_nor_spend_the_token,
        one_first_registration_wins,
        one_racing_join_gets_the_token,
        a_reconnect_replaces_the_old_socket_on_any_node,
        a_mac_hears_that_a_phone_left_before_it_meets_other_keys,
        a_rotation_is_silent_and_takes_effect,
        a_rotation_comes_before_leaving,
        a_rotation_cannot_move_the_pin,
        a_token_works_once_whatever_comes_between,
        a_token_expires_is_renewed_and_is_withdrawn,
        a_phone_without_a_seat_sees_whether_the_mac_is_there,
        no_payload_overtakes_peer_joined,
        a_large_batch_is_split_to_fit_apples_limit,
        a_bad_message_is_named_and_never_forwarded,
    }
}

/// Twelve sockets, on both nodes, apply at once. Returns the type of each one's first answer, sorted.
async fn race(relay: &Relay, room: &Room, role: Role, changes: impl Fn() -> Value) -> Vec<String> {
    let mut rivals = join_all((0..12).map(|n| room.open([relay.a(), relay.b()][n % 2], role))).await;
    let apply = async |rival: &mut End| {
        match role {
            Role::Mac => rival.register(changes()).await,
            Role::Ios => rival.join(changes()).await,
        }
        rival.try_next().await.unwrap()["type"].as_str().unwrap().to_owned()
    };
    let mut answers = join_all(rivals.iter_mut().map(apply)).await;
    answers.sort();
    answers
}

async fn a_pair_talks(relay: &Relay) {
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.b()).await;
    talk(&mut mac, &mut phone).await;
    let batch = json!({ "type": "relay_batch", "payloads": ["a/b", "", "ü"] });
    mac.send(batch.clone()).await;
    phone.expect(batch).await;
    mac.socket.send_binary(&br#"{"later":[{}],"payload":"\u0061","type":"relay"}"#[..]).await.unwrap();
    phone.gets("a").await;
    assert_eq!(phone.is_quiet().await["mac_connected"], true);
}

async fn an_upgrade_is_refused_with_its_cause(relay: &Relay) {
    let room = relay.room().await;
    let unknown = format!("rdkey_{}", "0".repeat(32));
    for key in [Some("nonsense"), Some(unknown.as_str())] {
        assert_eq!(room.with_key(key).status_of_upgrade(relay.a(), Role::Mac).await, 401);
    }
    let challenge = &http::get(relay.a().addr(), "/profile", None).await.headers["www-authenticate"];
    assert_eq!(challenge, r#"Bearer realm="tofu-relay""#);
    for (query, status) in [("", 400), ("room_id=a%7Bb", 400), ("room_id=a&role=admin", 400), ("room_id=a", 426)] {
        let reply = http::get(relay.a().addr(), &format!("//ws?{query}"), room.key.as_deref()).await;
        assert_eq!(reply.status, status, "{query}");
        assert!(reply.json["message"].is_string());
    }
}

async fn the_first_message_decides_a_missing_role(relay: &Relay) {
    let room = relay.room().await;
    let mut mac = room.try_open(relay.a(), None).await.unwrap();
    mac.join(json!({})).await;
    mac.refused("ROOM_NOT_FOUND").await;
    mac.register(json!({})).await;
    mac.expect(json!({ "type": "room_registered", "max_sessions": 32 })).await;
    mac.join(json!({})).await;
    assert!(mac.refused("INVALID_MESSAGE").await.contains("role"));
}

async fn an_impostor_is_refused_and_disturbs_nobody(relay: &Relay) {
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    let mut impostor = room.register(relay.b(), json!({ "secret_hash": hash("guess") })).await;
    assert_eq!(impostor.refused("AUTH_FAILED").await, "Room secret mismatch");
    impostor.register(json!({ "public_key": random_text() })).await;
    assert_eq!(impostor.refused("AUTH_FAILED").await, "Mac identity key mismatch");
    impostor.relay("x").await;
    impostor.refused("NOT_IN_ROOM").await;
    talk(&mut mac, &mut phone).await;

    drop((mac, phone));
    room.refuses_an_impostor(relay.a()).await;
}

async fn a_wrong_secret_gets_auth_failed_once_from_the_owner_and_three_times_from_others(relay: &Relay) {
    let room = relay.room().await;
    let _mac = room.mac(relay.a()).await;
    let theirs = room.with_key(relay.room().await.key.as_deref());
    for (who, auth_failures) in [(&theirs, 3), (&room, 1)] {
        for n in 0..4 {
            let mut mac = who.register([relay.a(), relay.b()][n % 2], json!({ "secret_hash": hash("old") })).await;
            if n < auth_failures {
                mac.refused("AUTH_FAILED").await;
            } else {
                assert!(mac.refused("STILL_REFUSED").await.contains("termonmac service restart"));
            }
        }
    }
    room.register(relay.a(), json!({ "secret_hash": hash("other") })).await.refused("AUTH_FAILED").await;
}

async fn another_account_can_neither_claim_nor_join_nor_spend_the_token(relay: &Relay) {
    let (room, stranger, (offer, by_token)) = (relay.room().await, relay.room().await, token(300));
    let mut mac = room.mac_with(relay.a(), offer).await;
    let theirs = room.with_key(stranger.key.as_deref());
    theirs.register(relay.b(), json!({})).await.refused_and_closed("ACCOUNT_MISMATCH", 4004).await;

    let mut phone = theirs.open(relay.b(), Role::Ios).await;
    let ack = phone.is_quiet().await;
    assert_eq!((&ack["mac_connected"], &ack["account_match"]), (&json!(false), &json!("mismatch")));
    phone.join(by_token.clone()).await;
    phone.expect(json!({ "code": "ACCOUNT_MISMATCH", "mac_email": room.email, "ios_email": stranger.email })).await;
    phone.closed(4004).await;

    introduced(&mut mac, &mut room.join(relay.b(), by_token).await).await;
}

async fn one_first_registration_wins(relay: &Relay) {
    let answers = race(relay, &relay.room().await, Role::Mac, || json!({ "public_key": random_text() })).await;
    assert_eq!(answers, [vec!["error"; 11], vec!["room_registered"]].concat());
}

async fn one_racing_join_gets_the_token(relay: &Relay) {
    let (room, (offer, by_token)) = (relay.room().await, token(300));
    let _mac = room.mac_with(relay.a(), offer).await;
    assert_eq!(
        race(relay, &room, Role::Ios, || by_token.clone()).await,
        [vec!["error"; 11], vec!["peer_joined"]].concat()
    );
}

async fn a_reconnect_replaces_the_old_socket_on_any_node(relay: &Relay) {
    let room = relay.room().await;
    let (mut old_mac, mut old_phone) = room.pair(relay.a(), relay.a()).await;
    let mut mac = room.mac(relay.b()).await;
    old_mac.closed(4001).await;
    introduced(&mut mac, &mut old_phone).await;
    let mut phone = room.join(relay.b(), json!({})).await;
    old_phone.closed(4001).await;
    mac.loses_peer("client_left").await;
    introduced(&mut mac, &mut phone).await;
    talk(&mut mac, &mut phone).await;
    relay.wait_for_audit("replacement", &room, 2).await;
}

async fn a_mac_hears_that_a_phone_left_before_it_meets_other_keys(relay: &Relay) {
    for phone_node in [relay.a(), relay.b()] {
        let room = relay.room().await;
        let mut mac = room.mac(relay.a()).await;
        let mut keys = json!({ "public_key": "first", "session_nonce": "first", "ephemeral_key": "first" });
        let mut phone = room.join(phone_node, keys.clone()).await;
        mac.expect(keys.clone()).await;
        for field in ["public_key", "session_nonce", "ephemeral_key"] {
            phone.join(keys.clone()).await;
            mac.expect(keys.clone()).await;

            keys[field] = json!("second");
            phone.join(keys.clone()).await;
            mac.loses_peer("client_left").await;
            mac.expect(keys.clone()).await;
        }
        let _copycat = room.join(phone_node, keys.clone()).await;
        mac.loses_peer("client_left").await;
        mac.expect(keys).await;
    }
}

async fn a_rotation_is_silent_and_takes_effect(relay: &Relay) {
    let mut room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    let before = room.clone();
    room.rotate(&mut mac).await;
    relay.wait_for_audit("rotation", &room, 1).await;
    talk(&mut mac, &mut phone).await;
    before.join(relay.b(), json!({})).await.refused_and_closed("AUTH_FAILED", 4003).await;
    before.register(relay.b(), json!({})).await.refused("AUTH_FAILED").await;
    // The seated phone may join again with what it sat down with.
    phone.join(json!({})).await;
    introduced(&mut mac, &mut phone).await;
}

async fn a_rotation_comes_before_leaving(relay: &Relay) {
    let mut room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    for _ in 0..3 {
        room.rotate(&mut mac).await;
    }
    mac.relay("last").await;
    mac.socket.close().await.unwrap();
    phone.gets("last").await;
    phone.loses_peer("client_left").await;
    assert_eq!(phone.is_quiet().await["mac_connected"], false);
    phone.relay("x").await;
    phone.refused("NO_PEER").await;
    introduced(&mut room.mac(relay.b()).await, &mut phone).await;
}

async fn a_rotation_cannot_move_the_pin(relay: &Relay) {
    let room = relay.room().await;
    let (mut mac, mut phone) = room.pair(relay.a(), relay.b()).await;
    mac.register(json!({ "public_key": random_text(), "secret_hash": hash("new") })).await;
    mac.refused("AUTH_FAILED").await;
    talk(&mut mac, &mut phone).await;
    room.mac(relay.b()).await;
}

async fn a_token_works_once_whatever_comes_between(relay: &Relay) {
    let (room, (offer, by_token)) = (relay.room().await, token(300));
    let mut mac = room.mac_with(relay.a(), offer.clone()).await;
    introduced(&mut mac, &mut room.join(relay.b(), by_token.clone()).await).await;
    for between in [offer.clone(), json!({}), token(300).0] {
        room.mac_with(relay.a(), between).await;
        let _mac = room.mac_with(relay.b(), offer.clone()).await;
        let text = room.join(relay.a(), by_token.clone()).await.refused_and_closed("AUTH_FAILED", 4003).await;
        assert_eq!(text, "Pairing token already used");
    }
}

async fn a_token_expires_is_renewed_and_is_withdrawn(relay: &Relay) {
    let (room, (stale, by_stale), (fresh, by_fresh)) = (relay.room().await, token(-5), token(300));
    let mut mac = room.mac_with(relay.a(), stale).await;
    assert_eq!(room.join(relay.b(), by_stale).await.refused("AUTH_FAILED").await, "Pairing token expired");
    mac.register(fresh).await;
    relay.wait_for_audit("rotation", &room, 1).await;
    introduced(&mut mac, &mut room.join(relay.b(), by_fresh).await).await;

    let (offer, by_withdrawn) = token(300);
    room.mac_with(relay.a(), offer).await;
    room.mac(relay.a()).await;
    let text = room.join(relay.b(), by_withdrawn).await.refused("AUTH_FAILED").await;
    assert_eq!(text, "Invalid room secret or pairing token");
}

async fn a_phone_without_a_seat_sees_whether_the_mac_is_there(relay: &Relay) {
    let room = relay.room().await;
    assert_eq!(room.open(relay.b(), Role::Ios).await.is_quiet().await["mac_connected"], false);
    let _mac = room.mac(relay.a()).await;
    let look = || async { room.open(relay.b(), Role::Ios).await.is_quiet().await["mac_connected"] == true };
    eventually("the Mac is seen", look).await;
}

async fn no_payload_overtakes_peer_joined(relay: &Relay) {
    let room = relay.room().await;
    let (mut mac, mut earlier) = room.pair(relay.a(), relay.b()).await;
    for _ in 0..20 {
        let mut phone = room.join(relay.b(), json!({})).await;
        phone.relay("eager").await;
        mac.loses_peer("client_left").await;
        mac.expect(json!({ "type": "peer_joined" })).await;
        mac.relay("challenge").await;
        mac.gets("eager").await;
        phone.expect(json!({ "type": "peer_joined" })).await;
        phone.gets("challenge").await;
        std::mem::replace(&mut earlier, phone).closed(4001).await;
    }
}

async fn a_large_batch_is_split_to_fit_apples_limit(relay: &Relay) {
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.b()).await;
    let payloads: Vec<Value> = (0..20).map(|_| json!(random_text().repeat(1660))).collect();
    let sending = mac.send(json!({ "type": "relay_batch", "payloads": payloads }));
    let mut received = Vec::new();
    let receiving = async {
        while received.len() < payloads.len() {
            received.extend(phone.try_next().await.unwrap()["payloads"].as_array().unwrap().clone());
        }
    };
    tokio::join!(sending, receiving);
    assert!(received == payloads);
}

async fn a_bad_message_is_named_and_never_forwarded(relay: &Relay) {
    let (mut mac, mut phone) = relay.room().await.pair(relay.a(), relay.b()).await;
    for (text, cause) in [
        ("hello", "JSON"),
        (r#"{"type":"nope"}"#, "nope"),
        (r#"{"type":"relay","payload":7}"#, "payload"),
        (r#"{"type":"relay","payload":"a","\u0074ype":"error","code":"AUTH_FAILED"}"#, "repeated"),
        (r#"{"type":"join_room","room_id":"other","public_key":"k"}"#, "room_id"),
        (r#"{"type":"join_room","room_id":"a","public_key":"k","secret_hash":"abc"}"#, "secret_hash"),
    ] {
        phone.socket.send_text(text).await.unwrap();
        assert!(phone.refused("INVALID_MESSAGE").await.contains(cause), "{text}");
    }
    talk(&mut mac, &mut phone).await;
    for _ in 6..20 {
        phone.send(json!([])).await;
        phone.refused("INVALID_MESSAGE").await;
    }
    phone.closed(1008).await;
    mac.loses_peer("client_left").await;
}
