//! Whatever a client with the right keys sends, and however it is cut, the stream gives the data before the first bad
//! record and no more, holds a bounded amount, and answers as TLS demands.
#![no_main]

#[path = "../../../tls/src/server/cipher.rs"]
mod cipher;
mod client;
#[path = "../../../tls/src/server/client_hello.rs"]
mod client_hello;
#[path = "../../../tls/src/server/configs.rs"]
mod configs;
#[path = "../../../tls/src/server/handshake.rs"]
mod handshake;
#[path = "../../../tls/src/server/records.rs"]
mod records;
#[allow(dead_code)]
#[path = "../../../tls/src/server/stream.rs"]
mod stream;

use cipher::{HEADER_BYTES, MAX_CONTENT_BYTES};
use client::{Client, Server};
use libfuzzer_sys::arbitrary::{self, Arbitrary};
use libfuzzer_sys::fuzz_target;
use rustls::ContentType::{Alert, ApplicationData, Handshake};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use tofu_relay_tls::crypto_provider;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// The beginning of one record, and the plaintext of one read, in a `Vec` that may have doubled.
const MAX_HELD_BYTES: usize = 4 * (MAX_CONTENT_BYTES + 4096);
/// Small cuts of large records would make an input slow.
const MAX_CUTS: usize = 64;
const MAX_STEPS: usize = 32;

#[derive(Debug, Arbitrary)]
struct Case<'a> {
    suite: u8,
    /// The sizes of the pieces that arrive, and of the reader's buffer, in turn.
    cuts: [u16; 3],
    rooms: [u16; 2],
    steps: Vec<Step<'a>>,
}

#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Send {
        content: Content<'a>,
        padding: u8,
        times: u8,
    },
    /// A record of data in which one byte is changed.
    Forge {
        at: u8,
        mask: u8,
    },
    /// The server reads what was sent so far, and writes so many bytes.
    Reply(u16),
}

