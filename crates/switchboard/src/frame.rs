//! WebSocket frames as a server sends them (RFC 6455, section 5.2). A link carries them as they are.

use fastwebsockets::{Frame, OpCode, Payload};

/// Appends a whole frame as a server sends it.
#[inline]
pub fn append(buffer: &mut Vec<u8>, opcode: OpCode, payload: &[u8]) {
    append_fragment(buffer, opcode, true, payload);
}

/// Appends one fragment of a message.
#[inline]
pub fn append_fragment(buffer: &mut Vec<u8>, opcode: OpCode, is_last: bool, payload: &[u8]) {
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
