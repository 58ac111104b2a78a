//! Finds `TOFU_RELAY_` variables that nothing reads.

use super::{all, variable};
use crate::output::printable;

const PREFIX: &str = "TOFU_RELAY_";
/// Those of `probe`.
const OTHERS: [&str; 3] = ["KEY", "CA_FILE", "STEP_TIMEOUT"];

/// A line for each. It never holds the value, which may be a secret.
pub fn warnings() -> Vec<String> {
    let warnings = std::env::vars_os().filter_map(|(name, value)| warning(name.to_str()?, &value.to_string_lossy()));
    warnings.collect()
}

fn warning(name: &str, value: &str) -> Option<String> {
    let usual = name.to_ascii_uppercase().replace('-', "_");
    let rest = usual.strip_prefix(PREFIX).filter(|rest| !is_injected(rest, value))?;
    let is_read = name == usual && (OTHERS.contains(&rest) || all().any(|(setting, _)| variable(setting) == name));
    (!is_read).then(|| format!("{} is no setting, and is ignored: see `tofu-relay serve --help`", printable(name)))
}

/// Kubernetes and Docker's links describe each service, such as tofu-relay or tofu-relay-redis, in variables that begin
/// with its name.
fn is_injected(rest: &str, value: &str) -> bool {
    let words = Vec::from_iter(rest.split('_'));
    (0..words.len()).any(|start| match words[start..] {
        ["SERVICE", "HOST"] | ["SERVICE", "PORT", ..] | ["PORT", _, "TCP" | "UDP" | "SCTP", ..] | ["ENV", _, ..] => {
            true
        }
        ["PORT"] => value.contains("://"),
        ["NAME"] => value.starts_with('/'),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_name_is_named_without_its_value() {
        for typed in ["TOFU_RELAY_AUHT", "TOFU_RELAY_LISTEN_PORT", "tofu_relay_domain", "TOFU_RELAY_DATA-DIR"] {
            let line = warning(typed, "hunter2").expect(typed);
            assert!(line.starts_with(typed) && !line.contains("hunter2"), "{line}");
        }
        all().for_each(|(name, _)| assert_eq!(warning(&variable(name), "x"), None));
    }

    #[test]
    fn what_is_read_or_injected_passes() {
        for (name, value) in [
            ("AUTH", "open"),
            ("KEY", ""),
            ("SERVICE_HOST", "10.0.0.1"),
            ("SERVICE_PORT_HTTP", "80"),
            ("PORT", "tcp://10.0.0.1:80"),
            ("PORT_8787_TCP_ADDR", "10.0.0.1"),
            ("REDIS_SERVICE_PORT", "6379"),
            ("REDIS_1_PORT_6379_TCP", "tcp://10.0.0.1:6379"),
            ("NAME", "/proxy/tofu-relay"),
            ("ENV_TOFU_RELAY_LISTEN", "0.0.0.0:8787"),
        ] {
            assert_eq!(warning(&format!("{PREFIX}{name}"), value), None);
        }
    }
}
