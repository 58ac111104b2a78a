//! An account's credits for each of the last 30 days, as the bars of a chart. It has no I/O.

use crate::account_api::usage::utc;
use tofu_relay_store::Timestamp;
use tofu_relay_store::accounts::Usage;

const DAYS: u64 = 30;
const DAY_MICROS: u64 = 24 * 3600 * 1_000_000;

pub struct Chart {
    /// The oldest first.
    pub bars: Vec<Bar>,
    pub most: u64,
    pub total: u64,
}

pub struct Bar {
    pub day: String,
    pub credits: u64,
    /// In hundredths of the highest, rounded up so that any use shows.
    pub height: u64,
}

impl Chart {
    /// A five-hour window counts for the day, in UTC, on which it begins.
    pub fn new(windows: &[Usage], now: Timestamp) -> Self {
        let days = (0..DAYS).rev().map(|age| (now.0 / DAY_MICROS).saturating_sub(age));
        let credits =
            |day| windows.iter().filter(|it| it.begins().0 / DAY_MICROS == day).map(Usage::credits).sum::<u64>();
        let most = days.clone().map(credits).max().unwrap_or(0);
        let bars = Vec::from_iter(days.map(|day| Bar {
            day: utc(Timestamp(day * DAY_MICROS), "%Y-%m-%d"),
            credits: credits(day),
            height: credits(day).saturating_mul(100).div_ceil(most.max(1)),
        }));
        Self { total: bars.iter().map(|bar| bar.credits).sum(), bars, most }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_add_up_by_day_and_the_smallest_use_shows() {
        // Window 480 begins at midnight of day 100.
        let used = |window, messages| Usage { window, messages, ..Usage::default() };
        let chart =
            Chart::new(&[used(481, 600), used(480, 400), used(479, 1), used(1, 7)], Timestamp(100 * DAY_MICROS));
        let last_three = Vec::from_iter(chart.bars[27..].iter().map(|bar| (&*bar.day, bar.credits, bar.height)));
        assert_eq!(last_three, [("1970-04-09", 0, 0), ("1970-04-10", 1, 1), ("1970-04-11", 1000, 100)]);
        assert_eq!((chart.most, chart.total), (1000, 1001));
    }
}
