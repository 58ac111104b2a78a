//! `tofu-relay export` and `import`: a backup, and the way from one store to another.

mod contents;
pub mod daily;
mod dated;
pub mod export;
mod file;
mod first_account;
pub mod import;
mod locate;
mod place;
mod spool;

use crate::{admin, settings};
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant};

const TERMINAL_PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Where standard error is a log, each report is a line that stays.
const LOGGED_PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

fn flags() -> impl Iterator<Item = clap::Arg> {
    settings::flags(|name| admin::SETTINGS.contains(&name) || ["redis-url", "redis-password-file"].contains(&name))
        .map(|flag| flag.help_heading("Finding the store, or else the relay"))
}

fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// Shows on standard error how far the work has come. On a terminal it is one line, which goes when this is dropped.
struct Progress {
    is_terminal: bool,
    shown_at: Instant,
}

impl Progress {
    fn new() -> Self {
        Self { is_terminal: io::stderr().is_terminal(), shown_at: Instant::now() }
    }

    fn show(&mut self, state: impl Display) {
        let (interval, end) =
            if self.is_terminal { (TERMINAL_PROGRESS_INTERVAL, "\x1b[K\r") } else { (LOGGED_PROGRESS_INTERVAL, "\n") };
        if self.shown_at.elapsed() >= interval {
            self.shown_at = Instant::now();
            let _ = write!(io::stderr(), "{state}{end}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_terminal {
            let _ = write!(io::stderr(), "\x1b[K");
        }
    }
}
