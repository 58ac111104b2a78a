//! Draws the headline ratios as an SVG bar chart.

use crate::report::Comparison;
use crate::servers::{Route, Server};

const WIDTH: f64 = 760.0;
const PLOT_LEFT: f64 = 190.0;
const PLOT_WIDTH: f64 = 510.0;
const PLOT_TOP: f64 = 92.0;
const ROW_HEIGHT: f64 = 44.0;
const BAR_HEIGHT: f64 = 14.0;
/// A longer bar is cut here, and keeps its true number.
const LARGEST_RATIO_DRAWN: f64 = 3.0;

const STYLE: &str = "text{font:12px system-ui,sans-serif;fill:#1f2328}.title{font-size:16px;font-weight:600}\
    .name{font-weight:600}.note{fill:#59636e}.paper{fill:#fff}.one-node{fill:#0969da}.two-nodes{fill:#e8912d}\
    .floor{fill:#1f2328}line{stroke:#818b98;stroke-dasharray:4 3}\
    @media(prefers-color-scheme:dark){text,.floor{fill:#f0f6fc}.note{fill:#9198a1}.paper{fill:#0d1117}\
    .one-node{fill:#4493f8}}";

/// One headline figure of one workload, on each path.
struct Row {
    name: String,
    caption: &'static str,
    bars: Vec<Bar>,
}

struct Bar {
    route: Route,
    relay: f64,
    floor: Option<f64>,
}

pub fn draw(comparisons: &[Comparison], tls: bool) -> String {
    let transport = if tls { "with TLS" } else { "without TLS" };
    let rows = rows(comparisons);
    let ratios = rows.iter().flat_map(|row| &row.bars).map(|bar| bar.relay.max(bar.floor.unwrap_or(0.0)));
    let largest = ratios.fold(1.0, f64::max).min(LARGEST_RATIO_DRAWN);
    let x = |ratio: f64| PLOT_LEFT + PLOT_WIDTH * ratio.clamp(0.0, largest) / largest;
    let bottom = PLOT_TOP + ROW_HEIGHT * rows.len() as f64;
    let height = bottom + 8.0;

    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" role="img">"#
        ),
        format!("<title>tofu-relay's cost over the baseline's, {transport}</title><style>{STYLE}</style>"),
        rectangle("paper", 0.0, 0.0, WIDTH, height),
        text("title", 16.0, 28.0, &format!("tofu-relay over the baseline on Bun, {transport} (lower is better)")),
        rectangle("one-node", 16.0, 42.0, 12.0, 12.0) + &text("note", 34.0, 52.0, "one node"),
        rectangle("two-nodes", 110.0, 42.0, 12.0, 12.0) + &text("note", 128.0, 52.0, "two nodes"),
        format!(r#"<line x1="{0:.1}" x2="{0:.1}" y1="{1}" y2="{bottom}"/>"#, x(1.0), PLOT_TOP - 8.0),
        text("note", x(1.0) - 36.0, PLOT_TOP - 14.0, "baseline = 1"),
    ];
    if !tls {
        svg.push(rectangle("floor", 212.0, 41.0, 2.0, BAR_HEIGHT));
        svg.push(text("note", 222.0, 52.0, "the floor: only copying bytes"));
    }
    for (place, row) in rows.iter().enumerate() {
        let top = PLOT_TOP + ROW_HEIGHT * place as f64;
        svg.push(text("name", 16.0, top + 11.0, &row.name) + &text("note", 16.0, top + 27.0, row.caption));
        for (place, bar) in row.bars.iter().enumerate() {
            let top = top + (BAR_HEIGHT + 2.0) * place as f64;
            svg.push(rectangle(&bar.route.to_string(), PLOT_LEFT, top, x(bar.relay) - PLOT_LEFT, BAR_HEIGHT));
            svg.extend(bar.floor.map(|floor| rectangle("floor", x(floor) - 1.0, top, 2.0, BAR_HEIGHT)));
            let end = x(bar.relay.max(bar.floor.unwrap_or(0.0)));
            svg.push(text("value", end + 6.0, top + 11.0, &format!("{:.2}", bar.relay)));
        }
    }
    svg.join("\n") + "\n</svg>\n"
}

fn rows(comparisons: &[Comparison]) -> Vec<Row> {
    let mut rows = Vec::new();
    for paths in comparisons.chunk_by(|a, b| (a.workload, a.rooms) == (b.workload, b.rooms)) {
        let Comparison { workload, rooms, .. } = paths[0];
        for &(figure, caption) in workload.headlines() {
            let bar = |path: &Comparison| {
                let (relay, floor) = (path.ratio(Server::Relay, figure)?, path.ratio(Server::Floor, figure));
                Some(Bar { route: path.route, relay, floor })
            };
            let name = format!("{workload}, {rooms} room{}", if rooms == 1 { "" } else { "s" });
            rows.push(Row { name, caption, bars: paths.iter().filter_map(bar).collect() });
        }
    }
    rows
}

fn rectangle(class: &str, x: f64, y: f64, width: f64, height: f64) -> String {
    format!(r#"<rect class="{class}" x="{x:.1}" y="{y}" width="{width:.1}" height="{height}"/>"#)
}

fn text(class: &str, x: f64, y: f64, words: &str) -> String {
    format!(r#"<text class="{class}" x="{x:.1}" y="{y}">{words}</text>"#)
}
