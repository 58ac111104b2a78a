//! Cuts lists into pages.

use crate::app::CALLS_AT_ONCE;
use futures_util::{FutureExt, StreamExt, stream};
use std::fmt::Display;
use tofu_relay_relay::http::ApiError;

const USUAL_PAGE: usize = 100;
const LONGEST_PAGE: usize = 1000;

pub fn checked(limit: Option<usize>) -> Result<usize, ApiError> {
    match limit.unwrap_or(USUAL_PAGE) {
        limit @ 1..=LONGEST_PAGE => Ok(limit),
        _ => Err(ApiError::bad_request(format!("The parameter `limit` must be from 1 to {LONGEST_PAGE}"))),
    }
}

/// How many ids to look at for one page.
pub fn reach(limit: usize, is_filtered: bool) -> usize {
    if is_filtered { LONGEST_PAGE } else { limit }
}

/// Reads up to `reach` of the sorted ids, until `limit` have given an item. If any is left, gives the next page's `after`.
pub async fn fill<Id: Display, Item, Read: Future<Output = Result<Option<Item>, ApiError>>>(
    ids: Vec<Id>,
    (limit, reach): (usize, usize),
    read: impl Fn(Id) -> Read,
) -> Result<(Vec<Item>, Option<String>), ApiError> {
    let (mut left, mut items, mut last) = (ids.len(), Vec::new(), None);
    let read = |id: Id| {
        let cursor = id.to_string();
        read(id).map(|item| (cursor, item))
    };
    let mut replies = stream::iter(ids).take(reach).map(read).buffered(CALLS_AT_ONCE);
    while items.len() < limit
        && let Some((cursor, item)) = replies.next().await
    {
        items.extend(item?);
        (left, last) = (left - 1, Some(cursor));
    }
    Ok((items, last.filter(|_| left > 0)))
}
