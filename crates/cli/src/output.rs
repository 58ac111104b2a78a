//! What commands print: tables and fields for people, JSON for scripts, and questions.

use anyhow::{Context, Result, bail};
use serde::Serialize;
use serde_json::{Value, json};
use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;
use tabwriter::TabWriter;
use tofu_relay_store::is_unprintable;

const REMARK_TIMEOUT: Duration = Duration::from_secs(1);

/// A column's heading, and how it reads its cell from an item.
pub type Column<Item> = (&'static str, fn(&Item) -> String);

/// A reader that has had enough, as `head` does, is no error.
pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// One line on standard error, which scripts do not read.
pub fn remark(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// For a server's last line. Its signals are caught, so a wait for a stalled reader could not be ended by SIGTERM.
pub fn remark_or_give_up(line: String) {
    let (writing, written) = mpsc::channel::<()>();
    // Where no thread can be started, the line is lost, but the exit status is not.
    let _ = thread::Builder::new().spawn(move || (remark(line), drop(writing)));
    let _ = written.recv_timeout(REMARK_TIMEOUT);
}

/// Makes text from elsewhere safe for a terminal, and for one cell of a table.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if is_unprintable(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// Spells a field as its JSON does, except for null and booleans.
pub fn cell(field: &impl Serialize) -> String {
    match json!(field) {
        Value::Null => "-".to_owned(),
        Value::Bool(flag) => if flag { "yes" } else { "no" }.to_owned(),
        Value::String(text) => printable(&text),
        other => printable(&other.to_string()),
    }
}

pub fn table<Item>(items: &[Item], columns: &[Column<Item>]) -> String {
    let headings = columns.iter().map(|(heading, _)| heading.to_string()).collect();
    let rows = items.iter().map(|item| columns.iter().map(|(_, read)| read(item)).collect());
    aligned([headings].into_iter().chain(rows))
}

pub fn fields(fields: &[(&str, String)]) -> String {
    aligned(fields.iter().map(|(name, value)| vec![name.to_string(), value.clone()]))
}

fn aligned(rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut writer = TabWriter::new(Vec::new());
    for row in rows {
        writeln!(writer, "{}", row.join("\t")).expect("a Vec takes everything");
    }
    String::from_utf8(writer.into_inner().expect("a Vec takes everything")).expect("only spaces were added")
}

#[derive(clap::Args)]
pub struct Confirmation {
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    /// `warning` is a sentence that says what is about to happen.
    pub fn ask(&self, warning: impl Display) -> Result<()> {
        if self.yes {
            return Ok(());
        } else if !io::stdin().is_terminal() {
            bail!("{warning} There is no terminal to confirm on: add --yes");
        }
        let _ = write!(io::stderr(), "{warning} Go on? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer).context("cannot read the answer")?;
        if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            Ok(())
        } else {
            bail!("nothing was changed")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_cannot_break_out_and_wide_characters_line_up() {
        let items = ["a\tb\n\u{1b}[2J", "山田"];
        let text = table(&items, &[("NAME", cell), ("END", |_| "|".into())]);
        assert_eq!(text, "NAME             END\na\\tb\\n\\u{1b}[2J  |\n山田             |\n");
    }
}
