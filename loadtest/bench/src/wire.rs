//! Just enough WebSocket for a load generator that must cost less than the server it measures.

use std::mem;
use std::ops::Range;

pub const MASK: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];
const CONTINUATION: u8 = 0;
const TEXT: u8 = 1;
pub const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
/// Marks the last frame of a message.
const FIN: u8 = 0x80;
pub const END_OF_HEAD: &[u8] = b"\r\n\r\n";

/// A whole text frame, masked as a client's or bare as a server's.
pub fn frame(text: &[u8], masked: bool) -> Vec<u8> {
    frame_with(FIN | TEXT, text, masked)
}

fn frame_with(first_byte: u8, text: &[u8], masked: bool) -> Vec<u8> {
    let flag = if masked { 0x80 } else { 0 };
    let mut out = vec![first_byte];
    match text.len() {
        length @ 0..=125 => out.push(flag | length as u8),
        length @ 126..=65535 => {
            out.push(flag | 126);
            out.extend((length as u16).to_be_bytes());
        }
        length => {
            out.push(flag | 127);
            out.extend((length as u64).to_be_bytes());
        }
    }
    if masked {
        out.extend(MASK);
        out.extend(text.iter().zip(MASK.iter().cycle()).map(|(byte, mask)| byte ^ mask));
    } else {
        out.extend(text);
    }
    out
}

pub struct Frame {
    is_last: bool,
    opcode: u8,
    masked: bool,
    body: Range<usize>,
}

/// The first frame of `bytes`, once all of it is there.
pub fn parse(bytes: &[u8]) -> Option<Frame> {
    let masked = *bytes.get(1)? & 0x80 != 0;
    let (length, head) = match bytes[1] & 0x7f {
        126 => (usize::from(u16::from_be_bytes(*bytes[2..].first_chunk()?)), 4),
        127 => (u64::from_be_bytes(*bytes[2..].first_chunk()?) as usize, 10),
        length => (usize::from(length), 2),
    };
    let start = head + if masked { MASK.len() } else { 0 };
    let end = start.checked_add(length).filter(|end| *end <= bytes.len())?;
    Some(Frame { is_last: bytes[0] & FIN != 0, opcode: bytes[0] & 0x0f, masked, body: start..end })
}

pub struct Message<'a> {
    pub opcode: u8,
    /// Only the floor sends masked frames.
    pub masked: bool,
    pub body: &'a [u8],
}

/// Turns a server's bytes into messages. Only a message that comes in fragments is copied again.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    used: usize,
    fragments: Vec<u8>,
}

impl Inbox {
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..mem::take(&mut self.used));
        self.bytes.extend_from_slice(bytes);
    }

    /// The HTTP head that comes before the first frame, once all of it is there.
    pub fn take_head(&mut self) -> Option<&[u8]> {
        self.used = find(&self.bytes, END_OF_HEAD)? + END_OF_HEAD.len();
        Some(&self.bytes[..self.used])
    }

    /// The next whole message or close frame. `send` gets a pong for each ping on the way.
    pub fn next_message(&mut self, mut send: impl FnMut(&[u8])) -> Option<Message<'_>> {
        loop {
            let Frame { is_last, opcode, masked, body: place } = parse(&self.bytes[self.used..])?;
            let body = &self.bytes[self.used..][place.clone()];
            self.used += place.end;
            match opcode {
                PING => send(&frame_with(FIN | PONG, body, true)),
                CONTINUATION => {
                    self.fragments.extend_from_slice(body);
                    if is_last {
                        return Some(Message { opcode: TEXT, masked, body: &self.fragments });
                    }
                }
                _ if is_last => return Some(Message { opcode, masked, body }),
                _ => body.clone_into(&mut self.fragments),
            }
        }
    }
}

pub fn find(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hello_is_framed_as_in_rfc_6455() {
        assert_eq!(frame(b"Hello", false), b"\x81\x05Hello");
        assert_eq!(frame(b"Hello", true), b"\x81\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58");
    }

    #[test]
    fn fragments_are_joined_and_a_ping_between_them_is_answered_at_once() {
        let (mut inbox, mut sent) = (Inbox::default(), Vec::new());
        for round in 1..=2 {
            inbox.push(b"\x01\x02He\x89\x05Hello\x00\x01l\x80");
            assert!(inbox.next_message(|pong| sent.extend_from_slice(pong)).is_none());
            assert_eq!(sent, b"\x8a\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58".repeat(round));
            inbox.push(b"\x02lo\x81\x01!");
            assert_eq!(inbox.next_message(|_| ()).unwrap().body, b"Hello");
            assert_eq!(inbox.next_message(|_| ()).unwrap().body, b"!");
        }
    }

    #[test]
    fn a_frame_of_each_length_form_is_read_only_when_whole() {
        for length in [0, 125, 126, 65535, 65536] {
            let bytes = frame(&vec![b'x'; length], true);
            assert_eq!(parse(&bytes).unwrap().body, bytes.len() - length..bytes.len());
            assert!((0..bytes.len()).all(|cut| parse(&bytes[..cut]).is_none()));
        }
    }
}
