//! The medians of one workload on one path, as table rows or as JSON.

use crate::servers::{Route, Server};
use crate::workloads::{Figures, Workload};
use serde_json::{Value, json};
use std::collections::BTreeMap;

pub struct Comparison {
    pub workload: Workload,
    pub rooms: usize,
    pub route: Route,
    tls: bool,
    rounds: BTreeMap<Server, Vec<Figures>>,
}

pub fn heading() -> String {
    row(["workload", "rooms", "path", "tls", "figure", "bun", "floor", "relay", "floor/bun", "relay/bun"]
        .map(String::from))
}

fn row([workload, rooms, path, tls, figure, numbers @ ..]: [String; 10]) -> String {
    format!(
        "{workload:9} {rooms:>6}  {path:9}  {tls:3}  {figure:19}{}",
        numbers.map(|number| format!("{number:>11}")).concat()
    )
}

impl Comparison {
    pub fn new(workload: Workload, rooms: usize, route: Route, tls: bool) -> Self {
        Self { workload, rooms, route, tls, rounds: BTreeMap::new() }
    }

    pub fn add(&mut self, server: Server, figures: Figures) {
        self.rounds.entry(server).or_default().push(figures);
    }

    /// A server's figure over the baseline's, where the baseline's is above zero.
    pub fn ratio(&self, server: Server, figure: &str) -> Option<f64> {
        Some(self.median(server, figure)? / self.median(Server::Bun, figure).filter(|baseline| *baseline > 0.0)?)
    }

    pub fn to_rows(&self) -> String {
        let cell = |number: Option<f64>| match number {
            Some(number) if number >= 100.0 => format!("{number:.0}"),
            Some(number) => format!("{number:.2}"),
            None => "-".into(),
        };
        let rows = self.figures().map(|figure| {
            let [bun, floor, relay] =
                [Server::Bun, Server::Floor, Server::Relay].map(|it| cell(self.median(it, figure)));
            let [floor_ratio, relay_ratio] = [Server::Floor, Server::Relay].map(|it| cell(self.ratio(it, figure)));
            let (workload, rooms, path) = (self.workload.to_string(), self.rooms.to_string(), self.route.to_string());
            let tls = if self.tls { "on" } else { "off" };
            row([workload, rooms, path, tls.into(), figure.into(), bun, floor, relay, floor_ratio, relay_ratio])
        });
        rows.collect::<Vec<_>>().join("\n")
    }

    pub fn to_json(&self) -> Value {
        let (workload, path) = (self.workload.to_string(), self.route.to_string());
        let mut all = json!({"workload": workload, "rooms": self.rooms, "path": path, "tls": self.tls});
        for &server in self.rounds.keys() {
            for figure in self.figures() {
                all[server.name()][figure] = json!(self.median(server, figure));
                if server != Server::Bun {
                    all["ratios"][server.name()][figure] = json!(self.ratio(server, figure));
                }
            }
        }
        all
    }

    fn figures(&self) -> impl Iterator<Item = &'static str> {
        self.rounds.values().flatten().take(1).flatten().map(|(name, _)| *name)
    }

    fn median(&self, server: Server, figure: &str) -> Option<f64> {
        let taken = self.rounds.get(&server)?.iter().flatten().filter(|(name, _)| *name == figure);
        let mut values: Vec<f64> = taken.map(|(_, value)| *value).collect();
        values.sort_by(f64::total_cmp);
        let upper = *values.get(values.len() / 2)?;
        Some(upper.midpoint(values[(values.len() - 1) / 2]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_of_medians_and_absent_over_zero() {
        let mut comparison = Comparison::new(Workload::Storm, 8, Route::TwoNodes, true);
        for (server, took) in
            [(Server::Bun, 90.0), (Server::Bun, 8.0), (Server::Bun, 1.0), (Server::Relay, 1.0), (Server::Relay, 3.0)]
        {
            comparison.add(server, vec![("all_back_ms", took), ("http_503s", 0.0)]);
        }
        let expected = json!({
            "workload": "storm", "rooms": 8, "path": "two-nodes", "tls": true,
            "bun": {"all_back_ms": 8.0, "http_503s": 0.0},
            "relay": {"all_back_ms": 2.0, "http_503s": 0.0},
            "ratios": {"relay": {"all_back_ms": 0.25, "http_503s": null}},
        });
        assert_eq!(comparison.to_json(), expected);
    }
}
