//! However a client's bytes are cut into reads, the decoder gives the same things and holds a bounded amount.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tofu_relay_protocol::Close;
use tofu_relay_relay::socket::{Decoded, Decoder};

/// A header, a mask and 125 bytes, with room for a length in its longest form.
const LARGEST_CONTROL_FRAME: usize = 2 + 8 + 4 + 125;
/// The least that a `Vec<u8>` reserves.
const SMALLEST_ALLOCATION: usize = 8;

#[derive(Debug, PartialEq)]
enum Seen {
    Message { binary: bool, data: Vec<u8> },
    Ping(Vec<u8>),
    Pong,
    Close(Option<u16>),
    Refused(Close),
}

fuzz_target!(|input: &[u8]| {
    let [limit, read_size, bytes @ ..] = input else { return };
    let (limit, read_size) = (usize::from(*limit) * 4, usize::from(*read_size) + 1);
    let [open, closing] = [false, true].map(|is_closing| {
        let seen = decode(bytes, usize::MAX, limit, is_closing);
        assert_eq!(decode(bytes, read_size, limit, is_closing), seen);
        seen
    });
    // A closing socket differs only in that it skips what is too large, and goes on.
    let too_large = Seen::Refused(Close::TooLarge);
    assert!(!closing.contains(&too_large));
    match open.iter().position(|seen| *seen == too_large) {
        Some(at) => assert!(closing.starts_with(&open[..at])),
        None => assert_eq!(closing, open),
    }
});

fn decode(bytes: &[u8], read_size: usize, limit: usize, is_closing: bool) -> Vec<Seen> {
    let (mut decoder, mut buffer, mut seen) = (Decoder::default(), Vec::new(), Vec::new());
    if is_closing {
        decoder.discard_large_messages();
    }
    for read in bytes.chunks(read_size) {
        buffer.extend_from_slice(read);
        let mut input = &mut buffer[..];
        while let Some(next) = decoder.next(&mut input, limit).transpose() {
            seen.push(match next {
                Ok(Decoded::Message(message)) => {
                    assert!(message.data.len() <= limit && !seen.contains(&Seen::Refused(Close::TooLarge)));
                    assert_eq!(message.check_text().is_ok(), message.binary || str::from_utf8(&message.data).is_ok());
                    Seen::Message { binary: message.binary, data: message.data.into_owned() }
                }
                Ok(Decoded::Ping(payload)) => Seen::Ping(payload.to_vec()),
                Ok(Decoded::Pong(_)) => Seen::Pong,
                Ok(Decoded::Close(code)) => Seen::Close(code),
                Err(close) => Seen::Refused(close),
            });
            if matches!(seen.last(), Some(Seen::Refused(close)) if *close != Close::TooLarge) {
                return seen;
            }
        }
        let left = input.len();
        buffer.drain(..buffer.len() - left);
        assert!(left < LARGEST_CONTROL_FRAME);
        assert!(decoder.held_bytes() <= (2 * limit).max(SMALLEST_ALLOCATION));
    }
    seen
}
