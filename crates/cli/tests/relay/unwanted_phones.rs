//! A Mac hangs up on a phone that it has removed, and meets it again as soon as it reconnects.

use crate::deployment::Relay;
use crate::ends::{End, Room, hash, introduced, talk, token};
use serde_json::json;
use tofu_relay_testkit::{RelayNode, raw};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

async fn meet(room: &Room, node: &RelayNode, phone: &mut End) -> End {
    let mut mac = room.mac(node).await;
    introduced(&mut mac, phone).await;
    mac
}

async fn challenge(mac: &mut End, phone: &mut End) {
    mac.relay("challenge").await;
    phone.gets("challenge").await;
}

async fn hang_up(mac: End, phone: &mut End) {
    mac.socket.close().await.unwrap();
    phone.loses_peer("client_left").await;
}

#[tokio::test]
async fn after_three_hang_ups_a_phone_is_banned_until_it_pairs_again() {
    let (_redis, two_nodes) = Relay::two_nodes(&[]);
    for relay in [Relay::embedded(&[]), two_nodes] {
        let (room, (spent, by_spent)) = (relay.room().await, token(300));
        let mut mac = room.mac_with(relay.a(), spent).await;
        let mut phone = room.join(relay.b(), by_spent.clone()).await;
        introduced(&mut mac, &mut phone).await;
        talk(&mut mac, &mut phone).await;

        // Its owner has removed it, and it comes back.
        let mut phone = room.join(relay.b(), json!({})).await;
        mac.loses_peer("client_left").await;
        introduced(&mut mac, &mut phone).await;
        hang_up(mac, &mut phone).await;
        hang_up(meet(&room, relay.b(), &mut phone).await, &mut phone).await;
        meet(&room, relay.a(), &mut phone).await.socket.close().await.unwrap();
        // If the store is slow, it first hears that the Mac left.
        match phone.try_next().await {
            Ok(news) => {
                assert_eq!(news["type"], "peer_disconnected");
                phone.closed(1008).await;
            }
            Err(close) => assert_eq!(close.close_code(), Some(1008)),
        }
        relay.wait_for_audit("unwanted_phone", &room, 1).await;
        let shown = relay.show(&room);
        assert!(shown.contains("unwanted_phone") && shown.contains("termonmac pair"), "{shown}");

        let (expired, by_expired) = token(-5);
        let mut mac = room.mac(relay.a()).await;
        for credential in [json!({}), json!({ "secret_hash": hash("old") }), by_spent] {
            room.join(relay.a(), credential).await.closed(1008).await;
        }
        mac.is_quiet().await;
        let _other = room.join(relay.b(), json!({ "public_key": "another phone" })).await;
        mac.expect(json!({ "type": "peer_joined", "public_key": "another phone" })).await;
        room.mac_with(relay.a(), expired).await;
        room.join(relay.a(), by_expired).await.closed(1008).await;

        let (fresh, by_fresh) = token(300);
        let mut mac = room.mac_with(relay.a(), fresh).await;
        mac.expect(json!({ "type": "peer_joined", "public_key": "another phone" })).await;
        for credential in [by_fresh, json!({})] {
            let mut phone = room.join(relay.b(), credential).await;
            mac.loses_peer("client_left").await;
            introduced(&mut mac, &mut phone).await;
            talk(&mut mac, &mut phone).await;
        }
    }
}

#[tokio::test]
async fn a_lost_close_frame_and_a_failed_challenge_are_hang_ups_too() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    for (node, is_challenged) in [(relay.a(), false), (relay.a(), true), (relay.b(), true)] {
        let room = relay.room().await;
        let (mut mac, mut phone) = room.pair(relay.a(), node).await;
        for hang_ups in 1.. {
            if is_challenged {
                talk(&mut mac, &mut phone).await;
            }
            drop(mac);
            if hang_ups == 3 {
                break;
            }
            phone.loses_peer("client_left").await;
            mac = meet(&room, relay.a(), &mut phone).await;
        }
        relay.wait_for_audit("unwanted_phone", &room, 1).await;
        room.join(node, json!({})).await.closed(1008).await;
    }
}

#[tokio::test]
async fn a_mac_on_a_flapping_network_keeps_its_phone() {
    let (_redis, relay) = Relay::two_nodes(&[]);
    let (room, node) = (relay.room().await, relay.a());
    let (mut mac, mut phone) = room.pair(node, relay.b()).await;
    challenge(&mut mac, &mut phone).await;
    drop(mac);
    phone.loses_peer("client_left").await;

    // Each of these would be the third hang-up in a row, if it were one.
    for ending in ["unanswered", "replaced", "accepted", "stalled"] {
        for _ in 0..2 {
            hang_up(meet(&room, node, &mut phone).await, &mut phone).await;
        }
        match ending {
            "unanswered" => challenge(&mut meet(&room, node, &mut phone).await, &mut phone).await,
            "replaced" => {
                let old = meet(&room, node, &mut phone).await;
                let mut new = meet(&room, relay.b(), &mut phone).await;
                let _ = old.socket.close().await;
                challenge(&mut new, &mut phone).await;
            }
            "accepted" => {
                let mut mac = meet(&room, node, &mut phone).await;
                talk(&mut mac, &mut phone).await;
                challenge(&mut mac, &mut phone).await;
                mac.socket.close().await.unwrap();
            }
            _ => {
                let _stream = register_and_close_in_one_write(&room, node).await;
                phone.expect(json!({ "type": "peer_joined" })).await;
            }
        }
        phone.loses_peer("client_left").await;
    }
    talk(&mut meet(&room, node, &mut phone).await, &mut phone).await;
    assert_eq!(relay.audited("unwanted_phone", &room), 0);
}

#[tokio::test]
async fn a_challenge_that_finds_the_phone_gone_is_no_hang_up() {
    let relay = Relay::embedded(&[]);
    let room = relay.room().await;
    for _ in 0..4 {
        let (mut mac, phone) = room.pair(relay.a(), relay.a()).await;
        drop(phone);
        mac.loses_peer("client_left").await;
        mac.relay("challenge").await;
        mac.refused("NO_PEER").await;
        mac.socket.close().await.unwrap();
    }
}

/// As when a link stalls, the Mac gives up, and then the link delivers everything.
async fn register_and_close_in_one_write(room: &Room, node: &RelayNode) -> TcpStream {
    let register = json!({
        "type": "register_room", "room_id": room.id, "secret_hash": hash(&room.secret), "public_key": room.mac_key,
    });
    let text = register.to_string().into_bytes();
    let upgrade = raw::upgrade_request(&room.id, room.key.as_ref().unwrap(), "").into_bytes();
    let mut stream = TcpStream::connect(node.addr()).await.unwrap();
    let bytes = [upgrade, raw::frame(raw::TEXT, &text), raw::frame(raw::CLOSE, &[])].concat();
    stream.write_all(&bytes).await.unwrap();
    stream
}
