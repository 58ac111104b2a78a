//! Tokens that the nodes judge without the store, such as a console session. The store knows only the spent ones.

use crate::{Call, inspect, keys};
use std::time::Duration;
use tofu_relay_protocol::Digest;

/// Replies false if the token was spent already. `life` must outlast the token.
pub fn spend(token: Digest, life: Duration) -> Call<bool> {
    let args = args!(call: rand::random::<u32>(), life: life.as_micros() as u64);
    Call::new(script!("spend_token"), vec![keys::spent_token(token)], args)
}

/// Replies `None` for a token that is not spent.
pub fn find(token: Digest) -> Call<Option<u32>> {
    inspect::record(keys::spent_token(token))
}
