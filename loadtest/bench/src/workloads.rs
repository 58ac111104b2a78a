//! Each workload: what it does to the servers, and which figures it takes.

use crate::machine::{cpu_micros, peak_resident_bytes, resident_bytes};
use crate::rooms::pair_all;
use crate::servers::Servers;
use crate::traffic::{Shape, Traffic};
use crate::{slow_link, steady, storm};
use anyhow::{Result, ensure};
use clap::ValueEnum;
use std::time::{Duration, Instant};
use std::{fmt, thread};

/// Traffic that runs before measuring starts, so that compilers and allocators have settled.
const WARM_UP: Duration = Duration::from_millis(700);
/// The shortest `steady` run. Heartbeats cost so little that a shorter one has too few ticks of CPU time.
const STEADY_SPAN: Duration = Duration::from_secs(12);
/// The shortest `slow-link` run: twice the time after which a phone gives up on an answer.
const SLOW_LINK_SPAN: Duration = Duration::from_secs(30);
/// Below the default tier's room limit.
const ROOMS_PER_ACCOUNT: usize = 25;

const KEYSTROKE: Shape = Shape { echo: true, payload_bytes: 120, window: 1 };
const STREAM: Shape = Shape { echo: false, payload_bytes: 1024, window: 16 };
const BULK: Shape = Shape { echo: false, payload_bytes: 58_000, window: 4 };
const BURST: Shape = Shape { echo: false, payload_bytes: 1_000_000, window: 1 };
/// Rooms that burst together. The baseline has no flow control, and Redis cuts a subscriber that is 32 MB behind.
const BURST_WAVE: usize = 20;

pub type Figures = Vec<(&'static str, f64)>;

#[derive(Clone, Copy)]
pub struct Timing {
    pub span: Duration,
    pub settle: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    /// 1 room echoes 120 B
    Latency,
    /// 200 rooms echo 120 B
    Keystroke,
    /// 50 rooms stream 1 KiB, 16 in flight
    Stream,
    /// 10 rooms stream 58 KB, 4 in flight
    Bulk,
    /// 4,000 rooms pair and stay silent
    Idle,
    /// 4,000 rooms, each of its own account, send only heartbeats
    Steady,
    /// 1 room echoes 120 B beside 10 bulk rooms
    Mixed,
    /// 8,000 rooms drop and reconnect at once
    Storm,
    /// 200 rooms send 1 MB each, 20 at a time, then stay silent
    Burst,
    /// 3 rooms stream to phones on links of 64 kbit/s, 256 kbit/s and 50 Mbit/s
    SlowLink,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no variant is skipped").get_name())
    }
}

impl Workload {
    /// The numbers of rooms to run with. For `mixed` they count the bulk rooms.
    pub fn sizes(self, asked: &[u32]) -> Vec<usize> {
        match self {
            Self::Latency => vec![1],
            Self::SlowLink => vec![slow_link::LINKS.len()],
            _ if !asked.is_empty() => asked.iter().map(|&rooms| rooms as usize).collect(),
            Self::Keystroke | Self::Burst => vec![200],
            Self::Stream => vec![50],
            Self::Bulk | Self::Mixed => vec![10],
            Self::Idle | Self::Steady => vec![4000],
            Self::Storm => vec![8000],
        }
    }

    pub fn accounts(self, rooms: usize) -> usize {
        if self == Self::Steady { rooms } else { rooms / ROOMS_PER_ACCOUNT + 1 }
    }

    /// The floor keeps no rooms and no buffers, so it says something only about forwarding.
    pub fn has_floor(self) -> bool {
        !matches!(self, Self::Idle | Self::Steady | Self::Storm | Self::Burst | Self::SlowLink)
    }

    /// The figures that the chart shows, with their captions. For each, lower is better.
    pub fn headlines(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Latency => &[("p50_us", "median latency")],
            Self::Keystroke | Self::Stream | Self::Bulk => &[("cpu_us_per_msg", "CPU per message")],
            Self::Idle => &[("bytes_per_socket", "memory per socket"), ("cpu_us_per_pair", "CPU per pairing")],
            Self::Steady => &[("cpu_us_per_beat", "CPU per heartbeat"), ("bytes_per_socket", "memory per socket")],
            Self::Mixed => &[("p99_us", "a keystroke's p99")],
            Self::Storm => &[("all_back_ms", "time until all are back")],
            Self::Burst => &[("rss_after_mb", "memory afterwards")],
            // The baseline's wait is as long as the run, so a ratio to it means nothing.
            Self::SlowLink => &[],
        }
    }

    pub fn measure(self, servers: &Servers, rooms: usize, timing: Timing) -> Result<Figures> {
        match self {
            Self::Latency | Self::Keystroke => forwarding(servers, rooms, KEYSTROKE, timing.span),
            Self::Stream => forwarding(servers, rooms, STREAM, timing.span),
            Self::Bulk => forwarding(servers, rooms, BULK, timing.span),
            Self::Idle => idle(servers, rooms, timing.span),
            Self::Steady => heartbeats(servers, rooms, timing.span.max(STEADY_SPAN)),
            Self::Mixed => mixed(servers, rooms, timing.span),
            Self::Storm => reconnect_storm(servers, rooms),
            Self::Burst => burst(servers, rooms, timing.settle),
            Self::SlowLink => slow_link::measure(&servers.target, timing.span.max(SLOW_LINK_SPAN)),
        }
    }
}

