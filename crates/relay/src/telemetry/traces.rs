//! Turns the relay's spans into OpenTelemetry traces, and carries a trace from one node to another.

use std::collections::HashMap;

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{TraceContextExt, TracerProvider};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanExporter};
use tracing::{Level, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{Layer, Registry};

const TRACE_PARENT: &str = "traceparent";

/// The W3C `traceparent` of `span`, or `None` when traces are not exported.
pub fn trace_parent(span: &Span) -> Option<String> {
    if span.is_disabled() {
        return None;
    }
    let mut carrier = HashMap::new();
    TraceContextPropagator::new().inject_context(&span.context(), &mut carrier);
    carrier.remove(TRACE_PARENT)
}

/// Makes `span` a child of the span that `trace_parent` names. A malformed `trace_parent` is ignored.
///
/// Call it before `span` is first entered: by then its trace is decided.
pub fn continue_trace(span: &Span, trace_parent: &str) {
    if span.is_disabled() {
        return;
    }
    let carrier = HashMap::from([(TRACE_PARENT.to_owned(), trace_parent.to_owned())]);
    let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
    if parent.has_active_span()
        && let Err(error) = span.set_parent(parent)
    {
        tracing::debug!(%error, "cannot continue a trace");
    }
}

/// Spans wait in a bounded queue for a thread of their own, and are dropped when that queue is full.
pub(super) fn provider(exporter: impl SpanExporter + 'static, resource: Resource) -> SdkTracerProvider {
    SdkTracerProvider::builder().with_resource(resource).with_batch_exporter(exporter).build()
}

/// Exports the relay's own spans at any log level, with the warnings and errors that happen inside them.
pub(super) fn layer(provider: &SdkTracerProvider) -> Box<dyn Layer<Registry> + Send + Sync> {
    tracing_opentelemetry::layer()
        .with_tracer(provider.tracer("tofu-relay"))
        .with_location(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_filter(filter_fn(|meta| {
            meta.target().starts_with("tofu_relay") && (meta.is_span() || *meta.level() <= Level::WARN)
        }))
        .boxed()
}
