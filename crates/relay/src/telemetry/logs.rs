//! Writes each event as exactly one line, of text or of JSON.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt::{self, Write};
use std::str::FromStr;
use std::{panic, thread};

use tracing::field::Field;
use tracing::{Level, Metadata};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::{FilterExt, LevelFilter, Targets, filter_fn};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::{Layer, Registry};

use super::TelemetryError;
use super::log_queue::{ALWAYS, flush_log};

/// How each line of the log is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    /// For people.
    #[default]
    Text,
    /// One object for each line, for a collector.
    Json,
}

impl FromStr for LogFormat {
    type Err = TelemetryError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err(TelemetryError::LogFormat(name.to_owned())),
        }
    }
}

pub(super) fn layer(
    format: LogFormat,
    filter: &str,
    colour: bool,
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
) -> Result<Box<dyn Layer<Registry> + Send + Sync>, TelemetryError> {
    let levels = parse_filter(filter)?.with_target(ALWAYS, Level::WARN);
    // The log takes no interest in spans, so without trace export they are switched off at their callsites.
    let filter = levels.and(filter_fn(|meta| meta.is_event() && !is_sdk_chatter(meta)));
    // Reporting a failed write on standard error would panic when standard error is what failed.
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).log_internal_errors(false);
    Ok(match format {
        LogFormat::Text => {
            layer.with_ansi(colour).fmt_fields(debug_fn(write_field).delimited(" ")).with_filter(filter).boxed()
        }
        LogFormat::Json => {
            layer.json().flatten_event(true).with_current_span(false).with_span_list(false).with_filter(filter).boxed()
        }
    })
}

/// Makes each panic a line of the log. Rust's own report would overtake the queue, and could block for ever.
pub fn log_panics() {
    panic::set_hook(Box::new(|panic| {
        let backtrace = Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
        tracing::error!(
            target: ALWAYS,
            parent: None,
            thread = thread::current().name(),
            location = panic.location().map(display),
            backtrace = backtrace.map(display),
            "panicked: {}",
            panic.payload_as_str().unwrap_or_default()
        );
        // A release build aborts next.
        flush_log();
    }));
}

/// Reads `LEVEL` and `MODULE=LEVEL`, separated by commas.
///
/// `Targets`' own parser would take a mistyped level for a module's name, and silence the whole log.
fn parse_filter(filter: &str) -> Result<Targets, TelemetryError> {
    let level = |name: &str| name.parse::<LevelFilter>().map_err(|_| TelemetryError::LogLevel(name.to_owned()));
    let mut directives = filter.split(',').map(str::trim).filter(|directive| !directive.is_empty());
    directives.try_fold(Targets::new().with_default(Level::INFO), |targets, directive| {
        Ok(match directive.split_once('=') {
            Some((module, name)) => targets.with_target(module, level(name)?),
            None => targets.with_default(level(directive)?),
        })
    })
}

/// The SDK announces its own set-up, and reports every failed export, where we report an outage once.
fn is_sdk_chatter(meta: &Metadata<'_>) -> bool {
    meta.target().starts_with("opentelemetry") && (*meta.level() == Level::INFO || meta.name().ends_with("ExportError"))
}

fn write_field(writer: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(writer, "{field}=")?;
    }
    write!(OneLine(writer), "{value:?}")
}

/// Escapes whatever could start a new line or steer a terminal.
struct OneLine<W>(W);

impl<W: Write> Write for OneLine<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| {
            let separates_or_reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || separates_or_reorders {
                write!(self.0, "{}", character.escape_default())
            } else {
                self.0.write_char(character)
            }
        })
    }
}
