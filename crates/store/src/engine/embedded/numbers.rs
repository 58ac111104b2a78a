//! Integers as commands read, write and count them.

use super::rows::{Result, refuse};

/// Applies `step` to each item, and counts those for which it says yes.
pub fn count<T>(items: impl IntoIterator<Item = T>, mut step: impl FnMut(T) -> Result<bool>) -> Result<i64> {
    items.into_iter().map(|item| step(item).map(i64::from)).sum()
}

pub fn decimal(number: impl ToString) -> Vec<u8> {
    number.to_string().into_bytes()
}

/// As strict as Redis: no plus sign, no leading zero, no exponent.
pub fn integer(word: &[u8]) -> Result<i64> {
    match str::from_utf8(word).ok().and_then(|text| text.parse().ok()) {
        Some(number) if decimal(number) == word => Ok(number),
        _ => refuse("the value is not an integer, or is out of range"),
    }
}
