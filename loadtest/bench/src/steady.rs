//! Heartbeats from rooms that nobody types in, evenly spread over time.

use crate::traffic::Traffic;
use anyhow::{Result, ensure};
use std::thread;
use std::time::{Duration, Instant};

pub const PHONE_INTERVAL: Duration = Duration::from_secs(3);
const MAC_INTERVAL: Duration = Duration::from_secs(30);
/// How many heartbeats a room sends in `MAC_INTERVAL`: its phone's, and one from its Mac.
const BEATS_PER_ROOM: usize = 1 + (MAC_INTERVAL.as_secs() / PHONE_INTERVAL.as_secs()) as usize;
/// How long the last answers may take.
const ANSWER_LIMIT: Duration = Duration::from_secs(10);

/// Sends heartbeats for `span`, and returns their number once all are answered.
pub fn beat(traffic: &mut Traffic, rooms: usize, span: Duration) -> Result<usize> {
    let (started, pause) = (Instant::now(), MAC_INTERVAL / (BEATS_PER_ROOM * rooms) as u32);
    let count = span.div_duration_f64(pause).ceil() as usize;
    traffic.acks.clear();
    for step in 0..count {
        traffic.heartbeat(sender(step, rooms))?;
        // epoll waits whole milliseconds, which would send the heartbeats in bunches.
        thread::sleep((pause * (step as u32 + 1)).saturating_sub(started.elapsed()));
        traffic.listen(Duration::ZERO)?;
    }
    while traffic.acks.len() < count {
        ensure!(started.elapsed() < span + ANSWER_LIMIT, "{} heartbeats got no answer", count - traffic.acks.len());
        traffic.listen(pause)?;
    }
    Ok(count)
}

/// The socket whose turn it is. Macs are at even places, each followed by its phone.
fn sender(step: usize, rooms: usize) -> usize {
    let macs_before = step / BEATS_PER_ROOM;
    let is_mac = (step + 1).is_multiple_of(BEATS_PER_ROOM);
    if is_mac { macs_before % rooms * 2 } else { (step - macs_before) % rooms * 2 + 1 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_phone_beats_ten_times_for_its_mac_s_once() {
        for rooms in [1, 10, 11, 4000] {
            let mut beats = vec![0; 2 * rooms];
            (0..BEATS_PER_ROOM * rooms).for_each(|step| beats[sender(step, rooms)] += 1);
            assert_eq!(beats, [1, 10].repeat(rooms));
        }
    }
}
