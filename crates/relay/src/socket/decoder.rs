//! Turns a client's bytes into messages. It has no I/O, and holds only what has really arrived.

use super::header::Header;
use fastwebsockets::{CloseCode, OpCode, unmask};
use std::borrow::Cow;
use std::mem;
use tofu_relay_protocol::{Close, MAX_UNSEATED_MESSAGE_BYTES};

/// One whole message, unmasked.
#[derive(Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// It came in a binary frame, and not a text frame.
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

/// What a client has sent.
#[derive(Debug, PartialEq, Eq)]
pub enum Decoded<'a> {
    /// A text or binary message.
    Message(Message<'a>),
    /// With the payload that its pong must repeat.
    Ping(&'a [u8]),
    /// With the payload of the ping that it answers.
    Pong(&'a [u8]),
    /// With its code, if it has one.
    Close(Option<u16>),
}

/// The state of one client's stream of frames.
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
    /// Its latest frame, whose `payload_len` counts down and whose mask rotates as bytes arrive.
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

    /// False once every message is being skipped.
    pub fn gives_messages(&self) -> bool {
        self.wanted != Wanted::None
    }

    /// Gives up the unfinished message if its latest frame takes it over `limit`, and says whether it did.
    fn skip_if_over(&mut self, limit: usize) -> bool {
        let Some(Unfinished { data, frame, .. }) = self.unfinished.as_deref_mut() else { return false };
        data.take_if(|data| frame.payload_len.saturating_add(data.len() as u64) > limit as u64).is_some()
    }

    /// Whether a message has begun and not ended.
    pub fn is_mid_message(&self) -> bool {
        self.unfinished.is_some()
    }

    /// The memory that an unfinished message takes.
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
        (OpCode::Pong, _) => Ok(Decoded::Pong(payload)),
        (_, []) => Ok(Decoded::Close(None)),
        (_, [_]) => Err(Close::BrokenFraming),
        (_, [high, low, reason @ ..]) => {
            let code = u16::from_be_bytes([*high, *low]);
            str::from_utf8(reason).map_err(|_| Close::InvalidUtf8)?;
            if CloseCode::from(code).is_allowed() { Ok(Decoded::Close(Some(code))) } else { Err(Close::BrokenFraming) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIN: u8 = 0x80;
    const MASK: [u8; 4] = [1, 2, 3, 4];

    fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
        let length = match u8::try_from(payload.len()) {
            Ok(short @ ..126) => vec![0x80 | short],
            _ => [&[0x80 | 126][..], &(payload.len() as u16).to_be_bytes()].concat(),
        };
        let masked = payload.iter().zip(MASK.iter().cycle()).map(|(byte, mask)| byte ^ mask);
        [first].into_iter().chain(length).chain(MASK).chain(masked).collect()
    }

    /// What comes out when `bytes` arrive `step` at a time. A message comes out as its text.
    fn decode(decoder: &mut Decoder, bytes: &[u8], step: usize, limit: usize) -> Vec<Result<String, Close>> {
        let (mut kept, mut found) = (Vec::new(), Vec::new());
        for piece in bytes.chunks(step) {
            kept.extend(piece);
            let mut input = &mut kept[..];
            while let Some(next) = decoder.next(&mut input, limit).transpose() {
                found.push(next.map(|decoded| match decoded {
                    Decoded::Message(message) => String::from_utf8(message.data.into()).unwrap(),
                    control => format!("{control:?}"),
                }));
                if found.last() == Some(&Err(Close::BrokenFraming)) {
                    return found;
                }
            }
            kept = input.to_vec();
        }
        found
    }

    #[test]
    fn fragments_around_a_ping_give_one_message_wherever_the_reads_end() {
        let long = "x".repeat(200);
        let bytes = [frame(1, b"abc"), frame(FIN | 9, &[7]), frame(0, b""), frame(FIN, long.as_bytes())].concat();
        for step in 1..=bytes.len() {
            let mut decoder = Decoder::default();
            assert_eq!(decode(&mut decoder, &bytes, step, 203), [Ok("Ping([7])".into()), Ok(format!("abc{long}"))]);
            assert_eq!((decoder.is_mid_message(), decoder.held_bytes()), (false, 0));
        }
    }

    #[test]
    fn a_claimed_length_and_empty_fragments_take_no_memory() {
        let mut decoder = Decoder::default();
        let bytes = [frame(1, b""), frame(0, b"").repeat(1000), frame(FIN, &[b'x'; 60_000])[..9].to_vec()].concat();
        assert_eq!(decode(&mut decoder, &bytes, 64, 60_000), []);
        assert!(decoder.is_mid_message() && decoder.held_bytes() < 64);
    }

    #[test]
    fn after_a_message_over_the_limit_only_control_frames_come_out() {
        let bytes = [frame(1, b"abc"), frame(FIN, b"de"), frame(FIN | 1, b"f"), frame(FIN | 8, &[3, 232])].concat();
        assert_eq!(
            decode(&mut Decoder::default(), &bytes, 5, 4),
            [Err(Close::TooLarge), Ok("Close(Some(1000))".into())]
        );
    }

    #[test]
    fn while_closing_a_large_message_is_skipped_and_a_small_one_is_not() {
        let mut decoder = Decoder::default();
        decoder.discard_large_messages();
        let bytes = [frame(FIN | 1, &[b'x'; MAX_UNSEATED_MESSAGE_BYTES + 1]), frame(FIN | 1, b"small")].concat();
        assert_eq!(decode(&mut decoder, &bytes, 1000, usize::MAX), [Ok("small".into())]);
    }

    #[test]
    fn frames_that_break_the_rules_are_refused() {
        for (what, bytes) in [
            ("a stray fragment", frame(FIN, b"x")),
            ("a message within a message", [frame(1, b"x"), frame(FIN | 1, b"y")].concat()),
            ("a fragmented ping", frame(9, b"")),
            ("half a close code", frame(FIN | 8, &[3])),
            ("a reserved close code", frame(FIN | 8, &1005_u16.to_be_bytes())),
        ] {
            assert_eq!(decode(&mut Decoder::default(), &bytes, 100, 100), [Err(Close::BrokenFraming)], "{what}");
        }
    }
}
