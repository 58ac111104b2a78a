//! Asks and commands systemd, and the other programs of the machine.

use crate::data_folder::Owner;
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use std::path::Path;
use std::process::{Command, Stdio};

/// Of the unit, and of the user that it runs as.
pub const NAME: &str = "tofu-relay";

/// What systemd knows of the unit. Without systemd, nothing.
#[derive(Default)]
pub struct Service(pub HashMap<String, String>);

impl Service {
    pub fn inspect() -> Result<Self> {
        if !has_systemd() {
            return Ok(Self::default());
        }
        let wanted = "--property=LoadState,ActiveState,UnitFileState,FragmentPath,ExecStart,Environment";
        let text = run("systemctl", &["show", wanted, NAME])?;
        let properties = text.lines().filter_map(|line| line.split_once('='));
        Ok(Self(properties.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()))
    }

    pub fn get(&self, property: &str) -> &str {
        self.0.get(property).map_or("", String::as_str)
    }
}

/// As `sd_booted` finds out.
pub fn has_systemd() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

/// The service's user and group, which the package or `setup` adds.
pub fn user() -> Option<Owner> {
    let id = |flag| run("id", &[flag, NAME]).ok()?.trim().parse().ok();
    Some((id("-u")?, id("-g")?))
}

pub fn last_log_lines() -> String {
    run("journalctl", &["--unit", NAME, "--lines=8", "--output=cat", "--no-pager"]).unwrap_or_default()
}

/// Returns its standard output.
pub fn run(program: &str, args: &[&str]) -> Result<String> {
    // `su` without a dash leaves the folders of root's programs off the path.
    let path = std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".to_owned()) + ":/usr/sbin:/sbin";
    let output = Command::new(program).args(args).env("PATH", path).stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{program} {}` failed: {}", args.join(" "), complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
