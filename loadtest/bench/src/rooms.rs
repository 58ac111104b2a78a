//! Opens sockets and takes seats, as cheaply as the protocol allows.

use crate::client::Client;
use crate::wire::{self, Message};
use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use rustls::ClientConfig;
use serde_json::Value;
use std::fmt;
use std::io::ErrorKind::WouldBlock;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::Interest;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

/// Rooms that pair at the same time.
const ROOMS_AT_ONCE: usize = 16;
/// How long one room may take to pair.
const PAIRING_LIMIT: Duration = Duration::from_secs(20);
/// Sockets come from this many loopback addresses: Linux gets slow to find a port once one address has used half.
const SOURCE_ADDRESSES: usize = 64;

/// A Mac's socket and its phone's.
pub type Pair = [Client; 2];

#[derive(Clone)]
pub struct Target {
    pub macs: SocketAddr,
    pub phones: SocketAddr,
    /// Rooms take these in turn.
    pub keys: Vec<String>,
    pub tls: Option<Arc<ClientConfig>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Mac,
    Phone,
}

/// The status with which an upgrade was refused.
#[derive(Debug)]
pub struct Refused(pub u16);

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the upgrade got HTTP {}", self.0)
    }
}

pub struct Seat {
    client: Client<TcpStream>,
    room: usize,
    role: Role,
}

impl Seat {
    pub async fn connect(target: &Target, room: usize, role: Role) -> Result<Self> {
        let (address, name) = if role == Role::Mac { (target.macs, "mac") } else { (target.phones, "ios") };
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 1, 1 + (room % SOURCE_ADDRESSES) as u8], 0).into())?;
        socket.set_nodelay(true)?;
        // A dropped socket resets, and leaves no port waiting behind it.
        socket.set_zero_linger()?;
        let mut client = Client::new(socket.connect(address).await?, address.ip(), target.tls.clone())?;
        let request = format!(
            "GET /ws?room_id=BENCH{room}&role={name} HTTP/1.1\r\nHost: {address}\r\nUpgrade: websocket\r\n\
             Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\
             Authorization: Bearer {}\r\n\r\n",
            target.keys[room % target.keys.len()]
        );
        client.queue(request.as_bytes());
        let mut seat = Self { client, room, role };
        let head = loop {
            match seat.client.inbox.take_head() {
                Some(head) => break String::from_utf8(head.to_vec())?,
                None => seat.read_more().await?,
            }
        };
        let status = head.split(' ').nth(1).context("the reply is not HTTP")?.parse()?;
        ensure!(status == 101, Refused(status));
        Ok(seat)
    }

    /// Sends `register_room` or `join_room`. The peer's `peer_joined` will hold `nonce`.
    pub fn ask(&mut self, nonce: &str) -> Result<()> {
        let kind = if self.role == Role::Mac { "register_room" } else { "join_room" };
        let (room, hash, key) = (self.room, "ab".repeat(32), format!("{:043}=", self.room));
        let keys = format!(r#""public_key":"{key}","session_nonce":"{nonce:0>43}=","ephemeral_key":"{key}""#);
        self.send(&format!(r#"{{"type":"{kind}","room_id":"BENCH{room}","secret_hash":"{hash}",{keys}}}"#))
    }

    pub fn send(&mut self, text: &str) -> Result<()> {
        self.client.queue(&wire::frame(text.as_bytes(), true));
        self.client.flush()
    }

    /// It is cancel-safe.
    pub async fn next(&mut self) -> Result<Value> {
        loop {
            match self.client.next_message()? {
                Some(Message { body, .. }) => return Ok(serde_json::from_slice(body)?),
                None => self.read_more().await?,
            }
        }
    }

    /// Reads on to the first message that holds `word`.
    pub async fn expect(&mut self, word: &str) -> Result<()> {
        loop {
            let Some(Message { body, .. }) = self.client.next_message()? else {
                self.read_more().await?;
                continue;
            };
            if wire::find(body, word.as_bytes()).is_some() {
                return self.client.flush();
            }
            ensure!(wire::find(body, br#""error""#).is_none(), "expected {word}, got {}", body.escape_ascii());
        }
    }

    /// A seat writes so little that the socket always takes it.
    async fn read_more(&mut self) -> Result<()> {
        self.client.flush()?;
        self.client.tcp.readable().await?;
        // The read goes past tokio, which must be told to wait again next time.
        let _ = self.client.tcp.try_io(Interest::READABLE, || Err::<(), _>(WouldBlock.into()));
        self.client.read(&mut [0; 4096])
    }
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Pairs rooms 0 to `rooms`.
pub fn pair_all(target: &Target, rooms: usize) -> Result<Vec<Pair>> {
    block_on(stream::iter(0..rooms).map(|room| pair(target, room)).buffer_unordered(ROOMS_AT_ONCE).try_collect())
}

pub async fn pair(target: &Target, room: usize) -> Result<Pair> {
    timeout(PAIRING_LIMIT, take_seats(target, room)).await.context("a room did not pair")?
}

async fn take_seats(target: &Target, room: usize) -> Result<Pair> {
    let mut mac = Seat::connect(target, room, Role::Mac).await?;
    mac.ask("First")?;
    mac.expect("room_registered").await?;
    let mut phone = Seat::connect(target, room, Role::Phone).await?;
    phone.ask("First")?;
    phone.expect("peer_joined").await?;
    mac.expect("peer_joined").await?;
    Ok([mac.client.into_std()?, phone.client.into_std()?])
}
