//! The `limit` parameter of the lists, which are sorted by id.

use std::fmt::Display;
use tofu_relay_relay::http::ApiError;

const USUAL_PAGE: usize = 100;
pub const LONGEST_PAGE: usize = 1000;

pub fn checked(limit: Option<usize>) -> Result<usize, ApiError> {
    match limit.unwrap_or(USUAL_PAGE) {
        limit @ 1..=LONGEST_PAGE => Ok(limit),
        _ => Err(ApiError::bad_request(format!("The parameter `limit` must be from 1 to {LONGEST_PAGE}"))),
    }
}

/// Cuts sorted ids down to the page. If there were more, gives the next page's `after`.
pub fn cut(ids: &mut Vec<impl Display>, limit: usize) -> Option<String> {
    let has_more = ids.len() > limit;
    ids.truncate(limit);
    ids.last().filter(|_| has_more).map(ToString::to_string)
}
