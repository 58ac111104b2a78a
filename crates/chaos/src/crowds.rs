//! Connections that no real client makes. They weigh on a node until they are dropped.

use crate::cluster::Cluster;
use std::time::Duration;
use tofu_relay_client::{Endpoint, Socket};
use tofu_relay_testkit::RelayNode;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

const OF_EACH_KIND: usize = 30;
/// A node stops reading a flood, so its writer must give up.
const WRITE_PATIENCE: Duration = Duration::from_millis(50);

/// A masked frame's head, with a mask of zeros: its first byte, and a length below 126.
const fn head(first: u8, len: u8) -> [u8; 6] {
    [first, 0x80 | len, 0, 0, 0, 0]
}

/// Slow headers, messages that never end, huge claimed lengths, floods, and sockets that never take a seat.
pub async fn hostile(cluster: &Cluster, node: &RelayNode) -> Vec<TcpStream> {
    let upgrade = format!(
        "GET /ws?room_id=HOSTILE HTTP/1.1\r\nHost: relay\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nAuthorization: Bearer {}\r\n\r\n",
        cluster.new_key().await
    );
    let after_upgrade = |bytes: &[u8]| [upgrade.as_bytes(), bytes].concat();
    let kinds = [
        upgrade.as_bytes()[..upgrade.len() / 2].to_vec(),
        after_upgrade(&[]),
        after_upgrade(&head(0x81, 100)),
        after_upgrade(&[&[0x81, 0xff][..], &(1_u64 << 62).to_be_bytes(), &[0; 4]].concat()),
        after_upgrade(&head(0x89, 0).repeat(50_000)),
        after_upgrade(&[head(0x01, 0).to_vec(), head(0x00, 0).repeat(50_000)].concat()),
    ];
    let mut crowd = Vec::new();
    for bytes in kinds.iter().cycle().take(OF_EACH_KIND * kinds.len()) {
        let mut stream = TcpStream::connect(node.addr()).await.expect("the node listens");
        let _ = timeout(WRITE_PATIENCE, stream.write_all(bytes)).await;
        crowd.push(stream);
    }
    crowd
}

/// Opens sockets until the node sheds them.
pub async fn filling(cluster: &Cluster, node: &RelayNode) -> Vec<Socket> {
    let (room, mut crowd) = ("FILLING".parse().expect("a room id"), Vec::new());
    loop {
        let key = cluster.new_key().await;
        let endpoint = Endpoint::new(&node.url()).and_then(|it| it.with_key(&key)).expect("a URL and a key");
        let refusal = loop {
            assert!(crowd.len() <= cluster.max_sockets, "the node took more sockets than its budget");
            match Socket::connect(&endpoint, &room, None).await {
                Ok(socket) => crowd.push(socket),
                Err(refusal) => break refusal,
            }
        };
        match refusal.status() {
            // This account has all the sockets without a seat that it may.
            Some(429) => {}
            Some(503) => return crowd,
            _ => panic!("a socket for a full node was not shed: {refusal}"),
        }
    }
}
