//! Opens sockets and takes seats, as cheaply as the protocol allows.

use crate::wire;
use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

/// Rooms that pair at the same time.
const ROOMS_AT_ONCE: usize = 16;
/// How long one room may take to pair.
const PAIRING_LIMIT: Duration = Duration::from_secs(20);
/// Sockets come from this many loopback addresses: Linux gets slow to find a port once one address has used half.
const SOURCE_ADDRESSES: usize = 64;

/// A Mac's socket and its phone's.
pub type Pair = [std::net::TcpStream; 2];

#[derive(Clone)]
pub struct Target {
    pub macs: SocketAddr,
    pub phones: SocketAddr,
    /// Rooms take these in turn.
    pub keys: Vec<String>,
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
    socket: TcpStream,
    unread: Vec<u8>,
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
        let mut seat = Self { socket: socket.connect(address).await?, unread: Vec::new(), room, role };
        let request = format!(
            "GET /ws?room_id=BENCH{room}&role={name} HTTP/1.1\r\nHost: {address}\r\nUpgrade: websocket\r\n\
             Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\
             Authorization: Bearer {}\r\n\r\n",
            target.keys[room % target.keys.len()]
        );
        seat.socket.write_all(request.as_bytes()).await?;
        let head_length = loop {
            match wire::find(&seat.unread, wire::END_OF_HEAD) {
                Some(at) => break at + wire::END_OF_HEAD.len(),
                None => seat.read_more().await?,
            }
        };
        let head = String::from_utf8(seat.unread.drain(..head_length).collect())?;
        let status = head.split(' ').nth(1).context("the reply is not HTTP")?.parse()?;
        ensure!(status == 101, Refused(status));
        Ok(seat)
    }

    /// Sends `register_room` or `join_room`. The peer's `peer_joined` will hold `nonce`.
    pub async fn ask(&mut self, nonce: &str) -> Result<()> {
        let kind = if self.role == Role::Mac { "register_room" } else { "join_room" };
        let (room, hash, key) = (self.room, "ab".repeat(32), format!("{:043}=", self.room));
        let keys = format!(r#""public_key":"{key}","session_nonce":"{nonce:0>43}=","ephemeral_key":"{key}""#);
        let text = format!(r#"{{"type":"{kind}","room_id":"BENCH{room}","secret_hash":"{hash}",{keys}}}"#);
        Ok(self.socket.write_all(&wire::frame(text.as_bytes(), true)).await?)
    }

    /// Reads on to the first message that holds `word`.
    pub async fn expect(&mut self, word: &str) -> Result<()> {
        loop {
            let Some(frame) = wire::parse(&self.unread) else {
                self.read_more().await?;
                continue;
            };
            let body: Vec<u8> = self.unread.drain(..frame.body.end).skip(frame.body.start).collect();
            if wire::find(&body, word.as_bytes()).is_some() {
                return Ok(());
            }
            if frame.opcode == wire::CLOSE || wire::find(&body, br#""error""#).is_some() {
                bail!("expected {word}, got {}", body.escape_ascii());
            }
        }
    }

    async fn read_more(&mut self) -> Result<()> {
        self.unread.reserve(512);
        ensure!(self.socket.read_buf(&mut self.unread).await? > 0, "the server closed a socket");
        Ok(())
    }
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Pairs rooms 0 to `rooms`. The sockets do not block.
pub fn pair_all(target: &Target, rooms: usize) -> Result<Vec<Pair>> {
    let limited = async |room| timeout(PAIRING_LIMIT, pair(target, room)).await.context("a room did not pair")?;
    block_on(stream::iter(0..rooms).map(limited).buffer_unordered(ROOMS_AT_ONCE).try_collect())
}

async fn pair(target: &Target, room: usize) -> Result<Pair> {
    let mut mac = Seat::connect(target, room, Role::Mac).await?;
    mac.ask("First").await?;
    mac.expect("room_registered").await?;
    let mut phone = Seat::connect(target, room, Role::Phone).await?;
    phone.ask("First").await?;
    phone.expect("peer_joined").await?;
    mac.expect("peer_joined").await?;
    Ok([mac.socket.into_std()?, phone.socket.into_std()?])
}
