//! Queues log lines for a thread that writes them, so that a slow reader of standard error holds up nothing else.
//!
//! tracing-appender would bound the queue in lines, not bytes, and keeps no room for a panic.

use std::io::{self, ErrorKind, Write};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{mem, thread};

use parking_lot::{Condvar, Mutex};
use tracing::Metadata;
use tracing_subscriber::fmt::MakeWriter;

/// The target of the lines that no log level hides: a panic, and the count of dropped lines.
pub(super) const ALWAYS: &str = "process";

/// How much may wait. The thread holds as much again while it writes.
const MAX_BYTES: usize = 1 << 20;
/// Further room, for [`ALWAYS`] alone.
const RESERVED_BYTES: usize = 64 << 10;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// Between two tries, when standard error is non-blocking and full.
const FULL_PAUSE: Duration = Duration::from_millis(10);

/// Lines that found the queue full, or that could not be written.
pub(super) static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: Vec::new(), dropped: 0, is_writing: false });
static CHANGED: Condvar = Condvar::new();

struct Queue {
    lines: Vec<u8>,
    /// How many were dropped after `lines`.
    dropped: u64,
    is_writing: bool,
}

impl Queue {
    fn is_empty(&self) -> bool {
        self.lines.is_empty() && self.dropped == 0
    }
}

/// Starts the thread, which runs until the process ends.
pub(super) fn start() -> FlushOnDrop {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| drop(thread::spawn(keep_writing)));
    FlushOnDrop
}

#[derive(Debug)]
pub(super) struct FlushOnDrop;

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        flush_log();
    }
}

/// Blocks until every queued line is written, for a second at most.
pub fn flush_log() {
    CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| queue.is_writing || !queue.is_empty(), FLUSH_TIMEOUT);
}

/// Queues or drops each write as a whole. The log's layer makes one write for each line.
#[derive(Default)]
pub(super) struct QueueWriter {
    may_use_reserve: bool,
}

impl MakeWriter<'_> for QueueWriter {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self::default()
    }

    fn make_writer_for(&self, meta: &Metadata<'_>) -> Self {
        Self { may_use_reserve: meta.target() == ALWAYS }
    }
}

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = QUEUE.lock();
        let bytes = queue.lines.len() + line.len();
        let fits = if self.may_use_reserve {
            bytes <= MAX_BYTES + RESERVED_BYTES
        } else {
            // A shorter line does not pass a dropped one, so that the count stands where the lines are missing.
            bytes <= MAX_BYTES && queue.dropped == 0
        };
        if fits {
            queue.lines.extend_from_slice(line);
        } else {
            queue.dropped += 1;
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
        CHANGED.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn keep_writing() {
    loop {
        let (lines, dropped) = {
            let mut queue = QUEUE.lock();
            queue.is_writing = false;
            CHANGED.notify_all();
            CHANGED.wait_while(&mut queue, |queue| queue.is_empty());
            queue.is_writing = true;
            (mem::take(&mut queue.lines), mem::take(&mut queue.dropped))
        };
        if dropped > 0 {
            tracing::warn!(target: ALWAYS, dropped, "dropped log lines, because standard error was read too slowly");
        }
        // One write for each line, so that another writer to the same pipe cannot split it.
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            if PatientStderr.write_all(line).is_err() {
                DROPPED_LINES.fetch_add(1, Relaxed);
            }
        }
    }
}

/// Waits for room even if a process that shares standard error has made it non-blocking.
struct PatientStderr;

impl Write for PatientStderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match io::stderr().write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => thread::sleep(FULL_PAUSE),
                outcome => return outcome,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
