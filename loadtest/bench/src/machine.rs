//! What the benchmark asks of Linux: cores, file descriptors, and each process's CPU time and memory.

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use std::process::{self, Command};
use std::{fs, panic};

/// `/proc` counts CPU time in hundredths of a second.
const MICROS_PER_TICK: f64 = 10_000.0;
/// Descriptors that a process needs beside its rooms' sockets.
const SPARE_DESCRIPTORS: u64 = 200;

/// Moves this process to the second core that it may use, and returns the first, for the servers.
pub fn divide_cores() -> Result<u32> {
    let allowed = status_field(process::id(), "Cpus_allowed_list:")?;
    let [servers, generator, ..] = cores(&allowed)?[..] else { anyhow::bail!("the benchmark needs two cores") };
    let pinned = Command::new("taskset")
        .args(["--all-tasks", "--cpu-list", "--pid", &generator.to_string(), &process::id().to_string()])
        .output()
        .context("cannot run taskset; install util-linux")?;
    ensure!(pinned.status.success(), "taskset failed: {}", String::from_utf8_lossy(&pinned.stderr));
    Ok(servers)
}

fn cores(list: &str) -> Result<Vec<u32>> {
    let mut cores = Vec::new();
    for range in list.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(first.parse::<u32>()?..=last.parse()?);
    }
    Ok(cores)
}

/// Raises the limit on open files, which the servers inherit.
pub fn allow_sockets(sockets: usize) -> Result<()> {
    let (needed, maximum) = (sockets as u64 + SPARE_DESCRIPTORS, getrlimit(Resource::Nofile).maximum);
    ensure!(
        maximum.is_none_or(|limit| limit >= needed),
        "{needed} open files are needed; raise `ulimit -Hn` or lower --rooms"
    );
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

/// The test kit panics when it fails, and a release build then aborts without dropping the servers that it started.
pub fn kill_children_at_a_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        let children = fs::read_to_string(format!("/proc/self/task/{}/children", process::id())).unwrap_or_default();
        for child in children.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)) {
            let _ = kill_process(child, Signal::KILL);
        }
    }));
}

/// User and system time so far.
pub fn cpu_micros(pid: u32) -> Result<f64> {
    two_times(pid, 11)
}

/// The same for all children of this process that it has waited for.
pub fn ended_children_cpu_micros() -> Result<f64> {
    two_times(process::id(), 13)
}

fn two_times(pid: u32, first_field: usize) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let (_, after_name) = stat.rsplit_once(") ").context("/proc/PID/stat has an unknown form")?;
    after_name.split(' ').skip(first_field).take(2).map(|ticks| Ok(ticks.parse::<f64>()? * MICROS_PER_TICK)).sum()
}

pub fn resident_bytes(pid: u32) -> Result<f64> {
    status_bytes(pid, "VmRSS:")
}

pub fn peak_resident_bytes(pid: u32) -> Result<f64> {
    status_bytes(pid, "VmHWM:")
}

fn status_bytes(pid: u32, name: &str) -> Result<f64> {
    Ok(status_field(pid, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

fn status_field(pid: u32, name: &str) -> Result<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).context("the benchmark needs Linux's /proc")?;
    let value = status.lines().find_map(|line| line.strip_prefix(name));
    Ok(value.with_context(|| format!("process {pid} has ended"))?.trim().to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_core_list_has_ranges_and_single_cores() {
        assert_eq!(super::cores("2,4-6").unwrap(), [2, 4, 5, 6]);
    }
}