#[derive(Debug, Arbitrary)]
enum Content<'a> {
    Data(&'a [u8]),
    /// Of about the largest size.
    LargeData(i8),
    KeyUpdate(bool),
    Any(u8, &'a [u8]),
}

#[derive(Debug, Default, Clone, Copy, PartialEq)]
enum State {
    #[default]
    Open,
    Closed,
    Aborted,
    Failed,
}

/// What the server must make of the records so far.
#[derive(Default)]
struct Model {
    state: State,
    data: Vec<u8>,
    records_without_data: usize,
    owes_key_update: bool,
}

fuzz_target!(|case: Case| {
    let (mut client, mut server) = client::connect(case.suite);
    let (mut model, mut wire) = (Model::default(), Vec::new());
    for step in case.steps.iter().take(MAX_STEPS).chain([&Step::Reply(1)]) {
        match *step {
            Step::Send { ref content, padding, times } => {
                let (kind, content) = content.bytes();
                // Only small records are repeated, and often enough to pass the limit on those without data.
                for _ in 0..=if content.len() <= 8 { times % 40 } else { 0 } {
                    wire.extend(client.seal(kind, &content, padding.into()));
                    model.take(&mut client, kind, &content, padding.into());
                }
            }
            Step::Forge { at, mask } => {
                let mut record = client.seal(ApplicationData.into(), b"forged", 0);
                let at = usize::from(at) % record.len();
                record[at] ^= mask.max(1);
                wire.extend(record);
                // A changed length may ask for more bytes.
                wire.resize(wire.len() + if at < HEADER_BYTES { MAX_CONTENT_BYTES + 2048 } else { 0 }, 0);
                model.end(State::Failed);
            }
            Step::Reply(len) => {
                deliver(&case, &std::mem::take(&mut wire), &mut client, &mut server, &mut model);
                reply(&vec![len as u8; usize::from(len).max(1)], &mut client, &mut server, &mut model);
                if model.state != State::Open {
                    break;
                }
            }
        }
    }
    if matches!(model.state, State::Open | State::Closed) {
        poll(server.shutdown()).unwrap().unwrap();
        assert_eq!(client.receive(), [(Alert, vec![1, 0])]);
    }
    assert!(poll(server.write(b"late")).unwrap().is_err() && client.receive().is_empty());
});

fn deliver(case: &Case, mut wire: &[u8], client: &mut Client, server: &mut Server, model: &mut Model) {
    let mut cuts = case.cuts.iter().cycle().take(MAX_CUTS).map(|cut| usize::from(*cut) + 1);
    let mut rooms = case.rooms.iter().cycle().take(MAX_CUTS).map(|room| usize::from(*room) + 1);
    let (mut arrived, mut buffer, mut ending) = (Vec::new(), vec![0; 1 << 16], None);
    while !wire.is_empty() && ending.is_none() {
        let piece = &wire[..wire.len().min(cuts.next().unwrap_or(usize::MAX))];
        wire = &wire[poll(client.pipe.write(piece)).unwrap().unwrap()..];
        while ending.is_none() {
            let room = rooms.next().unwrap_or(MAX_CONTENT_BYTES);
            match poll(server.read(&mut buffer[..room])) {
                Some(Ok(len @ 1..)) => arrived.extend_from_slice(&buffer[..len]),
                Some(end) => ending = Some(end.is_ok()),
                None => break,
            }
            assert!(server.held_bytes() <= MAX_HELD_BYTES);
        }
    }
    assert!(arrived == std::mem::take(&mut model.data));
    assert_eq!(ending, (model.state != State::Open).then_some(model.state != State::Failed));
    assert_eq!(server.held_bytes(), 0);
}

fn reply(data: &[u8], client: &mut Client, server: &mut Server, model: &mut Model) {
    let (written, mut records) = (poll(server.write_all(data)).unwrap(), Vec::new());
    while poll(server.flush()).is_none() {
        records.extend(client.receive());
    }
    records.extend(client.receive());
    match model.state {
        State::Aborted => assert!(written.is_err() && records.is_empty()),
        State::Failed => assert!(written.is_err() && matches!(&records[..], [(Alert, alert)] if alert[0] == 2)),
        State::Open | State::Closed => {
            let update = std::mem::take(&mut model.owes_key_update).then(|| (Handshake, vec![24, 0, 0, 1, 0]));
            let data = data.chunks(MAX_CONTENT_BYTES).map(|content| (ApplicationData, content.to_vec()));
            assert!(written.is_ok() && update.into_iter().chain(data).eq(records));
        }
    }
}

impl Content<'_> {
    fn bytes(&self) -> (u8, Vec<u8>) {
        match *self {
            Self::Data(data) => (ApplicationData.into(), data.to_vec()),
            Self::LargeData(over) => {
                (ApplicationData.into(), vec![over as u8; MAX_CONTENT_BYTES.saturating_add_signed(over.into())])
            }
            Self::KeyUpdate(wants_ours) => (Handshake.into(), vec![24, 0, 0, 1, wants_ours.into()]),
            // A type of zero is padding, which `Send` has already.
            Self::Any(kind, content) => (kind.max(1), content[..content.len().min(MAX_CONTENT_BYTES)].to_vec()),
        }
    }
}

impl Model {
    fn take(&mut self, client: &mut Client, kind: u8, content: &[u8], padding: usize) {
        if self.state != State::Open {
            return;
        }
        match (kind.into(), content) {
            _ if content.len() + if client.is_tls13 { padding } else { 0 } > MAX_CONTENT_BYTES => {
                self.end(State::Failed);
            }
            (ApplicationData, []) => self.records_without_data += 1,
            (ApplicationData, data) => {
                self.data.extend_from_slice(data);
                self.records_without_data = 0;
            }
            (Handshake, [24, 0, 0, 1, wants_ours @ (0 | 1)]) if client.is_tls13 => {
                client.update_sending_key();
                self.owes_key_update |= *wants_ours == 1;
                self.records_without_data += 1;
            }
            // close_notify and user_canceled.
            (Alert, [_, 0 | 90]) => self.end(State::Closed),
            (Alert, _) => self.end(State::Aborted),
            _ => self.end(State::Failed),
        }
        if self.records_without_data > records::MAX_RECORDS_WITHOUT_DATA.into() {
            self.end(State::Failed);
        }
    }

    fn end(&mut self, state: State) {
        if self.state == State::Open {
            self.state = state;
        }
    }
}

/// `None` if it would wait.
fn poll<T>(future: impl Future<Output = T>) -> Option<T> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}
