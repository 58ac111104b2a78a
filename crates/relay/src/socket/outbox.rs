//! Bytes waiting to be written to one socket, in a buffer that is borrowed only while there are any.

use std::mem;

const POOLED_BUFFERS: usize = 256;
const LARGEST_POOLED_BYTES: usize = 512 << 10;

/// Spare write buffers, shared by the sockets of one task.
#[derive(Debug, Default)]
pub struct BufferPool(Vec<Vec<u8>>);

impl BufferPool {
    /// Gives the memory back to the allocator.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[derive(Debug, Default)]
pub(super) struct Outbox {
    buffer: Vec<u8>,
    written: usize,
}

impl Outbox {
    #[inline]
    pub fn tail(&mut self, pool: &mut BufferPool) -> &mut Vec<u8> {
        if self.buffer.capacity() == 0 {
            self.buffer = pool.0.pop().unwrap_or_default();
        }
        &mut self.buffer
    }

    #[inline]
    pub fn waiting(&self) -> &[u8] {
        &self.buffer[self.written..]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    #[inline]
    pub fn advance(&mut self, count: usize, pool: &mut BufferPool) {
        self.written += count;
        if self.written == self.buffer.len() {
            let mut spare = mem::take(self).buffer;
            if spare.capacity() <= LARGEST_POOLED_BYTES && pool.0.len() < POOLED_BUFFERS {
                spare.clear();
                pool.0.push(spare);
            }
        } else if self.written > self.buffer.len() / 2 {
            self.buffer.drain(..mem::take(&mut self.written));
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.buffer.capacity()
    }
}
