//! The WebSocket layer: frames, reassembly, pings, flow control and closing. An idle socket holds no buffer.

mod decoder;
mod header;
mod leaky_bucket;
mod outbox;
mod send_queue;
mod transport;
mod websocket;
mod window;

use tofu_relay_switchboard::frame;

pub use decoder::{Decoded, Decoder, Message};
pub use outbox::BufferPool;
pub use transport::Transport;
pub use websocket::{Event, Filled, READ_BUFFER_BYTES, WebSocket};
