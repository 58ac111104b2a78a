//! The little of RESP2 that pub/sub needs.
//!
//! The redis crate copies each payload several times and passes it between tasks. Here it is written from the caller's
//! buffer, and copied once when it is read.

use std::io::{self, Write};

use crate::engine::MAX_PUBLISH_BACKLOG;

/// The least room that a read is offered.
const MIN_READ: usize = 16 << 10;
/// What an empty buffer may keep after a burst.
pub const KEPT_BUFFER: usize = 256 << 10;
/// The longest line, such as an error's text.
const MAX_LINE: usize = 4 << 10;
/// Pub/sub's arrays are a kind, a channel, and a message or a count.
const MAX_ITEMS: usize = 3;

#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Error(&'a [u8]),
    /// A status, an integer or a string.
    Scalar(&'a [u8]),
    Array([&'a [u8]; MAX_ITEMS]),
}

/// Bytes that were read, and not yet taken as frames.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    taken: usize,
}

impl Inbox {
    /// The buffer to append the next read to.
    pub fn space(&mut self) -> &mut Vec<u8> {
        self.bytes.drain(..std::mem::take(&mut self.taken));
        self.bytes.reserve(MIN_READ);
        &mut self.bytes
    }

    /// Gives back the memory that a burst took.
    pub fn trim(&mut self) {
        self.space().shrink_to(KEPT_BUFFER);
    }

    /// The next frame, if all of it is here.
    pub fn next(&mut self) -> io::Result<Option<Frame<'_>>> {
        let mut rest = &self.bytes[self.taken..];
        match frame(&mut rest) {
            Ok(frame) => {
                self.taken = self.bytes.len() - rest.len();
                Ok(Some(frame))
            }
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Invalid) => Err(io::Error::other("the server sent something malformed or too large")),
        }
    }
}

enum Stop {
    Incomplete,
    Invalid,
}

fn frame<'a>(rest: &mut &'a [u8]) -> Result<Frame<'a>, Stop> {
    match rest.first() {
        Some(b'-') => Ok(Frame::Error(&line(rest)?[1..])),
        Some(b'*') => {
            let count = length(&line(rest)?[1..], MAX_ITEMS)?;
            let mut items = [&[][..]; MAX_ITEMS];
            for item in &mut items[..count] {
                *item = scalar(rest)?;
            }
            Ok(Frame::Array(items))
        }
        _ => scalar(rest).map(Frame::Scalar),
    }
}

fn scalar<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Stop> {
    match line(rest)? {
        [b'+' | b':', text @ ..] => Ok(text),
        [b'$', digits @ ..] => {
            let text = rest.split_off(..length(digits, MAX_PUBLISH_BACKLOG)? + 2).ok_or(Stop::Incomplete)?;
            text.strip_suffix(b"\r\n").ok_or(Stop::Invalid)
        }
        _ => Err(Stop::Invalid),
    }
}

fn line<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Stop> {
    match rest.iter().take(MAX_LINE).position(|byte| *byte == b'\n') {
        Some(end) => rest.split_off(..=end).and_then(|line| line.strip_suffix(b"\r\n")).ok_or(Stop::Invalid),
        None if rest.len() < MAX_LINE => Err(Stop::Incomplete),
        None => Err(Stop::Invalid),
    }
}

fn length(digits: &[u8], max: usize) -> Result<usize, Stop> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).filter(|length| *length <= max).ok_or(Stop::Invalid)
}

pub fn command(words: &[&str]) -> Vec<u8> {
    let mut command = redis::Cmd::new();
    command.arg(words);
    command.get_packed_command()
}

/// Appends a `PUBLISH` or `SPUBLISH` up to where its message starts. The message and `\r\n` must follow.
pub fn start_publish(out: &mut Vec<u8>, sharded: bool, channel: &str, message_length: usize) {
    out.extend_from_slice(if sharded { b"*3\r\n$8\r\nSPUBLISH\r\n" } else { b"*3\r\n$7\r\nPUBLISH\r\n" });
    write!(out, "${}\r\n{channel}\r\n${message_length}\r\n", channel.len()).expect("a vector takes any write");
}

pub fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection")
}

pub fn refusal(text: &[u8]) -> io::Error {
    io::Error::other(text.escape_ascii().to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_the_same_however_reads_split_them() {
        let wire = b"*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n-MOVED 1 a:1\r\n*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$2\r\n\r\n\r\n:0\r\n";
        let expected = [
            Frame::Array([b"subscribe", b"c", b"1"]),
            Frame::Error(b"MOVED 1 a:1"),
            Frame::Array([b"message", b"c", b"\r\n"]),
            Frame::Scalar(b"0"),
        ];
        for read_size in 1..=wire.len() {
            let (mut inbox, mut expected) = (Inbox::default(), expected.iter());
            for read in wire.chunks(read_size) {
                inbox.space().extend_from_slice(read);
                while let Some(frame) = inbox.next().unwrap() {
                    assert_eq!(Some(&frame), expected.next());
                }
            }
            assert_eq!(expected.next(), None);
        }
    }

    #[test]
    fn nonsense_and_huge_claims_are_refused() {
        for wire in
            [&b"HTTP/1.1 400\r\n"[..], b"\r\n", b"-\n", b"*4\r\n", b"$99999999\r\n", b"$1\r\nabc", &[b'+'; MAX_LINE]]
        {
            let mut inbox = Inbox::default();
            inbox.space().extend_from_slice(wire);
            assert!(inbox.next().is_err(), "{}", wire.escape_ascii());
        }
    }
}
