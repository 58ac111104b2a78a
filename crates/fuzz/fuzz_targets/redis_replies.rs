//! What Redis sends a subscriber is read alike however it is cut into reads, and any message comes through whole.
#![no_main]

#[allow(dead_code, reason = "the store keeps this module private, and uses more of it")]
#[path = "../../store/src/engine/redis/resp.rs"]
mod resp;

use libfuzzer_sys::fuzz_target;
use resp::{Frame, Inbox};
use tofu_relay_store::engine;

/// The frames in `bytes`, and whether something malformed follows them.
fn read(bytes: &[u8], read_len: usize) -> (Vec<String>, bool) {
    let (mut inbox, mut frames) = (Inbox::default(), Vec::new());
    for piece in bytes.chunks(read_len) {
        inbox.space().extend_from_slice(piece);
        loop {
            match inbox.next() {
                Ok(Some(frame)) => frames.push(format!("{frame:?}")),
                Ok(None) => break,
                Err(_) => return (frames, true),
            }
        }
    }
    (frames, false)
}

fuzz_target!(|input: (u8, &[u8])| {
    let (read_len, bytes) = (usize::from(input.0) + 1, input.1);
    assert_eq!(read(bytes, read_len), read(bytes, usize::MAX));

    let mut inbox = Inbox::default();
    resp::start_publish(inbox.space(), false, "channel", bytes.len());
    inbox.space().extend_from_slice(&[bytes, b"\r\n"].concat());
    assert_eq!(inbox.next().unwrap(), Some(Frame::Array([b"PUBLISH", b"channel", bytes])));
});
