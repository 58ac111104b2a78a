//! Checks what an operator sees: log lines, the Prometheus page, and what reaches a collector.

use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Instant;

use opentelemetry_sdk::trace::SpanExporter;
use tracing::info_span;

use super::*;

/// What `work` logs, when no traces are exported.
fn logged(format: LogFormat, filter: &str, work: impl FnOnce()) -> String {
    let mut file = Arc::new(tempfile::tempfile().unwrap());
    let layer = logs::layer(format, filter, false, Arc::clone(&file)).unwrap();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(vec![layer]), work);
    file.rewind().unwrap();
    io::read_to_string(file).unwrap()
}

/// An environment, from `NAME=VALUE` pairs separated by spaces.
fn variables(pairs: &str) -> impl otlp::Variables {
    move |name: &str| pairs.split(' ').find_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

fn collector() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let environment = format!("OTEL_EXPORTER_OTLP_ENDPOINT=http://{}", listener.local_addr().unwrap());
    (listener, environment)
}

/// Answers one export with `status`, and returns its body.
fn answer(collector: &TcpListener, status: u16) -> Vec<u8> {
    let mut stream = BufReader::new(collector.accept().unwrap().0);
    let head: Vec<_> = stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    let mut body = vec![0; length.parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    write!(stream.get_mut(), "HTTP/1.1 {status} -\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").unwrap();
    body
}

#[test]
fn an_event_is_one_line_whatever_it_holds() {
    let name = "a\nb\r\x1b[2J\u{2028}é";
    let text = logged(LogFormat::Text, "info", || tracing::info!(%name, count = 2, "hello {name}"));
    let escaped = r"a\nb\r\u{1b}[2J\u{2028}é";
    assert!(text.ends_with(&format!("hello {escaped} name={escaped} count=2\n")), "{text}");

    let json = logged(LogFormat::Json, "info", || tracing::info!(%name, "hello"));
    assert_eq!(json.lines().count(), 1);
    let event: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!([&event["level"], &event["message"], &event["name"]], ["INFO", "hello", name]);
}

#[test]
fn levels_apply_per_module_and_a_mistyped_one_is_refused() {
    let text = logged(LogFormat::Text, "warn, loud=debug", || {
        tracing::info!("dropped");
        tracing::debug!(target: "loud", "kept");
    });
    assert!(text.contains("kept") && !text.contains("dropped"), "{text}");

    let error = logs::layer(LogFormat::Text, "verbose", false, io::sink).err().unwrap();
    assert!(error.to_string().starts_with(r#""verbose" is not a log level"#));
}

#[test]
fn without_trace_export_spans_are_disabled_and_events_still_log() {
    let text = logged(LogFormat::Text, "trace", || {
        let span = info_span!("register");
        assert!(span.is_disabled());
        assert_eq!(trace_parent(&span), None);
        span.in_scope(|| tracing::info!("inside"));
    });
    assert!(text.contains("inside"));
}

#[test]
fn the_standard_variables_choose_the_endpoint() {
    let base = "OTEL_EXPORTER_OTLP_ENDPOINT=http://c:4318/";
    for (environment, expected) in [
        (String::new(), None),
        ("OTEL_EXPORTER_OTLP_PROTOCOL=grpc".to_owned(), None),
        (base.to_owned(), Some("http://c:4318/v1/traces")),
        (format!("{base} OTEL_METRICS_EXPORTER=none"), Some("http://c:4318/v1/traces")),
        (format!("{base} OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=https://t/in"), Some("https://t/in")),
        (format!("{base} OTEL_TRACES_EXPORTER=none"), None),
        (format!("{base} OTEL_SDK_DISABLED=TRUE"), None),
        ("OTEL_TRACES_EXPORTER=otlp".to_owned(), Some("http://localhost:4318/v1/traces")),
    ] {
        let url = otlp::endpoint("traces", variables(&environment)).unwrap();
        assert_eq!(url.as_ref().map(reqwest::Url::as_str), expected, "{environment}");
    }
}

#[test]
fn a_setting_that_cannot_work_gets_one_line() {
    for (environment, cause) in [
        ("OTEL_EXPORTER_OTLP_ENDPOINT=http://c:4317 OTEL_EXPORTER_OTLP_PROTOCOL=grpc", "only http/protobuf"),
        ("OTEL_EXPORTER_OTLP_ENDPOINT=c:4318", "OTEL_EXPORTER_OTLP_ENDPOINT is not an http"),
        ("OTEL_TRACES_EXPORTER=zipkin", "OTEL_TRACES_EXPORTER is \"zipkin\""),
    ] {
        let text = logged(LogFormat::Text, "info", || {
            let exporters = otlp::Exporters::new(variables(environment));
            assert!(exporters.metrics.is_none() && exporters.traces.is_none());
        });
        assert!(text.lines().count() == 1 && text.contains(cause), "{text}");
    }
}

#[test]
fn a_continued_trace_reaches_the_collector() {
    let (collector, environment) = collector();
    let exporter = otlp::Exporters::new(variables(&environment)).traces.unwrap();
    let provider = traces::provider(exporter, otlp::resource(variables("")));
    let subscriber = tracing_subscriber::registry().with(traces::layer(&provider));
    let [first, continued, unrelated] = tracing::subscriber::with_default(subscriber, || {
        let first = trace_parent(&info_span!("register")).unwrap();
        let [continued, unrelated] = [&first, "malformed"].map(|parent| {
            let span = info_span!("replaced");
            continue_trace(&span, parent);
            trace_parent(&span).unwrap()
        });
        [first, continued, unrelated].map(|parent| hex::decode(parent.split('-').nth(1).unwrap()).unwrap())
    });
    assert_eq!(first, continued);
    assert_ne!(first, unrelated);

    let flush = thread::spawn(move || provider.shutdown());
    let body = answer(&collector, 200);
    assert_eq!(body.windows(first.len()).filter(|bytes| *bytes == first).count(), 2);
    flush.join().unwrap().unwrap();
}

#[test]
fn an_outage_of_the_collector_is_logged_once() {
    let statuses = [404, 404, 404, 200, 200];
    let (collector, environment) = collector();
    thread::spawn(move || statuses.map(|status| answer(&collector, status)));
    let text = logged(LogFormat::Text, "info", || {
        let exporter = otlp::Exporters::new(variables(&environment)).traces.unwrap();
        for status in statuses {
            let result = futures_util::FutureExt::now_or_never(exporter.export(Vec::new())).unwrap();
            assert_eq!(result.is_ok(), status == 200);
        }
    });
    assert_eq!(text.matches("cannot export traces").count(), 1, "{text}");
    assert_eq!(text.matches("exporting traces again").count(), 1, "{text}");
}

#[test]
fn a_collector_that_never_answers_does_not_hold_up_shutdown() {
    let (_silent, environment) = collector();
    let exporter = otlp::Exporters::new(variables(&environment)).metrics.unwrap();
    let metrics = Metrics::new(SdkMeterProvider::builder().with_periodic_exporter(exporter));
    let began = Instant::now();
    Telemetry { meters: metrics.provider.clone(), tracers: None, _log: FlushOnDrop }.shutdown();
    // Left alone, the SDK waits five seconds.
    assert!((FLUSH_TIMEOUT..Duration::from_secs(5)).contains(&began.elapsed()));
}

#[test]
fn each_instrument_moves_its_own_series() {
    let metrics = Metrics::new(SdkMeterProvider::builder());
    let at_start = metrics.prometheus_text();
    for series in ["resends_total", r#"refusals_total{reason="key_mismatch"}"#, r#"replacements_total{role="mac"}"#] {
        assert!(at_start.contains(&format!("\ntofu_relay_{series} 0\n")), "{series} in {at_start}");
    }

    metrics.sockets.add(3);
    metrics.sockets.add(-1);
    metrics.rooms.add(4);
    metrics.buffered_bytes.add(5);
    metrics.sockets_limit.set(6_u64);
    metrics.buffered_bytes_limit.set(7_u64);
    metrics.store_reachable.set(true);
    metrics.nodes.set(8_u64);
    metrics.upgrades.count(503);
    metrics.closed(4001);
    metrics.closed(4999);
    metrics.forwarded("remote", 9, 10);
    metrics.pairings.count("local");
    metrics.replacements.count("ios");
    metrics.refusals.count("quota");
    metrics.store_call("join", false, Duration::from_millis(3));
    let counters =
        [&metrics.pins, &metrics.rotations, &metrics.resends, &metrics.rooms_restored, &metrics.subscriber_breaks];
    for (times, counter) in (1..).zip(counters) {
        counter.add(times, &[]);
    }

    let text = metrics.prometheus_text();
    let expected = r#"
        sockets 2
        rooms 4
        buffered_bytes 5
        sockets_limit 6
        buffered_bytes_limit 7
        ready 0
        store_reachable 1
        subscriber_hearing 0
        nodes 8
        upgrades_total{status="503"} 1
        closes_total{code="4001"} 1
        closes_total{code="other"} 1
        messages_total{path="local"} 0
        messages_total{path="remote"} 9
        message_bytes_total{path="remote"} 10
        pairings_total{path="local"} 1
        replacements_total{role="ios"} 1
        refusals_total{reason="quota"} 1
        store_call_duration_seconds_bucket{outcome="error",script="join",le="0.0025"} 0
        store_call_duration_seconds_bucket{outcome="error",script="join",le="0.005"} 1
        pins_total 1
        rotations_total 2
        resends_total 3
        rooms_restored_total 4
        subscriber_breaks_total 5"#;
    for sample in expected.trim().lines().map(str::trim) {
        assert!(text.contains(&format!("\ntofu_relay_{sample}\n")), "{sample} in {text}");
    }
}
