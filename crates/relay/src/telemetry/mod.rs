//! Logs, metrics and traces: set up once for the process, flushed when it ends.

mod log_queue;
mod logs;
mod metrics;
mod otlp;
mod traces;

use std::io::{self, IsTerminal};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, thread};

use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing_subscriber::layer::SubscriberExt;

pub use self::log_queue::flush_log;
use self::log_queue::{FlushOnDrop, QueueWriter};
pub use self::logs::{LogFormat, log_panics};
pub use self::metrics::{Metrics, metrics, prometheus_text};
pub use self::traces::{continue_trace, trace_parent};

/// How long the last export may hold up the end of the process.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Why telemetry did not start.
#[derive(Debug, thiserror::Error)]
pub enum TelemetryError {
    /// Holds the name that was given.
    #[error("{0:?} is not a log format: use text or json")]
    LogFormat(String),
    /// Holds the part of the filter that is no level.
    #[error("{0:?} is not a log level: use off, error, warn, info, debug or trace, alone or as MODULE=LEVEL")]
    LogLevel(String),
    /// Logs and metrics are global to the process.
    #[error("telemetry must be started once, before any metric is recorded")]
    AlreadyStarted,
}

/// The running exporters. Call [`Telemetry::shutdown`] to send what they still hold.
///
/// Keep it until the process ends: dropping it waits, for a second at most, until the queued log lines are written.
#[derive(Debug)]
#[must_use]
pub struct Telemetry {
    meters: SdkMeterProvider,
    tracers: Option<SdkTracerProvider>,
    _log: FlushOnDrop,
}

impl Telemetry {
    /// Logs to standard error, and exports over OTLP if the `OTEL_*` variables ask for it.
    ///
    /// Call it before the async runtime is built. An export that cannot be set up is a warning and not an error:
    /// the relay works without it.
    pub fn start(format: LogFormat, log_filter: &str) -> Result<Self, TelemetryError> {
        let colour = io::stderr().is_terminal() && variable("NO_COLOR").is_none();
        let log_layer = || logs::layer(format, log_filter, colour, QueueWriter::default());
        let log = log_queue::start();

        // The SDK reports its own bad settings while it is built, which is before the full subscriber can exist.
        let early_log = tracing_subscriber::registry().with(log_layer()?);
        let (meters, tracers) = tracing::subscriber::with_default(early_log, || {
            let resource = otlp::resource(variable);
            let exporters = otlp::Exporters::new(variable);
            let tracers = exporters.traces.map(|exporter| traces::provider(exporter, resource.clone()));
            (metrics::install(exporters.metrics, resource), tracers)
        });
        let meters = meters.ok_or(TelemetryError::AlreadyStarted)?;

        let layers: Vec<_> = [log_layer()?].into_iter().chain(tracers.as_ref().map(traces::layer)).collect();
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layers))
            .map_err(|_| TelemetryError::AlreadyStarted)?;
        opentelemetry::global::set_meter_provider(meters.clone());
        Ok(Self { meters, tracers, _log: log })
    }

    /// Sends the last metrics, spans and log lines. Blocks for two seconds at most whatever the collector does, and for
    /// one more whatever the log's reader does.
    pub fn shutdown(self) {
        // The SDK's metrics ignore the timeout they are given, so each flush gets a thread that can be left behind.
        let (running, all_done) = mpsc::channel::<()>();
        let also_running = running.clone();
        thread::spawn(move || (self.meters.shutdown(), drop(running)));
        thread::spawn(move || (self.tracers.map(|tracers| tracers.shutdown()), drop(also_running)));
        let _ = all_done.recv_timeout(FLUSH_TIMEOUT);
    }
}

/// An environment variable. As OpenTelemetry specifies, an empty one is unset.
fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

#[cfg(test)]
mod tests;
