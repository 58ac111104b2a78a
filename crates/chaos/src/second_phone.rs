//! A second phone for each room, which now and then presents a spent pairing token and must never be seated.

use crate::messages::{application, with_token};
use crate::shared::Shared;
use rand::seq::IndexedRandom;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tofu_relay_client::Socket;
use tofu_relay_protocol::{ErrorCode, Role, ServerMessage};
use tokio::time::{sleep, timeout};

const PAUSE_MILLIS: Range<u64> = 5_000..40_000;
const ANSWER_LIMIT: Duration = Duration::from_secs(10);

pub async fn live(room: Arc<Shared>) {
    loop {
        sleep(Duration::from_millis(rand::random_range(PAUSE_MILLIS))).await;
        let spent = room.state.lock().tokens.any_spent();
        let Some(token) = spent.filter(|_| !room.switches.no_sending.load(Relaxed)) else { continue };
        let mut seated_at = room.second_phone_seated_at.lock().await;
        let Ok(Some(answer)) = timeout(ANSWER_LIMIT, join(&room, token)).await else { continue };
        let is_excused = room.switches.is_losing_data.load(Relaxed) || room.state.lock().tokens.may_be_forgotten(token);
        let mut counts = room.tally.0.lock();
        match answer {
            ServerMessage::Error { code: ErrorCode::AuthFailed, .. } => counts.spent_tokens_refused += 1,
            ServerMessage::PeerJoined(_) if is_excused => {
                *seated_at = Some(Instant::now());
                counts.spent_tokens_forgotten += 1;
            }
            ServerMessage::PeerJoined(_) => {
                println!("a spent token seated a second phone in {}", room.id);
                counts.spent_tokens_accepted += 1;
            }
            _ => {}
        }
    }
}

async fn join(room: &Shared, token: usize) -> Option<ServerMessage> {
    let endpoint = room.endpoints.choose(&mut rand::rng())?;
    let mut socket = Socket::connect(endpoint, &room.id, Some(Role::Ios)).await.ok()?;
    socket.send(&with_token(application(&room.id, Role::Ios, 0, "second"), token)).await.ok()?;
    socket.next().await.ok()
}
