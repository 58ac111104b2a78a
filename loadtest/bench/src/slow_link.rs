//! Macs print without end to phones on limited links, and the phones send heartbeats.

use crate::client::Closed;
use crate::link;
use crate::rooms::{self, Target};
use crate::steady::PHONE_INTERVAL;
use crate::traffic::{Shape, Traffic};
use crate::workloads::Figures;
use anyhow::Result;
use std::time::{Duration, Instant};
use std::{iter, thread};

/// Each link's kbit/s, and the names of its figures.
pub const LINKS: [(f64, [&str; 3]); 3] = [
    (64.0, ["ack_wait_s_64kbit", "link_share_64kbit", "closed_64kbit"]),
    (256.0, ["ack_wait_s_256kbit", "link_share_256kbit", "closed_256kbit"]),
    (50_000.0, ["ack_wait_s_50mbit", "link_share_50mbit", "closed_50mbit"]),
];
/// The Mac stays 6 MB ahead of its phone. That fills a link's buffer, and bounds a server without flow control.
const OUTPUT: Shape = Shape { echo: false, payload_bytes: 4000, window: 1500 };
const PHONE: usize = 1;

/// Runs all links at the same time, each in a room of its own.
pub fn measure(target: &Target, span: Duration) -> Result<Figures> {
    thread::scope(|scope| {
        let start = |room: usize| scope.spawn(move || watch(target, room, LINKS[room].0 * 1000.0 / 8.0, span));
        let mut figures = Vec::new();
        for (room, (_, names)) in iter::zip(Vec::from_iter((0..LINKS.len()).map(start)), LINKS) {
            figures.extend(iter::zip(names, room.join().expect("a room does not panic")?));
        }
        Ok(figures)
    })
}

/// The longest wait in seconds, the share of the link, and 1 if the room was cut off.
fn watch(target: &Target, room: usize, bytes_per_s: f64, span: Duration) -> Result<[f64; 3]> {
    let target = Target { phones: link::open(target.phones, bytes_per_s)?, ..target.clone() };
    let mut traffic = Traffic::start([rooms::block_on(rooms::pair(&target, room))?], OUTPUT)?;
    let (started, mut closed) = (Instant::now(), false);
    while !closed && started.elapsed() < span {
        let pause = PHONE_INTERVAL.min(span.saturating_sub(started.elapsed()));
        match traffic.run(pause).and_then(|_| traffic.heartbeat(PHONE)) {
            Err(error) if error.is::<Closed>() => closed = true,
            other => other?,
        }
    }
    let span = span.max(started.elapsed());
    let wait = longest_gap(started, &traffic.acks, started + span);
    let share = traffic.delivered_bytes() as f64 / (bytes_per_s * span.as_secs_f64());
    Ok([wait.as_secs_f64(), share, f64::from(closed)])
}

/// The wait that is still open at the end counts too, so a server that never answers gets the whole run.
fn longest_gap(start: Instant, acks: &[Instant], end: Instant) -> Duration {
    let moments = [&[start], acks, &[end]].concat();
    moments.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_waits_before_the_first_answer_and_after_the_last_count() {
        let start = Instant::now();
        let at = |seconds: &u64| start + Duration::from_secs(*seconds);
        for (acks, longest) in [(&[][..], 30), (&[20, 23], 20), (&[3, 6], 24), (&[3, 25], 22)] {
            assert_eq!(longest_gap(start, &Vec::from_iter(acks.iter().map(at)), at(&30)).as_secs(), longest);
        }
    }
}
