//! Every metric of the relay, for OTLP and for `/metrics` alike.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use opentelemetry::metrics::{Counter, Histogram, Meter, MeterProvider};
use opentelemetry::{KeyValue, Value};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::metrics::{MeterProviderBuilder, SdkMeterProvider};
use prometheus::{Registry, TextEncoder};

use super::log_queue::DROPPED_LINES;

// Known label values start at zero: Prometheus sees no increase in a series that is born at one.
const PATHS: [&str; 2] = ["local", "remote"];
const ROLES: [&str; 2] = ["mac", "ios"];
const DELIVERIES: [&str; 3] = ["delivered", "retried", "dropped"];
const UPGRADE_STATUSES: [i64; 8] = [101, 400, 401, 403, 410, 426, 429, 503];
const CLOSE_CODES: [i64; 17] =
    [1000, 1001, 1002, 1006, 1007, 1008, 1009, 1013, 4000, 4001, 4003, 4004, 4100, 4101, 4102, 4103, 4104];
const REFUSAL_REASONS: [&str; 38] = [
    "key_missing",
    "key_unknown",
    "key_expired",
    "key_revoked",
    "refresh_token_unknown",
    "refresh_token_expired",
    "refresh_token_revoked",
    "code_unknown",
    "code_expired",
    "code_revoked",
    "account_suspended",
    "account_deleted",
    "not_allowed",
    "tier_missing",
    "sign_in_unlinked",
    "sign_in_not_allowed",
    "sign_in_declined",
    "sign_in_unmatched",
    "sign_in_unproven",
    "sign_in_replayed",
    "admin_token",
    "too_many_keys",
    "secret_mismatch",
    "key_mismatch",
    "still_refused",
    "account_mismatch",
    "room_not_found",
    "room_limit",
    "token_used",
    "token_expired",
    "bad_credential",
    "unwanted_phone",
    "blocked_phone",
    "unknown_phone",
    "invalid_message",
    "not_in_room",
    "guest",
    "quota",
];

/// From a store on the same machine, up to the time after which a client is told to reconnect.
const STORE_CALL_SECONDS: [f64; 14] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

static METRICS: OnceLock<Metrics> = OnceLock::new();

/// The process's metrics.
pub fn metrics() -> &'static Metrics {
    METRICS.get_or_init(|| Metrics::new(SdkMeterProvider::builder()))
}

/// The process's metrics, in Prometheus' text format.
pub fn prometheus_text() -> String {
    metrics().prometheus_text()
}

/// Makes the process's metrics. `None` if they are in use already, because no exporter can be added then.
pub(super) fn install(exporter: Option<impl PushMetricExporter>, resource: Resource) -> Option<SdkMeterProvider> {
    let mut builder = SdkMeterProvider::builder().with_resource(resource);
    if let Some(exporter) = exporter {
        builder = builder.with_periodic_exporter(exporter);
    }
    METRICS.set(Metrics::new(builder)).ok()?;
    Some(metrics().provider.clone())
}

/// Labels come from small fixed sets, and never name a room or an account.
///
/// What changes with every payload is a plain atomic, which the SDK reads only when it collects.
pub struct Metrics {
    pub(super) provider: SdkMeterProvider,
    registry: Registry,
    pub(crate) sockets: Level,
    pub(crate) sockets_limit: Gauge,
    pub(crate) rooms: Level,
    pub(crate) buffered_bytes: Level,
    pub(crate) buffered_bytes_limit: Gauge,
    pub(crate) ready: Gauge,
    pub(crate) store_reachable: Gauge,
    pub(crate) store_full: Gauge,
    pub(crate) subscription_up: Gauge,
    pub(crate) nodes: Gauge,
    pub(crate) tasks: Gauge,
    certificate_expiry: Gauge,
    certificate_lifetime: Gauge,
    messages: Arc<[AtomicU64; PATHS.len()]>,
    message_bytes: Arc<[AtomicU64; PATHS.len()]>,
    pub(crate) upgrades: Labelled,
    closes: Labelled,
    pub(crate) pairings: Labelled,
    pub(crate) replacements: Labelled,
    pub(crate) refusals: Labelled,
    webhook_deliveries: Labelled,
    pub(crate) pins: Counter<u64>,
    pub(crate) rotations: Counter<u64>,
    pub(crate) resends: Counter<u64>,
    pub(crate) rooms_restored: Counter<u64>,
    pub(crate) subscriber_breaks: Counter<u64>,
    pub(crate) store_calls_shed: Counter<u64>,
    store_calls: Histogram<f64>,
}

