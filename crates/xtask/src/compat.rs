//! `cargo xtask compat`: checks the working tree against a release, whose nodes, data and callers must keep working.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Result, ensure};

use crate::{servers, shell};

const TESTS: &str = "crates/cli/tests/relay";
/// The root of the tests that are built in the release's tree. The last two modules come from the working tree.
const TEST_ROOT: &str = "#![allow(dead_code)]\nmod deployment;\nmod ends;\nmod rooms;\nmod changes;\nmod mixed;\n";
const FIRST_RELEASE: &str = "00518f9";
/// The first release's room tests that insist on what has since been changed on purpose.
const OUTDATED_CASES: [&str; 3] = [
    // The room's owner now gets AUTH_FAILED once.
    "one_wrong_secret_gets_auth_failed_three_times",
    // In these two, the Mac now gets `peer_disconnected` before it meets another phone.
    "a_reconnect_replaces_the_old_socket_on_any_node",
    "no_payload_overtakes_peer_joined",
];
const LIBRARIES: [&str; 4] = ["protocol", "store", "gateway", "client"];

#[derive(clap::Args)]
pub struct Options {
    /// The commit that was released
    #[arg(default_value = FIRST_RELEASE)]
    commit: String,
}

pub fn run(options: &Options) -> Result<()> {
    let commit = shell::output(shell::tool("git", "git")?.args(["rev-parse", "--verify", &options.commit]))?;
    let commit = commit.trim();
    shell::run(shell::cargo().args(["build", "--workspace", "--bin", "tofu-relay-chaos", "--bin", "tofu-relay"]))?;
    let release = unpack(commit)?;
    add_mixed_tests(&release, commit)?;
    shell::all([mixed_tests(&release), mixed_chaos(&release), semver_checks(commit)])
}

/// The release gets a target folder of its own: in a shared one, cargo would take one tree's crates for the other's.
fn unpack(commit: &str) -> Result<PathBuf> {
    let dir = shell::target_dir().join("compat").join(commit);
    if !dir.is_dir() {
        let partial = dir.with_extension("partial");
        let (archive, builds) = (dir.with_extension("tar"), partial.join("target/debug"));
        fs::create_dir_all(&builds)?;
        let built = [".fingerprint", "build", "deps"].map(|name| shell::target_dir().join("debug").join(name));
        shell::run(shell::command("cp").arg("-Rp").args(built).arg(builds))?;
        shell::run(shell::command("git").args(["archive", commit, "--output"]).arg(&archive))?;
        // With -m the sources are newer than the copied builds, so only those of dependencies are used again.
        shell::run(shell::command("tar").arg("-xmf").arg(&archive).arg("-C").arg(&partial))?;
        fs::remove_file(archive)?;
        fs::rename(partial, &dir)?;
    }
    Ok(dir)
}

fn add_mixed_tests(release: &Path, commit: &str) -> Result<()> {
    let tests = release.join(TESTS);
    for name in ["changes.rs", "mixed.rs"] {
        fs::copy(shell::root().join(TESTS).join(name), tests.join(name))?;
    }
    fs::write(tests.join("main.rs"), TEST_ROOT)?;
    if commit.starts_with(FIRST_RELEASE) {
        println!("Left out, as outdated: {}", OUTDATED_CASES.join(", "));
        let suite = fs::read_to_string(tests.join("rooms.rs"))?;
        let suite = OUTDATED_CASES.iter().fold(suite, |suite, case| suite.replace(&format!("{case},"), ""));
        fs::write(tests.join("rooms.rs"), suite)?;
    }
    Ok(())
}

/// This also builds the release's program.
fn mixed_tests(release: &Path) -> Result<()> {
    let mut cargo = shell::cargo();
    cargo.current_dir(release).env("CARGO_TARGET_DIR", release.join("target")).envs(servers::environment()?);
    cargo.env("NEW_RELAY", shell::target_dir().join("debug/tofu-relay"));
    shell::run(cargo.args(["test", "--locked", "--workspace", "--test", "relay"]))
}

fn mixed_chaos(release: &Path) -> Result<()> {
    let (built, old) = (shell::target_dir().join("debug"), release.join("target/debug/tofu-relay"));
    ensure!(old.is_file(), "the release was not built");
    let mut runner = shell::command(built.join("tofu-relay-chaos"));
    runner.envs(servers::environment()?).arg("--relay").arg(built.join("tofu-relay")).arg("--old-relay").arg(old);
    shell::run(runner.args(["--duration", "90s", "--rooms", "60", "--seed", "1"]))
}

/// As a minor release, which may add to the libraries but break nothing, whatever the version number says.
fn semver_checks(commit: &str) -> Result<()> {
    let tools = shell::target_dir().join("tools");
    if shell::on_path("cargo-semver-checks").is_none() && !tools.join("bin/cargo-semver-checks").is_file() {
        shell::run(shell::cargo().args(["install", "--locked", "cargo-semver-checks", "--root"]).arg(&tools))?;
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let mut cargo = shell::cargo();
    cargo.env("PATH", env::join_paths(env::split_paths(&path).chain([tools.join("bin")]))?);
    cargo.args(["semver-checks", "--release-type", "minor", "--baseline-rev", commit]);
    shell::run(cargo.args(LIBRARIES.map(|name| format!("--package=tofu-relay-{name}"))))
}
