//! The headers of frames from clients (RFC 6455, section 5.2).

use fastwebsockets::OpCode;
use tofu_relay_protocol::Close;
use tofu_relay_switchboard::frame::lengths;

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