impl Metrics {
    pub(super) fn new(builder: MeterProviderBuilder) -> Self {
        let registry = Registry::new();
        let reader = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false)
            .build()
            .expect("an empty registry accepts any collector");
        let provider = builder.with_reader(reader).build();
        let make = Instruments(provider.meter("tofu-relay"));
        make.total("log_lines_dropped", "Log lines that were never written", &DROPPED_LINES);
        Self {
            provider,
            registry,
            sockets: make.level("sockets", "Open WebSockets"),
            sockets_limit: make.gauge("sockets_limit", "The most WebSockets that this node accepts"),
            rooms: make.level("rooms", "Rooms with a socket on this node"),
            buffered_bytes: make.level("buffered_bytes", "Bytes held in buffers and queues"),
            buffered_bytes_limit: make.gauge("buffered_bytes_limit", "The most bytes that this node holds"),
            ready: make.gauge("ready", "1 while /readyz answers 200"),
            store_reachable: make.gauge("store_reachable", "1 while the store answers"),
            store_full: make.gauge("store_full", "1 while the store is out of memory or disk space"),
            subscription_up: make.gauge("subscriber_hearing", "1 while this node hears its own subscription"),
            nodes: make.gauge("nodes", "Live nodes, as this node sees them"),
            tasks: make.gauge("tasks", "Live tasks of the async runtime"),
            certificate_expiry: make.gauge("certificate_expiry_timestamp_seconds", "When the TLS certificate expires"),
            certificate_lifetime: make.gauge("certificate_lifetime_seconds", "The TLS certificate's whole life"),
            messages: make.by_path("messages", "Messages forwarded"),
            message_bytes: make.by_path("message_bytes", "Bytes of the messages forwarded"),
            upgrades: make.labelled("upgrades", "Upgrade requests answered", "status", UPGRADE_STATUSES),
            closes: make.labelled("closes", "WebSockets closed", "code", CLOSE_CODES),
            pairings: make.labelled("pairings", "Times that a Mac and a phone were introduced", "path", PATHS),
            replacements: make.labelled("replacements", "Sockets that lost their seat to a newer one", "role", ROLES),
            refusals: make.labelled("refusals", "Credentials and messages refused", "reason", REFUSAL_REASONS),
            webhook_deliveries: make.labelled("webhook_deliveries", "Events for the webhook", "outcome", DELIVERIES),
            pins: make.counter("pins", "Rooms pinned on first use"),
            rotations: make.counter("rotations", "Room secrets rotated"),
            resends: make.counter("resends", "Resends to another node"),
            rooms_restored: make.counter("rooms_restored", "Rooms put back after the store lost them"),
            subscriber_breaks: make.counter("subscriber_breaks", "Breaks in this node's subscription"),
            store_calls_shed: make.counter("store_calls_shed", "Calls given up because the store was too busy"),
            store_calls: make.seconds("store_call_duration", "Time that a store call took", &STORE_CALL_SECONDS),
        }
    }

    pub(super) fn prometheus_text(&self) -> String {
        // Encoding fails only on a family without a name or samples, and the SDK collects none such.
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    /// Both are 0 without a certificate.
    pub(crate) fn set_certificate(&self, validity: Option<(SystemTime, SystemTime)>) {
        let (from, until) = validity.unwrap_or((SystemTime::UNIX_EPOCH, SystemTime::UNIX_EPOCH));
        let seconds_from = |start| until.duration_since(start).unwrap_or_default().as_secs();
        self.certificate_expiry.set(seconds_from(SystemTime::UNIX_EPOCH));
        self.certificate_lifetime.set(seconds_from(from));
    }

    /// A client can choose among thousands of codes, so those that the relay does not use count as `other`.
    pub fn closed(&self, code: u16) {
        match i64::from(code) {
            code if CLOSE_CODES.contains(&code) => self.closes.count(code),
            _ => self.closes.count("other"),
        }
    }

    /// `path` is `local` or `remote`.
    #[inline]
    pub fn forwarded(&self, path: &'static str, messages: u64, bytes: u64) {
        debug_assert!(PATHS.contains(&path), "unknown path {path}");
        let index = usize::from(path != PATHS[0]);
        self.messages[index].fetch_add(messages, Relaxed);
        self.message_bytes[index].fetch_add(bytes, Relaxed);
    }

    /// `outcome` is `delivered`, `retried` or `dropped`.
    pub fn webhook_delivery(&self, outcome: &'static str) {
        self.webhook_deliveries.count(outcome);
    }

    /// Records how long a script took, and whether it was answered.
    pub fn store_call(&self, script: &'static str, ok: bool, elapsed: Duration) {
        let labels = [KeyValue::new("outcome", if ok { "ok" } else { "error" }), KeyValue::new("script", script)];
        self.store_calls.record(elapsed.as_secs_f64(), &labels);
    }
}

