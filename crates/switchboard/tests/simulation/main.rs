//! Real switchboards and the real scripts in a simulated world, where notices, barriers, segments and store calls are
//! lost, repeated, delayed and reordered, nodes die, and the store is rolled back.
//!
//! `SIM_SEEDS=100000` runs more seeds, and `SIM_SEED=17` runs one and prints all that happens in it.

mod client;
mod credentials;
mod late_call;
mod moves;
mod node;
mod promises;
mod real_mac;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use tofu_relay_store::engine::Sandbox;
use world::{Sabotage, World};

const SEEDS: u64 = 2000;

fn number_in(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a number"))
}

/// The first seed that breaks a promise, with what it broke.
fn first_failure(seeds: impl Iterator<Item = u64>, sabotage: Sabotage) -> Result<u64, (u64, String)> {
    let mut store = Sandbox::new();
    let mut delivered = 0;
    for seed in seeds {
        let run = catch_unwind(AssertUnwindSafe(|| World::new(seed, sabotage, &mut store).run()));
        delivered += run.map_err(|panic| (seed, panic.downcast_ref::<String>().cloned().unwrap_or_default()))?;
    }
    Ok(delivered)
}

#[test]
fn the_promises_hold() {
    let seeds = number_in("SIM_SEED").map_or(0..number_in("SIM_SEEDS").unwrap_or(SEEDS), |seed| seed..seed + 1);
    match first_failure(seeds.clone(), Sabotage::None) {
        Ok(delivered) => assert!(delivered >= 10 * (seeds.end - seeds.start - 1), "only {delivered} payloads arrived"),
        Err((seed, broken)) => panic!("SIM_SEED={seed} fails: {broken}"),
    }
}

#[test]
fn it_fails_without_the_fence_on_leaving() {
    let (_, broken) = first_failure(0..SEEDS, Sabotage::NoFence).expect_err("some seed notices");
    assert!(broken.contains("lost its seat for no reason"), "{broken}");
}

#[test]
fn it_fails_without_resends() {
    let (_, broken) = first_failure(0..SEEDS, Sabotage::NoResend).expect_err("some seed notices");
    assert!(broken.contains("never arrived"), "{broken}");
}

#[test]
fn it_fails_without_the_barrier() {
    let (_, broken) = first_failure(0..SEEDS, Sabotage::NoBarrier).expect_err("some seed notices");
    assert!(broken.contains("refused before it was stored"), "{broken}");
}

#[test]
fn it_fails_if_the_wait_between_phones_begins_before_the_mac_has_read() {
    let (_, broken) = first_failure(0..SEEDS, Sabotage::EarlyPong).expect_err("some seed notices");
    assert!(broken.contains("had no time to stop its output"), "{broken}");
}

#[test]
fn it_fails_without_parking() {
    let mut failures = (0..SEEDS).filter_map(|seed| first_failure(seed..seed + 1, Sabotage::NoParking).err());
    assert!(failures.any(|(_, broken)| broken.contains("never settle")), "no Mac's connections kept taking the seat");
}

#[test]
fn it_fails_if_a_lost_rotation_is_not_made_good() {
    let (_, broken) = first_failure(0..SEEDS, Sabotage::NoRecovery).expect_err("some seed notices");
    assert!(broken.contains("for a rotation that was lost"), "{broken}");
}

#[test]
fn it_fails_if_a_lost_notice_is_not_sent_again() {
    let mut failures = (0..SEEDS).filter_map(|seed| first_failure(seed..seed + 1, Sabotage::NoNoticeResend).err());
    assert!(failures.any(|(_, broken)| broken.contains("two sockets hold")), "no replaced socket stayed open");
}

#[test]
fn it_fails_without_the_change_log() {
    let (_, broken) = first_failure(0..SEEDS, Sabotage::NoChangeLog).expect_err("some seed notices");
    assert!(broken.contains("two sockets hold") || broken.contains("does not show socket"), "{broken}");
}
