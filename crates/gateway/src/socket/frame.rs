//! Frame headers (RFC 6455, section 5.2).

use fastwebsockets::{Frame, OpCode, Payload};
use tofu_relay_protocol::Close;

/// Appends a whole frame as a server sends it.
#[inline]
pub fn append(buffer: &mut Vec<u8>, opcode: OpCode, payload: &[u8]) {
    append_fragment(buffer, opcode, true, payload);
}

#[inline]
pub(super) fn append_fragment(buffer: &mut Vec<u8>, opcode: OpCode, is_last: bool, payload: &[u8]) {
    let mut head = [0; 10];
    let head_len = Frame::new(is_last, opcode, None, Payload::Borrowed(payload)).fmt_head(&mut head);
    buffer.reserve(head_len + payload.len());
    buffer.extend_from_slice(&head[..head_len]);
    buffer.extend_from_slice(payload);
}

/// Where the length field of the first frame ends, and the length that it gives. `None` until the field is all there.
#[inline]
pub fn lengths(bytes: &[u8]) -> Option<(usize, u64)> {
    match bytes.get(1)? & 0x7f {
        126 => Some((4, u16::from_be_bytes(*bytes[2..].first_chunk()?).into())),
        127 => Some((10, u64::from_be_bytes(*bytes[2..].first_chunk()?))),
        short => Some((2, short.into())),
    }
}

/// How many bytes at the start of `bytes` are whole frames made by [`append`].
pub fn whole_frames_len(bytes: &[u8]) -> usize {
    let mut end = 0;
    while let Some((head_len, len)) = lengths(&bytes[end..])
        && len <= (bytes.len() - end - head_len) as u64
    {
        end += head_len + len as usize;
    }
    end
}

/// The header of a frame from a client.
#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    pub fin: bool,
    pub opcode: OpCode,
    pub mask: [u8; 4],
    pub payload_len: u64,
    pub len: usize,
}

impl Header {
    /// `None` until all of it is there. A broken one is refused from its first two bytes.
    #[inline]
    pub fn read(bytes: &[u8]) -> Result<Option<Self>, Close> {
        let Some(&[first, second]) = bytes.first_chunk() else { return Ok(None) };
        let opcode = OpCode::try_from(first & 0x0f).map_err(|_| Close::BrokenFraming)?;
        let (fin, reserved, masked) = (first & 0x80 != 0, first & 0x70 != 0, second & 0x80 != 0);
        let is_control = first & 0x08 != 0;
        if reserved || !masked || (is_control && (!fin || second & 0x7f > 125)) {
            return Err(Close::BrokenFraming);
        }
        Ok(lengths(bytes).and_then(|(at, payload_len)| {
            Some(Self { fin, opcode, mask: *bytes[at..].first_chunk()?, payload_len, len: at + 4 })
        }))
    }
}