fn forwarding(servers: &Servers, rooms: usize, shape: Shape, span: Duration) -> Result<Figures> {
    let mut traffic = Traffic::start(pair_all(&servers.target, rooms)?, shape)?;
    traffic.run(WARM_UP)?;
    let cpu_before = servers.total(cpu_micros)?;
    let micros = traffic.run(span)?;
    let (cpu, messages) = (servers.total(cpu_micros)? - cpu_before, micros.len() as f64);
    traffic.finish()?;
    let [p50, p99] = percentiles(micros)?;
    Ok(vec![("msgs_per_s", messages / span.as_secs_f64()), ("cpu_us_per_msg", cpu / messages), p50, p99])
}

fn idle(servers: &Servers, rooms: usize, span: Duration) -> Result<Figures> {
    let (memory_before, cpu_before) = (servers.total(resident_bytes)?, servers.total(cpu_micros)?);
    let started = Instant::now();
    let pairs = pair_all(&servers.target, rooms)?;
    let (took, cpu, rooms) = (started.elapsed(), servers.total(cpu_micros)? - cpu_before, rooms as f64);
    let mut silent = Traffic::new(pairs, KEYSTROKE)?;
    silent.listen(span)?;
    Ok(vec![
        ("pairs_per_s", rooms / took.as_secs_f64()),
        ("cpu_us_per_pair", cpu / rooms),
        ("bytes_per_socket", (servers.total(resident_bytes)? - memory_before) / (2.0 * rooms)),
    ])
}

fn heartbeats(servers: &Servers, rooms: usize, span: Duration) -> Result<Figures> {
    let memory_before = servers.total(resident_bytes)?;
    let mut traffic = Traffic::new(pair_all(&servers.target, rooms)?, KEYSTROKE)?;
    // As a warm-up, each phone sends one.
    steady::beat(&mut traffic, rooms, steady::PHONE_INTERVAL)?;
    let cpu_before = servers.total(cpu_micros)?;
    let beats = steady::beat(&mut traffic, rooms, span)?;
    Ok(vec![
        ("cpu_us_per_beat", (servers.total(cpu_micros)? - cpu_before) / beats as f64),
        ("bytes_per_socket", (servers.total(resident_bytes)? - memory_before) / (2 * rooms) as f64),
    ])
}

/// The typist has a thread of its own, so that it does not queue behind the generator's bulk reads.
fn mixed(servers: &Servers, bulk_rooms: usize, span: Duration) -> Result<Figures> {
    let mut pairs = pair_all(&servers.target, bulk_rooms + 1)?;
    let (mut typing, mut bulk) = (Traffic::start(pairs.pop(), KEYSTROKE)?, Traffic::start(pairs, BULK)?);
    let run = |traffic: &mut Traffic| -> Result<(Vec<u32>, Vec<u32>)> {
        traffic.run(WARM_UP)?;
        Ok((traffic.run(span)?, traffic.finish()?))
    };
    let (keystrokes, bulk_messages) = thread::scope(|scope| {
        let typist = scope.spawn(|| run(&mut typing));
        let bulk_messages = run(&mut bulk);
        (typist.join().expect("the typist does not panic"), bulk_messages)
    });
    // The last keystroke counts too: if it was starved, it may be the only one.
    let (in_time, last) = keystrokes?;
    let [p50, p99] = percentiles([in_time, last].concat())?;
    Ok(vec![p50, p99, ("bulk_msgs_per_s", bulk_messages?.0.len() as f64 / span.as_secs_f64())])
}

fn reconnect_storm(servers: &Servers, rooms: usize) -> Result<Figures> {
    drop(pair_all(&servers.target, rooms)?);
    let (took, tally) = storm::reconnect_all(&servers.target, rooms)?;
    Ok(vec![
        ("all_back_ms", took.as_secs_f64() * 1e3),
        ("slowest_register_ms", tally.slowest_register.as_secs_f64() * 1e3),
        ("http_503s", tally.unavailable.into()),
        ("other_failures", tally.other_failures.into()),
    ])
}

/// The sockets stay open throughout: a buffer that only closing would free counts as kept.
fn burst(servers: &Servers, rooms: usize, settle: Duration) -> Result<Figures> {
    let megabytes = |read| servers.nodes_total(read).map(|bytes| bytes / 1e6);
    let mut traffic = Traffic::new(pair_all(&servers.target, rooms)?, BURST)?;
    let before = megabytes(resident_bytes)?;
    for first in (0..rooms).step_by(BURST_WAVE) {
        traffic.send_windows(first..rooms.min(first + BURST_WAVE))?;
        traffic.finish()?;
    }
    traffic.listen(settle)?;
    let (after, peak) = (megabytes(resident_bytes)?, megabytes(peak_resident_bytes)?);
    Ok(vec![("rss_before_mb", before), ("rss_peak_mb", peak), ("rss_after_mb", after)])
}

fn percentiles(mut micros: Vec<u32>) -> Result<[(&'static str, f64); 2]> {
    ensure!(!micros.is_empty(), "no message arrived while measuring");
    micros.sort_unstable();
    Ok([("p50_us", 50), ("p99_us", 99)].map(|(name, percent)| (name, micros[micros.len() * percent / 100].into())))
}
