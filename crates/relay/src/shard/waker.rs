//! Wakes a shard for one socket. It takes the place of a task, at a fraction of the memory.

use crate::mailbox::Mailbox;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Wake;
use tofu_relay_store::SocketId;

pub(super) struct SocketWaker {
    socket: SocketId,
    is_woken: AtomicBool,
    mailbox: Arc<Mailbox>,
}

impl SocketWaker {
    pub fn new(socket: SocketId, mailbox: Arc<Mailbox>) -> Arc<Self> {
        Arc::new(Self { socket, is_woken: AtomicBool::new(false), mailbox })
    }

    /// Call it before polling the socket, so that no later wake-up is missed.
    #[inline]
    pub fn reset(&self) {
        self.is_woken.swap(false, Ordering::AcqRel);
    }
}

impl Wake for SocketWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_woken.swap(true, Ordering::AcqRel) {
            self.mailbox.add(|mail| mail.ready.push(self.socket));
        }
    }
}
