//! Holds the dashboard, the alerts and their manual to the metrics that the relay really exports.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use tofu_relay_relay::telemetry::{LogFormat, Telemetry, metrics, prometheus_text};

const ALERTS: &str = "deploy/prometheus/alerts.yml";
const DASHBOARD: &str = "deploy/grafana/dashboards/tofu-relay.json";
const MANUAL: &str = "docs/operations.md";

/// The words in `text` that start with `prefix` and go on after it.
fn names(text: &str, prefix: &str) -> BTreeSet<String> {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    let names: BTreeSet<_> = words.filter(|word| word.starts_with(prefix) && *word != prefix).map(Into::into).collect();
    assert!(!names.is_empty(), "nothing starts with {prefix}");
    names
}

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)).unwrap()
}

#[test]
fn every_metric_that_is_queried_exists_and_every_one_that_exists_is_documented() {
    let telemetry = Telemetry::start(LogFormat::Text, "warn").unwrap();
    // A histogram has no series before its first value.
    metrics().store_call("register", true, Duration::ZERO);
    let page = prometheus_text();
    telemetry.shutdown();

    let exported = names(&page, "tofu_relay_");
    for file in [ALERTS, DASHBOARD] {
        let unknown = &names(&read(file), "tofu_relay_") - &exported;
        assert!(unknown.is_empty(), "{file} names {unknown:?}, which the relay does not export");
    }

    let families: String = page.lines().filter(|line| line.starts_with("# TYPE")).collect();
    let undocumented = &names(&families, "tofu_relay_") - &names(&read(MANUAL), "tofu_relay_");
    assert!(undocumented.is_empty(), "{MANUAL} lacks {undocumented:?}");
}

#[test]
fn every_alert_is_tested_and_documented() {
    let alerts = names(&read(ALERTS), "TofuRelay");
    assert_eq!(alerts, names(&read("deploy/prometheus/alerts.test.yml"), "TofuRelay"));
    assert_eq!(alerts, names(&read(MANUAL), "TofuRelay"));
}
