//! Every Mac and phone reconnects at the same moment, and retries as the real client does.

use crate::rooms::{self, Refused, Role, Seat, Target};
use anyhow::{Context, Result};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// How long the real client waits for `room_registered`. An upgrade gets as long.
pub const ANSWER_LIMIT: Duration = Duration::from_secs(10);
/// The real client's wait after a failure. It doubles while upgrades fail, without jitter.
pub const FIRST_DELAY: Duration = Duration::from_millis(500);
/// Where the doubling stops.
pub const LONGEST_DELAY: Duration = Duration::from_secs(8);
/// How long the whole storm may last. It is within the relay's heartbeat timeout.
const STORM_LIMIT: Duration = Duration::from_secs(80);
/// Tells the peer's new socket from its old one, which the server may not have missed yet.
const NEW_NONCE: &str = "Second";

#[derive(Default)]
pub struct Tally {
    /// From `register_room` to its answer, or to giving up on it.
    pub slowest_register: Duration,
    pub unavailable: u32,
    pub other_failures: u32,
}

/// Returns how long it took until both ends of every room had been introduced again.
pub fn reconnect_all(target: &Target, rooms: usize) -> Result<(Duration, Tally)> {
    rooms::block_on(async {
        let (target, started, mut ends) = (Arc::new(target.clone()), Instant::now(), JoinSet::new());
        for room in 0..rooms {
            ends.spawn(come_back(target.clone(), room, Role::Mac));
            ends.spawn(come_back(target.clone(), room, Role::Phone));
        }
        let (mut seated, mut total) = (Vec::new(), Tally::default());
        while let Some(end) = timeout(STORM_LIMIT.saturating_sub(started.elapsed()), ends.join_next())
            .await
            .with_context(|| format!("{} sockets were not back after {STORM_LIMIT:?}", ends.len()))?
        {
            let (seat, tally) = end?;
            seated.push(seat);
            total.slowest_register = total.slowest_register.max(tally.slowest_register);
            total.unavailable += tally.unavailable;
            total.other_failures += tally.other_failures;
        }
        Ok((started.elapsed(), total))
    })
}

async fn come_back(target: Arc<Target>, room: usize, role: Role) -> (Seat, Tally) {
    let (mut tally, mut delay) = (Tally::default(), FIRST_DELAY);
    loop {
        match timeout(ANSWER_LIMIT, Seat::connect(&target, room, role)).await {
            Ok(Ok(mut seat)) => {
                if sit(&mut seat, role, &mut tally).await.is_ok() {
                    return (seat, tally);
                }
                tally.other_failures += 1;
                delay = FIRST_DELAY;
            }
            Ok(Err(error)) if matches!(error.downcast_ref(), Some(Refused(503))) => tally.unavailable += 1,
            _ => tally.other_failures += 1,
        }
        sleep(delay).await;
        delay = LONGEST_DELAY.min(delay * 2);
    }
}

async fn sit(seat: &mut Seat, role: Role, tally: &mut Tally) -> Result<()> {
    seat.ask(NEW_NONCE)?;
    if role == Role::Mac {
        let asked = Instant::now();
        let registered = timeout(ANSWER_LIMIT, seat.expect("room_registered")).await;
        tally.slowest_register = tally.slowest_register.max(asked.elapsed());
        registered??;
    }
    seat.expect(NEW_NONCE).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire;
    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpListener;

    #[tokio::test]
    async fn a_503_is_counted_and_retried() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let target = Target { macs: address, phones: address, keys: vec!["key".into()], tls: None };
        let welcome = [b"HTTP/1.1 101 OK\r\n\r\n".to_vec(), wire::frame(NEW_NONCE.as_bytes(), false)].concat();
        let server = async {
            let mut held = Vec::new();
            for reply in [&b"HTTP/1.1 503 Busy\r\n\r\n"[..], &welcome] {
                let (mut socket, _) = listener.accept().await.unwrap();
                socket.write_all(reply).await.unwrap();
                held.push(socket);
            }
            held
        };
        let ((_, tally), _) = tokio::join!(come_back(Arc::new(target), 0, Role::Phone), server);
        assert_eq!((tally.unavailable, tally.other_failures), (1, 0));
    }
}
