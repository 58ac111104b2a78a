//! What the relay still has to tell a room's sockets. If that stays owed, a notice between nodes was lost.

use std::collections::BTreeSet;
use tofu_relay_protocol::Role;

/// Sockets are known by their session nonces. Arrays are by role.
#[derive(Default)]
pub struct Notices {
    latest: [String; 2],
    /// Whom each of the latest sockets last met.
    met: [Option<String>; 2],
    /// Macs that are still open, though their successors have been seated.
    pub replaced: BTreeSet<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Owed {
    /// One of these two has met the other, but not the other way round.
    Introduction([String; 2]),
    Close(String),
}

impl Notices {
    pub fn connected(&mut self, role: Role, nonce: &str) {
        (self.latest[role as usize], self.met[role as usize]) = (nonce.into(), None);
    }

    pub fn introduced(&mut self, role: Role, peer: Option<String>) {
        self.met[role as usize] = peer;
    }

    pub fn owed(&self) -> Vec<Owed> {
        let [mac, phone] =
            Role::BOTH.map(|role| self.met[role as usize].as_ref() == Some(&self.latest[role.other() as usize]));
        let introduction = (mac != phone).then(|| Owed::Introduction(self.latest.clone()));
        self.replaced.iter().cloned().map(Owed::Close).chain(introduction).collect()
    }
}
