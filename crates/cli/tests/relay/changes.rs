//! Changes that are made on node `b`, and must reach a Mac on node `a`.

use crate::deployment::Relay;
use crate::ends::{End, Room, introduced, talk};
use futures_util::future::join_all;
use serde_json::json;
use std::time::Duration;
use tofu_relay_testkit::http::{self, Method};
use tofu_relay_testkit::{ADMIN_TOKEN, RelayNode};
use tokio::time::timeout;

/// Longer than a lease, and than the change log takes. Shorter than any time after which a node checks a key anyway.
pub const NOTICE_LIMIT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy)]
pub enum Ending {
    Join,
    Replacement,
    Kick,
    Forget,
    Revocation,
    Deletion,
}
use Ending::*;

pub const EVERY_CHANGE: [Ending; 6] = [Join, Replacement, Kick, Forget, Revocation, Deletion];

/// A Mac on node `a`, in an account of its own.
struct Case {
    change: Ending,
    room: Room,
    mac: End,
    /// The phone, or the Mac's successor.
    newcomer: Option<End>,
}

pub struct Cases(Vec<Case>);

impl Cases {
    pub async fn seat_macs(relay: &Relay, changes: &[Ending]) -> Self {
        let mut cases = Vec::new();
        for &change in changes {
            let room = relay.room().await;
            cases.push(Case { change, mac: room.mac(relay.a()).await, room, newcomer: None });
        }
        Self(cases)
    }

    pub async fn make_changes(&mut self, relay: &Relay) {
        join_all(self.0.iter_mut().map(|case| case.make_change(relay.b()))).await;
    }

    pub async fn all_take_effect(self) {
        let lost = async |mut case: Case| timeout(NOTICE_LIMIT, case.takes_effect()).await.err().map(|_| case.change);
        let lost = Vec::from_iter(join_all(self.0.into_iter().map(lost)).await.into_iter().flatten());
        assert!(lost.is_empty(), "these never reached their Macs: {lost:?}");
    }
}

impl Case {
    async fn make_change(&mut self, node: &RelayNode) {
        let room = &self.room;
        let (method, path) = match self.change {
            Join => return self.newcomer = Some(room.join(node, json!({})).await),
            Replacement => return self.newcomer = Some(room.mac(node).await),
            Kick => (Method::POST, format!("/admin/rooms/{}/kick", room.id)),
            Forget => (Method::DELETE, format!("/admin/rooms/{}", room.id)),
            Deletion => (Method::DELETE, account_path(node, room).await),
            Revocation => {
                let keys = account_path(node, room).await + "/keys";
                let listed = http::get(node.admin_addr(), &keys, Some(ADMIN_TOKEN)).await.json;
                (Method::DELETE, format!("{keys}/{}", listed["keys"][0]["key_id"].as_str().unwrap()))
            }
        };
        let reply = http::request(method, node.admin_addr(), &path, Some(ADMIN_TOKEN), None).await;
        assert_eq!(reply.status, 200, "{:?}: {}", self.change, reply.text);
    }

    async fn takes_effect(&mut self) {
        match self.change {
            Join => {
                let phone = self.newcomer.as_mut().unwrap();
                introduced(&mut self.mac, phone).await;
                talk(&mut self.mac, phone).await;
            }
            Replacement => self.mac.closed(4001).await,
            Kick => self.mac.closed(1013).await,
            Forget => self.mac.closed(4102).await,
            Revocation | Deletion => self.mac.closed(4103).await,
        }
    }
}

pub async fn changes_take_effect(relay: &Relay, changes: &[Ending]) {
    let mut cases = Cases::seat_macs(relay, changes).await;
    cases.make_changes(relay).await;
    cases.all_take_effect().await;
}

/// The admin route of the account that owns a pinned room.
pub async fn account_path(node: &RelayNode, room: &Room) -> String {
    let shown = http::get(node.admin_addr(), &format!("/admin/rooms/{}", room.id), Some(ADMIN_TOKEN)).await;
    format!("/admin/accounts/{}", shown.json["user_id"].as_str().unwrap())
}

/// Runs a command of `program`, which must succeed.
pub fn run(program: &str, args: &[&str]) {
    let output = std::process::Command::new(program).args(args).env_clear().output().unwrap();
    assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
}
