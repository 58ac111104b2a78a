//! Shows that no pin was lost, by sending an impostor to every room.

use crate::messages::application;
use crate::rooms::Rooms;
use anyhow::{Context, Result, bail, ensure};
use tofu_relay_client::{Endpoint, Socket};
use tofu_relay_protocol::{ClientMessage, ErrorCode, Role, RoomId, ServerMessage};
use tofu_relay_testkit::PATIENCE;
use tokio::time::timeout;

const OFFLINE_ROOMS: usize = 12;
const OFFLINE_SECRET: u64 = 0;

/// Rooms that nobody is in during the faults. No gateway can put these back: only Redis has them.
pub struct OfflineRooms {
    endpoint: Endpoint,
    ids: Vec<RoomId>,
}

impl OfflineRooms {
    pub async fn pin(endpoint: Endpoint) -> Result<Self> {
        let ids = (0..OFFLINE_ROOMS).map(|number| format!("OFFLINE{number}").parse()).collect::<Result<_, _>>()?;
        let rooms = Self { endpoint, ids };
        rooms.register_their_macs().await?;
        Ok(rooms)
    }

    async fn register_their_macs(&self) -> Result<()> {
        for id in &self.ids {
            let is_seated = is_admitted(&self.endpoint, id, &application(id, Role::Mac, OFFLINE_SECRET, "")).await?;
            ensure!(is_seated, "the real Mac of {id} was refused");
        }
        Ok(())
    }
}

pub async fn check(rooms: &Rooms, offline: &OfflineRooms) -> Result<()> {
    let unpinned: RoomId = "UNPINNED".parse()?;
    let is_convincing = is_admitted(&offline.endpoint, &unpinned, &impostor(&unpinned, OFFLINE_SECRET)).await?;
    ensure!(is_convincing, "the impostor is refused even where there is no pin");

    let live = rooms.all.iter().map(|room| (&room.endpoints[0], &room.id, room.state.lock().secret));
    let targets: Vec<_> = live.chain(offline.ids.iter().map(|id| (&offline.endpoint, id, OFFLINE_SECRET))).collect();
    let mut lost = Vec::new();
    for &(endpoint, id, secret) in &targets {
        if is_admitted(endpoint, id, &impostor(id, secret)).await? {
            lost.push(id.to_string());
        }
    }
    let (all, refused) = (targets.len(), targets.len() - lost.len());
    println!("impostors refused in {refused} of {all} rooms, {OFFLINE_ROOMS} of which were offline throughout");
    ensure!(lost.is_empty(), "these rooms lost their pins: {}", lost.join(", "));
    offline.register_their_macs().await
}

/// It has the owner's account and the room's secret. Only the pinned key tells it from the real Mac.
fn impostor(id: &RoomId, secret: u64) -> ClientMessage {
    let mut message = application(id, Role::Mac, secret, "");
    if let ClientMessage::RegisterRoom(register) = &mut message {
        register.keys.public_key = "impostor".parse().expect("a key");
    }
    message
}

/// Any answer but a seat or `AUTH_FAILED` is an error.
async fn is_admitted(endpoint: &Endpoint, id: &RoomId, register: &ClientMessage) -> Result<bool> {
    let attempt = async {
        let mut socket = Socket::connect(endpoint, id, Some(Role::Mac)).await?;
        socket.send(register).await?;
        let answer = timeout(PATIENCE, socket.next()).await??;
        socket.close().await?;
        match answer {
            ServerMessage::RoomRegistered { .. } => Ok(true),
            ServerMessage::Error { code: ErrorCode::AuthFailed, .. } => Ok(false),
            other => bail!("the answer is {other:?}"),
        }
    };
    attempt.await.with_context(|| format!("registering in {id}"))
}
