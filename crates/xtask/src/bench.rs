//! `cargo xtask bench`: the relay's release build beside the baseline and the floor.

use std::ffi::OsString;

use anyhow::Result;

use crate::shell;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Options {
    /// Passed on to the benchmark, as in `--only keystroke --rooms 800,8000`, `fleet` or `--help`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    bench_args: Vec<OsString>,
}

pub fn run(options: &Options) -> Result<()> {
    // One at a time, so that the relay is built with the very features that it ships with.
    for package in ["tofu-relay", "tofu-relay-bench"] {
        shell::run(shell::cargo().args(["build", "--release", "--package", package]))?;
    }
    let built = shell::target_dir().join("release");
    shell::run(shell::command(built.join("tofu-relay-bench")).arg(built.join("tofu-relay")).args(&options.bench_args))
}
