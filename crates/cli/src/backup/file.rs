//! The export format: JSON Lines with a header, the records, and a last line that proves the file whole.

use super::contents::{Contents, Counts};
use crate::output::printable;
use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::path::Path;
use tofu_relay_store::backup::Record;

const FORMAT: &str = "tofu-relay-export";
const VERSION: u32 = 1;
/// About four times an account with all its 1,024 credentials.
const MAX_LINE_BYTES: usize = 1 << 20;
const NO_EXPORT: &str = "a file from `tofu-relay export`, as text and not compressed";

/// The first line and the last.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Frame {
    Header { format: String, version: u32, exported_at: Option<String> },
    End { accounts: u64, rooms: u64, sha256: Option<String> },
}

/// What has gone by, in either direction.
#[derive(Default)]
struct Tally {
    contents: Contents,
    checksum: Sha256,
}

impl Tally {
    fn hash(&mut self, line: &[u8]) {
        self.checksum.update(line);
        self.checksum.update(b"\n");
    }

    fn sha256(&self) -> String {
        hex::encode(self.checksum.clone().finalize())
    }
}

pub struct Writer<W> {
    out: W,
    tally: Tally,
}

impl<W: Write> Writer<W> {
    pub fn begin(out: W) -> io::Result<Self> {
        let mut writer = Self { out, tally: Tally::default() };
        let exported_at = Some(format!("{:.0}", jiff::Timestamp::now()));
        writer.line(&Frame::Header { format: FORMAT.to_owned(), version: VERSION, exported_at })?;
        Ok(writer)
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.tally.contents.add(record);
        self.line(record)
    }

    pub fn counts(&self) -> Counts {
        self.tally.contents.counts
    }

    pub fn finish(mut self) -> io::Result<Contents> {
        let Counts { accounts, rooms } = self.counts();
        self.line(&Frame::End { accounts, rooms, sha256: Some(self.tally.sha256()) })?;
        self.out.flush().map(|()| self.tally.contents)
    }

    fn line(&mut self, value: &impl Serialize) -> io::Result<()> {
        let line = in_ascii(&serde_json::to_string(value)?);
        self.tally.hash(line.as_bytes());
        writeln!(self.out, "{line}")
    }
}

/// PowerShell reads a program's output in the console's code page, which garbles all else.
fn in_ascii(json: &str) -> String {
    let mut ascii = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => ascii.push(byte.into()),
            _ => ascii.push_str(&format!("\\u{unit:04x}")),
        }
    }
    ascii
}

/// Holds one line at a time.
#[derive(Default)]
pub struct Reader {
    tally: Tally,
    pub exported_at: Option<jiff::Timestamp>,
    has_begun: bool,
    has_ended: bool,
}

impl Reader {
    /// Hands over each record with its line and that line's number. An error names the line.
    pub fn read(&mut self, input: impl Read, mut visit: impl FnMut(&Record, &[u8], u64) -> Result<()>) -> Result<()> {
        let mut input =
            BufReader::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input));
        let (mut line, mut number) = (Vec::new(), 0);
        while input.by_ref().take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line).context("cannot read it")? > 0
        {
            number += 1;
            let taken =
                self.take(&line).and_then(|record| record.map_or(Ok(()), |it| visit(&it, line.trim_ascii(), number)));
            taken.with_context(|| format!("line {number}"))?;
            line.clear();
        }
        ensure!(number > 0, "it is empty");
        ensure!(self.has_begun, "it is not {NO_EXPORT}");
        ensure!(self.has_ended, "it is cut off after line {number}: the last line, with the counts, is missing");
        Ok(())
    }

    fn take(&mut self, line: &[u8]) -> Result<Option<Record>> {
        ensure!(line.len() <= MAX_LINE_BYTES, "it is over 1 MiB, and no record is that long");
        let line = line.trim_ascii();
        // A terminal, as under `ssh -t`, puts prompts and messages around the export.
        let is_outside = (!self.has_begun || self.has_ended) && !line.contains(&b'{');
        if line.is_empty() || is_outside {
            return Ok(None);
        }
        ensure!(!self.has_ended, "it comes after the last line of the export");
        let record = if self.has_begun { self.take_body(line)? } else { self.take_header(line).map(|()| None)? };
        self.tally.hash(line);
        Ok(record)
    }

    fn take_header(&mut self, line: &[u8]) -> Result<()> {
        match serde_json::from_slice(line) {
            Ok(Frame::Header { format, version, exported_at }) if format == FORMAT => {
                ensure!(
                    version == VERSION,
                    "this export has version {version}, and this release reads version {VERSION}: upgrade tofu-relay"
                );
                (self.has_begun, self.exported_at) = (true, exported_at.and_then(|time| time.parse().ok()));
                Ok(())
            }
            _ => bail!("it is not the header of {NO_EXPORT}"),
        }
    }

    fn take_body(&mut self, line: &[u8]) -> Result<Option<Record>> {
        let value: Value = serde_json::from_slice(line)
            .map_err(|error| anyhow!("it is not valid JSON, at column {}", error.column()))?;
        if value["type"] != "end" {
            let record: Record = typed(value)?;
            self.tally.contents.add(&record);
            return Ok(Some(record));
        } else if let Frame::End { accounts, rooms, sha256 } = typed(value)? {
            let (stated, found) = (Counts { accounts, rooms }, self.tally.contents.counts);
            ensure!(stated == found, "it counts {stated}, but the file has {found}");
            ensure!(
                sha256.is_none_or(|stated| stated == self.tally.sha256()),
                "the lines above it have changed since the export. If that was on purpose, remove `sha256` from it"
            );
            self.has_ended = true;
        }
        Ok(None)
    }
}

/// Of a damaged file, what comes before the damage.
pub fn contents_of(path: &Path) -> io::Result<Contents> {
    let mut reader = Reader::default();
    match reader.read(File::open(path)?, |_, _, _| Ok(())).map_err(anyhow::Error::downcast) {
        Err(Ok(unreadable)) => Err(unreadable),
        _ => Ok(reader.tally.contents),
    }
}

pub fn ensure_replaceable(path: &Path, by: &Contents) -> Result<()> {
    let earlier = match contents_of(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        earlier => earlier.context("cannot read what it holds now")?,
    };
    ensure!(
        by.continues(&earlier),
        "it is a backup of {}, and the store, which has {}, lacks some of those: if the store has lost its data, import \
         the file; if not, export to another name",
        earlier.counts,
        by.counts
    );
    Ok(())
}

fn typed<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_json::from_value(value).map_err(|error| anyhow!(printable(&error.to_string())))
}
