//! The project's chores: `cargo xtask`. Each task has a file of its own.

mod autobahn;
mod bench;
mod bench_admin;
mod chaos;
mod cluster_test;
mod dist;
mod import_cycles;
mod lint;
mod load_smoke;
mod lua_check;
mod package_test;
mod servers;
mod shell;
mod test;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "The project's chores")]
enum Task {
    /// Run the tests, after finding or getting the Redis and Valkey servers that they start
    Test(test::Options),
    /// Check the Rust, shell, Lua and JavaScript code, and the workflow
    Lint,
    /// Make a .deb, a tarball and their checksums in target/packages
    Dist(dist::Options),
    /// Install, set up, reboot, upgrade and remove the package in a Debian container with systemd and Pebble
    PackageTest(dist::Options),
    /// Measure the relay's release build beside a baseline on Bun and a floor that only copies bytes
    Bench(bench::Options),
    /// Measure a relay binary's admin listings and lookups at 10,000 and 100,000 rooms and accounts
    BenchAdmin(bench_admin::Options),
    /// Start a relay, and run goose and k6 against it for a few seconds, for correctness only
    LoadSmoke,
    /// Run three nodes under traffic and random faults, and report what was lost
    Chaos(chaos::Options),
    /// Bring the Compose cluster up, and break each of its parts under traffic
    ClusterTest(cluster_test::Options),
    /// Run the Autobahn WebSocket test suite against the gateway's socket layer
    Autobahn,
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Test(options) => test::run(&options),
        Task::Lint => lint::run(),
        Task::Dist(options) => dist::run(&options),
        Task::PackageTest(options) => package_test::run(&options),
        Task::Bench(options) => bench::run(&options),
        Task::BenchAdmin(options) => bench_admin::run(&options),
        Task::LoadSmoke => load_smoke::run(),
        Task::Chaos(options) => chaos::run(&options),
        Task::ClusterTest(options) => cluster_test::run(&options),
        Task::Autobahn => autobahn::run(),
    }
}
