//! A client's socket, with or without TLS. It never blocks, and it answers pings as it reads.

use crate::wire::{self, Inbox, Message};
use anyhow::{Context, Result, anyhow, ensure};
use rustls::{ClientConfig, ClientConnection};
use socket2::SockRef;
use std::collections::VecDeque;
use std::fmt;
use std::io::ErrorKind::WouldBlock;
use std::io::{BufRead, Read, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

/// The server has ended a socket. Most workloads fail on this; `slow-link` reports it.
#[derive(Debug)]
pub struct Closed;

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the server closed a socket")
    }
}

/// What the server's close frame said. It comes with [`Closed`].
#[derive(Debug)]
pub struct CloseCode(pub u16);

impl fmt::Display for CloseCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "close code {}", self.0)
    }
}

/// When the socket is ready, call `read`, then `next_message` until it gives none, then `flush`.
pub struct Client<S = std::net::TcpStream> {
    pub tcp: S,
    tls: Option<Box<ClientConnection>>,
    pub inbox: Inbox,
    unsent: VecDeque<u8>,
}

impl Client<tokio::net::TcpStream> {
    /// Takes the socket off tokio, for the cheaper loop that measures.
    pub fn into_std(self) -> Result<Client> {
        Ok(Client { tcp: self.tcp.into_std()?, tls: self.tls, inbox: self.inbox, unsent: self.unsent })
    }
}

impl<S: AsFd> Client<S> {
    /// The TLS handshake happens within the first calls of `flush` and `read`.
    pub fn new(tcp: S, server: IpAddr, tls: Option<Arc<ClientConfig>>) -> Result<Self> {
        let tls = tls.map(|config| ClientConnection::new(config, server.into())).transpose()?.map(Box::new);
        Ok(Self { tcp, tls, inbox: Inbox::default(), unsent: VecDeque::new() })
    }

    pub fn queue(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes);
    }

    /// Writes as much as the socket takes.
    pub fn flush(&mut self) -> Result<()> {
        let mut socket = &*SockRef::from(&self.tcp);
        loop {
            let (front, _) = self.unsent.as_slices();
            let written = match &mut self.tls {
                None if front.is_empty() => return Ok(()),
                None => socket.write(front).map(|length| self.unsent.consume(length)),
                Some(tls) => {
                    let length = tls.writer().write(front)?;
                    self.unsent.consume(length);
                    if !tls.wants_write() {
                        return Ok(());
                    }
                    tls.write_tls(&mut socket).map(drop)
                }
            };
            match written {
                Err(error) if error.kind() == WouldBlock => return Ok(()),
                written => written.context(Closed)?,
            }
        }
    }

    /// Moves all that has arrived into the inbox, by way of `buffer`.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        let mut socket = &*SockRef::from(&self.tcp);
        loop {
            let length = match socket.read(buffer) {
                Err(error) if error.kind() == WouldBlock => return Ok(()),
                read => read.context(Closed)?,
            };
            ensure!(length > 0, Closed);
            match &mut self.tls {
                None => self.inbox.push(&buffer[..length]),
                Some(tls) => decrypt(tls, &buffer[..length], &mut self.inbox)?,
            }
            // A short read has emptied the socket, which saves a system call.
            if length < buffer.len() {
                return Ok(());
            }
        }
    }

    /// The next whole message in the inbox. The pongs for the pings before it are queued.
    pub fn next_message(&mut self) -> Result<Option<Message<'_>>> {
        match self.inbox.next_message(|pong| self.unsent.extend(pong)) {
            Some(Message { opcode: wire::CLOSE, body, .. }) => {
                let code = body.first_chunk().map_or(0, |code| u16::from_be_bytes(*code));
                Err(anyhow!(CloseCode(code)).context(Closed))
            }
            message => Ok(message),
        }
    }
}

fn decrypt(tls: &mut ClientConnection, mut records: &[u8], inbox: &mut Inbox) -> Result<()> {
    while !records.is_empty() && tls.read_tls(&mut records)? > 0 {
        tls.process_new_packets()?;
        while let Ok(plain @ [_, ..]) = tls.reader().into_first_chunk() {
            inbox.push(plain);
            let length = plain.len();
            tls.reader().consume(length);
        }
    }
    Ok(())
}
