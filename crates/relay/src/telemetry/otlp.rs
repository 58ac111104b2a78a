//! Decides from the standard `OTEL_*` variables what is exported, and where to.
//!
//! The SDK has no switch to turn export off, and its error for a bad endpoint quotes the URL with any password.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_otlp::{ExporterBuildError, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::metrics::Temporality;
use opentelemetry_sdk::metrics::data::ResourceMetrics;
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::resource::{EnvResourceDetector, TelemetryResourceDetector};
use opentelemetry_sdk::trace::{SpanData, SpanExporter};
use reqwest::Url;

/// The specification's default, for an exporter that is asked for by name but given no endpoint.
const DEFAULT_ENDPOINT: &str = "http://localhost:4318";

/// Looks up an environment variable.
pub(super) trait Variables: Fn(&str) -> Option<String> + Copy {}
impl<F: Fn(&str) -> Option<String> + Copy> Variables for F {}

/// Names this process. Without an instance id, a backend would mix up the nodes' counters.
pub(super) fn resource(variable: impl Variables) -> Resource {
    Resource::builder_empty()
        .with_service_name("tofu-relay")
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_attribute(KeyValue::new("service.instance.id", hex::encode(rand::random::<[u8; 8]>())))
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_detector(Box::new(EnvResourceDetector::new()))
        .with_attributes(variable("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name)))
        .build()
}

pub(super) struct Exporters {
    pub metrics: Option<Watched<opentelemetry_otlp::MetricExporter>>,
    pub traces: Option<Watched<opentelemetry_otlp::SpanExporter>>,
}

impl Exporters {
    /// Headers, timeouts and intervals are left to the SDK, which reads their variables itself.
    pub fn new(variable: impl Variables) -> Self {
        // The HTTP client has no cryptography of its own. An error means that a provider is there already.
        let _ = tofu_relay_tls::crypto_provider().install_default();

        let metrics = Watched::new("metrics", variable, |url| {
            opentelemetry_otlp::MetricExporter::builder().with_http().with_endpoint(url).build()
        });
        let traces = Watched::new("traces", variable, |url| {
            opentelemetry_otlp::SpanExporter::builder().with_http().with_endpoint(url).build()
        });

        let mut problems: Vec<_> = [metrics.as_ref().err(), traces.as_ref().err()].into_iter().flatten().collect();
        problems.dedup();
        for problem in problems {
            tracing::warn!("not exporting over OTLP: {problem}");
        }
        Self { metrics: metrics.unwrap_or_default(), traces: traces.unwrap_or_default() }
    }
}

/// Where `signal` is to be sent, if anywhere. The error names the variable at fault.
pub(super) fn endpoint(signal: &str, variable: impl Variables) -> Result<Option<Url>, String> {
    let named = |name: String| variable(&name).map(|value| (name, value));
    let own = |setting: &str| named(format!("OTEL_EXPORTER_OTLP_{}_{setting}", signal.to_uppercase()));
    let shared = |setting: &str| named(format!("OTEL_EXPORTER_OTLP_{setting}"));

    if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return Ok(None);
    }
    let asked_by_name = match named(format!("OTEL_{}_EXPORTER", signal.to_uppercase())) {
        None => false,
        Some((_, value)) if value.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp")) => true,
        // /metrics is always served.
        Some((_, value)) if ["none", "prometheus"].contains(&&*value.to_lowercase()) => return Ok(None),
        Some((name, value)) => return Err(format!("{name} is {value:?}, but only otlp and none are supported")),
    };

    let with_path = |base: &str| format!("{}/v1/{signal}", base.trim_end_matches('/'));
    let (name, url) = match (own("ENDPOINT"), shared("ENDPOINT")) {
        (Some(whole), _) => whole,
        (None, Some((name, base))) => (name, with_path(&base)),
        (None, None) if asked_by_name => ("the default endpoint".to_owned(), with_path(DEFAULT_ENDPOINT)),
        (None, None) => return Ok(None),
    };
    if let Some((name, protocol)) = own("PROTOCOL").or_else(|| shared("PROTOCOL"))
        && !protocol.eq_ignore_ascii_case("http/protobuf")
    {
        return Err(format!("{name} is {protocol:?}, but only http/protobuf is supported (usually on port 4318)"));
    }
    // The URL is not quoted, because it may hold a password.
    let url = Url::parse(&url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.map(Some).ok_or_else(|| format!("{name} is not an http:// or https:// URL"))
}

/// An exporter that logs once when its collector stops taking data, and once when it takes data again.
#[derive(Debug)]
pub(super) struct Watched<E> {
    exporter: E,
    signal: &'static str,
    failing: AtomicBool,
}

impl<E> Watched<E> {
    fn new(
        signal: &'static str,
        variable: impl Variables,
        build: impl FnOnce(&str) -> Result<E, ExporterBuildError>,
    ) -> Result<Option<Self>, String> {
        let Some(url) = endpoint(signal, variable)? else { return Ok(None) };
        let exporter = build(url.as_str()).map_err(|error| error.to_string())?;
        tracing::info!(collector = %url.origin().ascii_serialization(), "exporting {signal} over OTLP");
        Ok(Some(Self { exporter, signal, failing: AtomicBool::new(false) }))
    }

    fn note(&self, result: OTelSdkResult) -> OTelSdkResult {
        let signal = self.signal;
        match (&result, self.failing.swap(result.is_err(), Ordering::Relaxed)) {
            (Err(error), false) => tracing::warn!(%error, "cannot export {signal}; dropping them for now"),
            (Ok(()), true) => tracing::info!("exporting {signal} again"),
            _ => {}
        }
        result
    }
}

impl<E: SpanExporter> SpanExporter for Watched<E> {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.note(self.exporter.export(batch).await)
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.exporter.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

impl<E: PushMetricExporter> PushMetricExporter for Watched<E> {
    async fn export(&self, metrics: &ResourceMetrics) -> OTelSdkResult {
        self.note(self.exporter.export(metrics).await)
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.exporter.force_flush()
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.exporter.shutdown_with_timeout(timeout)
    }

    fn temporality(&self) -> Temporality {
        self.exporter.temporality()
    }
}
