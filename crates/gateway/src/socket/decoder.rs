//! Turns a client's bytes into messages. It has no I/O, and holds only what has really arrived.

use super::frame::Header;
use fastwebsockets::{CloseCode, OpCode, unmask};
use std::borrow::Cow;
use std::mem;
use tofu_relay_protocol::{Close, MAX_UNSEATED_MESSAGE_BYTES};

#[derive(Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub binary: bool,
    /// Borrowed when it came as one frame in one read.
    pub data: Cow<'a, [u8]>,
}

impl Message<'_> {
    /// The UTF-8 rule for text messages. A reader that has seen the data to be ASCII may skip it.
    pub fn check_text(&self) -> Result<(), Close> {
        if self.binary || simdutf8::basic::from_utf8(&self.data).is_ok() { Ok(()) } else { Err(Close::InvalidUtf8) }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decoded<'a> {
    Message(Message<'a>),
    Ping(&'a [u8]),
    Pong,
    Close(Option<u16>),
}

#[derive(Debug, Default)]
pub struct Decoder {
    unfinished: Option<Box<Unfinished>>,
    wanted: Wanted,
}

/// Which messages come out. The others are skipped without being kept.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Wanted {
    #[default]
    All,
    Small,
    None,
}

/// A message that spans frames or reads.
#[derive(Debug)]
struct Unfinished {
    binary: bool,
    /// `None` while it is being skipped.
    data: Option<Vec<u8>>,
    /// Its latest frame, whose `payload_len` counts down and whose mask turns as bytes arrive.
    frame: Header,
}

impl Decoder {
    /// Takes the next thing off the front of `input`, unmasking in place. `None` means that more bytes are needed:
    /// what is left in `input` then (at most a control frame) must come first next time.
    ///
    /// After [`Close::TooLarge`], decoding can go on, though only control frames come out.
    #[inline]
    pub fn next<'a>(&mut self, input: &mut &'a mut [u8], limit: usize) -> Result<Option<Decoded<'a>>, Close> {
        let limit = if self.wanted == Wanted::Small { limit.min(MAX_UNSEATED_MESSAGE_BYTES) } else { limit };
        let is_wanted = self.wanted != Wanted::None;
        loop {
            if let Some(unfinished) = &mut self.unfinished {
                if !unfinished.absorb(input) {
                    return Ok(None);
                }
                if let Some(done) = self.unfinished.take_if(|unfinished| unfinished.frame.fin)
                    && let Some(data) = done.data
                {
                    return Ok(Some(Decoded::Message(Message { binary: done.binary, data: data.into() })));
                }
            }

            let Some(header) = Header::read(input)? else { return Ok(None) };
            let is_whole = header.payload_len <= (input.len() - header.len) as u64;
            match (header.opcode, &mut self.unfinished) {
                (OpCode::Close | OpCode::Ping | OpCode::Pong, _) => {
                    return is_whole.then(|| control(header.opcode, take_payload(input, header))).transpose();
                }
                (OpCode::Continuation, Some(unfinished)) => unfinished.frame = header,
                (OpCode::Text | OpCode::Binary, None) => {
                    let binary = header.opcode == OpCode::Binary;
                    if is_whole && header.fin && header.payload_len <= limit as u64 && is_wanted {
                        return Ok(Some(Decoded::Message(Message {
                            binary,
                            data: take_payload(input, header).into(),
                        })));
                    }
                    self.unfinished =
                        Some(Box::new(Unfinished { binary, data: is_wanted.then(Vec::new), frame: header }));
                }
                _ => return Err(Close::BrokenFraming),
            }
            take(input, header.len);

            if self.skip_if_over(limit) && self.wanted == Wanted::All {
                self.discard_messages();
                return Err(Close::TooLarge);
            }
        }
    }

    /// From now on, messages are skipped without being kept.
    pub fn discard_messages(&mut self) {
        self.wanted = Wanted::None;
        if let Some(unfinished) = &mut self.unfinished {
            unfinished.data = None;
        }
    }

    /// From now on, a message over [`MAX_UNSEATED_MESSAGE_BYTES`] is skipped without being kept, and is no fault.
    pub fn discard_large_messages(&mut self) {
        if self.wanted == Wanted::All {
            self.wanted = Wanted::Small;
            self.skip_if_over(MAX_UNSEATED_MESSAGE_BYTES);
        }
    }

    pub fn gives_messages(&self) -> bool {
        self.wanted != Wanted::None
    }

    /// Gives up the unfinished message if its latest frame takes it over `limit`, and says whether it did.
    fn skip_if_over(&mut self, limit: usize) -> bool {
        let Some(Unfinished { data, frame, .. }) = self.unfinished.as_deref_mut() else { return false };
        data.take_if(|data| frame.payload_len.saturating_add(data.len() as u64) > limit as u64).is_some()
    }

    pub fn is_mid_message(&self) -> bool {
        self.unfinished.is_some()
    }

    pub fn held_bytes(&self) -> usize {
        self.unfinished.as_ref().and_then(|unfinished| unfinished.data.as_ref()).map_or(0, Vec::capacity)
    }
}

impl Unfinished {
    /// Takes what `input` has of the current frame, and says whether that frame is complete.
    fn absorb(&mut self, input: &mut &mut [u8]) -> bool {
        let piece = take(input, self.frame.payload_len.min(input.len() as u64) as usize);
        if let Some(data) = &mut self.data {
            unmask(piece, self.frame.mask);
            data.extend_from_slice(piece);
        }
        self.frame.mask.rotate_left(piece.len() % 4);
        self.frame.payload_len -= piece.len() as u64;
        self.frame.payload_len == 0
    }
}

#[inline]
fn take<'a>(input: &mut &'a mut [u8], len: usize) -> &'a mut [u8] {
    let (taken, rest) = mem::take(input).split_at_mut(len);
    *input = rest;
    taken
}

#[inline]
fn take_payload<'a>(input: &mut &'a mut [u8], header: Header) -> &'a [u8] {
    let payload = &mut take(input, header.len + header.payload_len as usize)[header.len..];
    unmask(payload, header.mask);
    payload
}

fn control(opcode: OpCode, payload: &[u8]) -> Result<Decoded<'_>, Close> {
    match (opcode, payload) {
        (OpCode::Ping, _) => Ok(Decoded::Ping(payload)),
        (OpCode::Pong, _) => Ok(Decoded::Pong),
        (_, []) => Ok(Decoded::Close(None)),
        (_, [_]) => Err(Close::BrokenFraming),
        (_, [high, low, reason @ ..]) => {
            let code = u16::from_be_bytes([*high, *low]);
            str::from_utf8(reason).map_err(|_| Close::InvalidUtf8)?;
            if CloseCode::from(code).is_allowed() { Ok(Decoded::Close(Some(code))) } else { Err(Close::BrokenFraming) }
        }
    }
}