/// A sum to which each shard adds its changes.
pub(crate) struct Level(Arc<AtomicI64>);

impl Level {
    pub fn add(&self, change: i64) {
        self.0.fetch_add(change, Relaxed);
    }
}

pub(crate) struct Gauge(Arc<AtomicU64>);

impl Gauge {
    pub fn set(&self, value: impl Into<u64>) {
        self.0.store(value.into(), Relaxed);
    }
}

/// A counter with one label.
pub(crate) struct Labelled {
    counter: Counter<u64>,
    label: &'static str,
}

impl Labelled {
    pub fn count(&self, value: impl Into<Value>) {
        self.counter.add(1, &[KeyValue::new(self.label, value)]);
    }
}

/// Makes instruments named `tofu_relay.NAME`, which Prometheus knows as `tofu_relay_NAME`.
struct Instruments(Meter);

impl Instruments {
    fn level(&self, name: &str, help: &'static str) -> Level {
        let value = Arc::new(AtomicI64::new(0));
        let observed = Arc::clone(&value);
        self.0
            .i64_observable_up_down_counter(full_name(name))
            .with_description(help)
            .with_callback(move |observer| observer.observe(observed.load(Relaxed), &[]))
            .build();
        Level(value)
    }

    fn gauge(&self, name: &str, help: &'static str) -> Gauge {
        let value = Arc::new(AtomicU64::new(0));
        let observed = Arc::clone(&value);
        self.0
            .u64_observable_gauge(full_name(name))
            .with_description(help)
            .with_callback(move |observer| observer.observe(observed.load(Relaxed), &[]))
            .build();
        Gauge(value)
    }

    fn total(&self, name: &str, help: &'static str, value: &'static AtomicU64) {
        self.0
            .u64_observable_counter(full_name(name))
            .with_description(help)
            .with_callback(|observer| observer.observe(value.load(Relaxed), &[]))
            .build();
    }

    fn by_path(&self, name: &str, help: &'static str) -> Arc<[AtomicU64; PATHS.len()]> {
        let values = Arc::new(PATHS.map(|_| AtomicU64::new(0)));
        let observed = Arc::clone(&values);
        self.0
            .u64_observable_counter(full_name(name))
            .with_description(help)
            .with_callback(move |observer| {
                for (path, value) in PATHS.into_iter().zip(observed.iter()) {
                    observer.observe(value.load(Relaxed), &[KeyValue::new("path", path)]);
                }
            })
            .build();
        values
    }

    fn counter(&self, name: &str, help: &'static str) -> Counter<u64> {
        let counter = self.0.u64_counter(full_name(name)).with_description(help).build();
        counter.add(0, &[]);
        counter
    }

    fn labelled(
        &self,
        name: &str,
        help: &'static str,
        label: &'static str,
        known: impl IntoIterator<Item: Into<Value>>,
    ) -> Labelled {
        let counter = self.0.u64_counter(full_name(name)).with_description(help).build();
        for value in known {
            counter.add(0, &[KeyValue::new(label, value)]);
        }
        Labelled { counter, label }
    }

    fn seconds(&self, name: &str, help: &'static str, buckets: &[f64]) -> Histogram<f64> {
        let histogram = self.0.f64_histogram(full_name(name)).with_description(help);
        histogram.with_unit("s").with_boundaries(buckets.to_vec()).build()
    }
}

fn full_name(name: &str) -> String {
    format!("tofu_relay.{name}")
}
