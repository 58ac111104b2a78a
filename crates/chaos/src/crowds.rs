//! Connections that no real client makes. They weigh on a node until they are dropped.

use crate::cluster::Cluster;
use crate::target::{Stream, send};
use std::time::Duration;
use tofu_relay_client::Socket;
use tofu_relay_testkit::RelayNode;
use tofu_relay_testkit::raw::{FIRST_FRAGMENT, MIDDLE_FRAGMENT, PING, TEXT, header, upgrade_request};
use tokio::time::timeout;

const OF_EACH_KIND: usize = 30;
/// A node stops reading a flood, so its writer must give up.
const WRITE_PATIENCE: Duration = Duration::from_millis(50);

/// Slow headers, messages that never end, huge claimed lengths, floods, and sockets that never take a seat.
pub async fn hostile(cluster: &Cluster, node: &RelayNode) -> Vec<Stream> {
    let upgrade = upgrade_request("HOSTILE", &cluster.new_key().await, "");
    let after_upgrade = |bytes: &[u8]| [upgrade.as_bytes(), bytes].concat();
    let kinds = [
        upgrade.as_bytes()[..upgrade.len() / 2].to_vec(),
        after_upgrade(&[]),
        after_upgrade(&header(TEXT, 100)),
        after_upgrade(&header(TEXT, 1 << 62)),
        after_upgrade(&header(PING, 0).repeat(50_000)),
        after_upgrade(&[header(FIRST_FRAGMENT, 0), header(MIDDLE_FRAGMENT, 0).repeat(50_000)].concat()),
    ];
    let (target, mut crowd) = (cluster.target(node), Vec::new());
    for bytes in kinds.iter().cycle().take(OF_EACH_KIND * kinds.len()) {
        let mut stream = target.connect(None).await.expect("the node listens");
        let _ = timeout(WRITE_PATIENCE, send(&mut stream, bytes)).await;
        crowd.push(stream);
    }
    crowd
}

/// Opens sockets until the node sheds them.
pub async fn filling(cluster: &Cluster, node: &RelayNode) -> Vec<Socket> {
    let (room, mut crowd) = ("FILLING".parse().expect("a room id"), Vec::new());
    loop {
        let endpoint = cluster.target(node).endpoint(&cluster.new_key().await);
        let refusal = loop {
            // The last account takes some places from the ones before it.
            assert!(crowd.len() <= 2 * cluster.max_sockets, "the node took more sockets than its budget");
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
