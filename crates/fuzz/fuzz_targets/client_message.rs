//! The fast path agrees with the strict parser and with serde_json, and splitting a batch keeps payloads and limit.
#![no_main]

#[path = "../../protocol/tests/messages/oracle.rs"]
mod oracle;

use libfuzzer_sys::fuzz_target;
use tofu_relay_protocol::{Inbound, parse, parse_strictly, split_batch};

/// The input is tried bare and inside each of these, so that an empty corpus reaches the payloads at once.
const FRAMES: [(&str, &str); 5] = [
    ("", ""),
    (r#"{"type":"relay","payload":""#, r#""}"#),
    (r#"{"payloads":[""#, r#""],"type":"relay_batch"}"#),
    (r#"{"type":"heartbeat""#, "}"),
    (r#"{"type":"register_room","room_id":"ROOM","public_key":"a2V5",""#, "}"),
];

fuzz_target!(|input: &[u8]| {
    let Some((&limit, text)) = input.split_first() else { return };
    for (opening, closing) in FRAMES {
        let message = [opening.as_bytes(), text, closing.as_bytes()].concat();
        let parsed = parse(&message);
        assert_eq!(parsed, parse_strictly(&message));
        let forwarded = parsed.ok().filter(|kind| !matches!(kind, Inbound::Register(_) | Inbound::Join(_)));
        assert_eq!(forwarded, oracle::judge(&message));
        if forwarded == Some(Inbound::RelayBatch) {
            check_split(&message, limit.into());
        }
    }
});

fn check_split(batch: &[u8], limit: usize) {
    let mut delivered = Vec::new();
    for part in split_batch(batch, limit).expect("a valid batch can be split") {
        assert_eq!(oracle::judge(&part), Some(Inbound::RelayBatch));
        let payloads = payloads(&part);
        assert!(part.len() <= limit || payloads.len() <= 1);
        delivered.extend(payloads);
    }
    assert_eq!(delivered, payloads(batch));
}

fn payloads(batch: &[u8]) -> Vec<String> {
    let mut batch: serde_json::Value = serde_json::from_slice(batch).unwrap();
    serde_json::from_value(batch["payloads"].take()).unwrap()
}
