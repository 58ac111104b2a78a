//! A Redis URL gives usable addresses or an error that repeats none of it, and any encoded password comes through.
#![no_main]

#[allow(dead_code, reason = "the store keeps this module private, and uses more of it")]
#[path = "../../store/src/engine/redis/url.rs"]
mod url;

use libfuzzer_sys::fuzz_target;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use url::RedisUrl;

const SCHEMES: [&str; 5] = ["", "redis://", "rediss://", "redis+sentinel://", "rediss+cluster://"];
/// Stands for a password that landed in the wrong place. It replaces each `$` of the input.
const MARKER: &str = "hunter2";

fuzz_target!(|text: &str| {
    for scheme in SCHEMES {
        match RedisUrl::parse(&format!("{scheme}{}", text.replace('$', MARKER))) {
            Ok(url) => {
                assert!(!url.seeds.is_empty());
                for seed in url.seeds {
                    assert_eq!(RedisUrl::parse(&format!("redis://{seed}")).unwrap().seeds, [seed]);
                }
            }
            Err(why) => assert!(!why.contains(MARKER), "{why}"),
        }
    }
    let url = RedisUrl::parse(&format!("redis://user:{}@localhost", utf8_percent_encode(text, NON_ALPHANUMERIC)));
    assert_eq!(url.unwrap().login.password.as_deref(), Some(text));
});
