//! A second phone for each room, which now and then presents a spent pairing token and must never be seated.

use crate::messages::{application, with_token};
use crate::shared::Shared;
use rand::seq::IndexedRandom;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tofu_relay_client::Socket;
use tofu_relay_protocol::{Close, ErrorCode, Role, ServerMessage};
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

/// Whether a forgotten token, and not a fault, is to blame for the close of the first phone's socket.
pub async fn has_caused_close(room: &Shared, opened_at: Instant, code: u16) -> bool {
    if code == Close::Replaced.code() {
        let is_replaced = room.second_phone_seated_at.lock().await.is_some_and(|at| at > opened_at);
        room.state.lock().phone_is_replaced = is_replaced;
        return is_replaced;
    }
    // The phone must now join during the fault, and a store that has lost its secret rightly asks it to try again.
    code == Close::Undecided.code() && room.state.lock().phone_is_replaced
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::pin::pin;

    const MOMENT: Duration = Duration::from_millis(1);

    fn room() -> Shared {
        Shared::new(0, Vec::new(), Arc::default(), Arc::default())
    }

    #[tokio::test]
    async fn a_replaced_phone_is_judged_once_the_second_phone_has_its_answer() {
        for is_seated in [true, false] {
            let (room, opened_at) = (room(), Instant::now());
            let mut seated_at = room.second_phone_seated_at.lock().await;
            let mut verdict = pin!(has_caused_close(&room, opened_at, 4001));
            assert!(verdict.as_mut().now_or_never().is_none());
            *seated_at = is_seated.then_some(opened_at + MOMENT);
            drop(seated_at);
            assert_eq!(verdict.await, is_seated);
        }
    }

    #[tokio::test]
    async fn only_the_replacement_and_the_retries_after_it_are_excused() {
        let (room, seated_at) = (room(), Instant::now());
        *room.second_phone_seated_at.lock().await = Some(seated_at);
        let (before, after) = (seated_at - MOMENT, seated_at + MOMENT);
        assert!(!has_caused_close(&room, before, 1013).await);
        assert!(has_caused_close(&room, before, 4001).await);
        assert!(has_caused_close(&room, after, 1013).await);
        assert!(!has_caused_close(&room, after, 1006).await);
        assert!(!has_caused_close(&room, after, 4001).await);
    }
}
