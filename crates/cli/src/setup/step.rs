//! Each thing that `setup` can do to a machine: how it is announced, and how it is done.

use super::service::{self, NAME};
use crate::data_folder;
use anyhow::{Context, Result};
use std::fmt;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub const DATA_FOLDER: &str = "/var/lib/tofu-relay";
pub const CA_FILE: &str = "/etc/tofu-relay/acme-ca.pem";
pub const UNIT_FILE: &str = "/etc/systemd/system/tofu-relay.service";
/// The service sees neither home folders nor /tmp, so a program from elsewhere is copied here.
pub const PROGRAM: &str = "/usr/local/bin/tofu-relay";
const UNIT: &str = include_str!("tofu-relay.service");
const PROGRAM_IN_UNIT: &str = "/usr/bin/tofu-relay";

#[derive(Debug, PartialEq, Eq)]
pub enum SetupStep {
    AddUser,
    CopyProgram { from: PathBuf },
    CopyCaFile { from: PathBuf },
    WriteConfig { path: PathBuf, text: String },
    WriteUnit { program: PathBuf },
    Enable,
    Start,
    Restart,
}

impl SetupStep {
    /// For a machine that has no unit yet.
    pub fn install(program: PathBuf) -> Vec<Self> {
        if [PROGRAM, PROGRAM_IN_UNIT].map(Path::new).contains(&&*program) {
            vec![Self::WriteUnit { program }]
        } else {
            vec![Self::CopyProgram { from: program }, Self::WriteUnit { program: PROGRAM.into() }]
        }
    }

    pub fn apply(&self) -> Result<()> {
        let read = |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let systemctl = |args: &[&str]| service::run("systemctl", args).map(drop);
        match self {
            Self::AddUser => {
                let home = format!("--home-dir={DATA_FOLDER}");
                service::run("useradd", &["--system", "--user-group", &home, "--shell=/usr/sbin/nologin", NAME])
                    .map(drop)
            }
            Self::CopyProgram { from } => write(PROGRAM.as_ref(), &read(from)?, 0o755),
            Self::CopyCaFile { from } => write(CA_FILE.as_ref(), &read(from)?, 0o640),
            // Not for everyone, because a password may be added to it.
            Self::WriteConfig { path, text } => write(path, text.as_bytes(), 0o640),
            Self::WriteUnit { program } => {
                write(UNIT_FILE.as_ref(), UNIT.replace(PROGRAM_IN_UNIT, &program.to_string_lossy()).as_bytes(), 0o644)?;
                systemctl(&["daemon-reload"])
            }
            Self::Enable => systemctl(&["enable", NAME]),
            Self::Start | Self::Restart => systemctl(&["restart", NAME]),
        }
    }
}

impl fmt::Display for SetupStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AddUser => write!(f, "add the system user {NAME}"),
            Self::CopyProgram { from } if Path::new(PROGRAM).exists() => {
                write!(f, "replace {PROGRAM} with {}", from.display())
            }
            Self::CopyProgram { from } => write!(f, "copy {} to {PROGRAM}", from.display()),
            Self::CopyCaFile { from } => write!(f, "copy {} to {CA_FILE}", from.display()),
            Self::WriteConfig { path, text } => {
                write!(f, "write {}, with:", path.display())?;
                let mut settings = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
                settings.try_for_each(|line| write!(f, "\n      {line}"))
            }
            Self::WriteUnit { .. } => write!(f, "write {UNIT_FILE}"),
            Self::Enable => write!(f, "have systemd start the service {NAME} at every boot"),
            Self::Start => {
                write!(f, "start the service, which gets the certificate and keeps its data in {DATA_FOLDER}")
            }
            Self::Restart => {
                write!(f, "restart the service, because it is not ready, or its settings or program have changed")
            }
        }
    }
}

/// The file gets its name only once it is whole. If others may not read it, the service's group may.
fn write(path: &Path, contents: &[u8], mode: u32) -> Result<()> {
    let attempt = || -> Result<()> {
        let folder = path.parent().context("it has no folder")?;
        if !folder.exists() {
            fs::create_dir_all(folder)?;
            // Whatever the umask is.
            fs::set_permissions(folder, Permissions::from_mode(0o755))?;
        }
        let mut file = data_folder::draft(path)?;
        file.write_all(contents)?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        if mode & 0o004 == 0 {
            let (_, group) = service::user().context("the service has no user")?;
            std::os::unix::fs::fchown(file.as_file(), None, Some(group))?;
        }
        Ok(data_folder::publish(file, path)?)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}
