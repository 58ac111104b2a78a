//! One account, or people without any, doing their worst to one node. Each future runs until it is dropped.

use crate::messages::application;
use crate::target::{Stream, Target, send};
use futures_util::future::join_all;
use serde_json::json;
use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;
use tofu_relay_client::spell;
use tofu_relay_protocol::{MAX_MESSAGE_BYTES, Role};
use tofu_relay_testkit::raw::{self, PONG, TEXT, frame, header, upgrade_request};
use tokio::io::{self, AsyncReadExt};
use tokio::time::{sleep, timeout};

const STRANGER: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 9);
const REQUESTS_AT_ONCE: usize = 32;
/// Together they are over a node's budget of bytes.
const UNFINISHED_MESSAGES: usize = 24;
const BUSY_SOCKETS: usize = 8;
const SIGN_IN: &str = "/auth/web-login?port=19837&state=chaos";
/// A socket that gets no answer in this time is kept as it is.
const PATIENCE: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(100);

/// Aims at one node.
pub struct Abuser {
    pub target: Target,
    pub max_sockets: usize,
}

impl Abuser {
    /// The second key is revoked again and again.
    pub async fn with_an_account(&self, [key, revoked]: &[String; 2]) {
        let node = &self.target;
        let client = node.http_client(None);
        let replay = async || _ = client.post(node.url("/auth/revoke")).bearer_auth(revoked).send().await;
        let list_rooms = async || _ = client.get(node.url("/api/rooms")).bearer_auth(key).send().await;
        let sign_in = async || {
            let Ok(page) = client.post(node.url(SIGN_IN)).body(format!("key={key}")).send().await else { return };
            let code = page.headers().get("location").and_then(|it| it.to_str().ok()?.split(['=', '&']).nth(1));
            let _ = client.post(node.url("/auth/exchange")).json(&json!({ "code": code })).send().await;
        };
        let unfinished = [header(TEXT, MAX_MESSAGE_BYTES as u64), vec![b' '; MAX_MESSAGE_BYTES - 1]].concat();
        let leave_unfinished = async |number| {
            if let Ok(mut socket) = register(node, key, &format!("UNFINISHED{number}")).await {
                let _ = send(&mut socket, &unfinished).await;
                let _ = io::copy(&mut socket, &mut io::sink()).await;
            }
            sleep(PAUSE).await;
        };
        let pongs = header(PONG, 0).repeat(50_000);
        let keep_busy = async |number| {
            if let Ok(mut socket) = register(node, key, &format!("BUSY{number}")).await {
                while send(&mut socket, &pongs).await.is_ok() {}
            }
            sleep(PAUSE).await;
        };
        tokio::join!(
            repeat(REQUESTS_AT_ONCE, async |_| replay().await),
            repeat(REQUESTS_AT_ONCE, async |_| list_rooms().await),
            repeat(REQUESTS_AT_ONCE, async |_| sign_in().await),
            repeat(UNFINISHED_MESSAGES, leave_unfinished),
            repeat(BUSY_SOCKETS, keep_busy),
            hold(2 * self.max_sockets, async || register(node, key, "REPLACED").await),
        );
    }

    /// Made-up credentials name the victim's account, and half of them come from the victim's own address.
    pub async fn without_an_account(&self, victims_key: &str) {
        let node = &self.target;
        let clients = [None, Some(STRANGER)].map(|from| node.http_client(from));
        let made_up = || format!("{}{:016x}", &victims_key[..victims_key.len() - 16], rand::random::<u64>());
        let guess = async |number: usize| {
            let client = &clients[number % clients.len()];
            let _ = client.post(node.url("/auth/revoke")).bearer_auth(made_up()).send().await;
            let _ = client.get(node.url("/profile")).bearer_auth(made_up()).send().await;
            let _ = client.post(node.url(SIGN_IN)).body(format!("key={}", made_up())).send().await;
        };
        let upgrade = async |_| {
            if let Ok(mut socket) = node.connect(Some(STRANGER)).await {
                let _ = send(&mut socket, upgrade_request("GUESSED&role=mac", &made_up(), "").as_bytes()).await;
                let _ = socket.read_u8().await;
            }
        };
        let stay_silent = async || {
            // Faster, and the closed connections would use up the machine's ports.
            sleep(Duration::from_millis(1)).await;
            raw::connect_from(STRANGER, node.address).await
        };
        // These come on top of the others, because handshakes are too slow to use up the connections.
        let stay_silent_after_handshakes = async {
            if node.is_tls() {
                hold(self.max_sockets, async || node.connect(Some(STRANGER)).await).await;
            }
        };
        tokio::join!(
            repeat(4 * REQUESTS_AT_ONCE, guess),
            repeat(REQUESTS_AT_ONCE, async |number| _ = tokio::join!(upgrade(number), sleep(PAUSE))),
            hold(2 * self.max_sockets, stay_silent),
            stay_silent_after_handshakes,
        );
    }
}

async fn repeat(at_once: usize, work: impl AsyncFn(usize)) {
    let forever = async |number| loop {
        work(number).await;
        tokio::task::yield_now().await;
    };
    join_all((0..at_once).map(forever)).await;
}

/// Opens connections one after another, and keeps the latest without reading them.
async fn hold<T>(most: usize, open: impl AsyncFn() -> io::Result<T>) {
    let mut held = VecDeque::new();
    loop {
        match open().await {
            Ok(connection) => held.push_front(connection),
            Err(_) => sleep(PAUSE).await,
        }
        held.truncate(most);
    }
}

async fn register(node: &Target, key: &str, room: &str) -> io::Result<Stream> {
    // Another run of this fault has another account, which could not take the same room.
    let room = format!("{room}-{}", &key[key.len() - 8..]);
    let message = spell(&application(&room.parse().expect("a room id"), Role::Mac, 0, ""));
    let mut socket = node.connect(None).await?;
    send(&mut socket, &[upgrade_request(&room, key, "").into_bytes(), frame(TEXT, message.as_bytes())].concat())
        .await?;
    // Only the answer to the register has a closing brace, unless the upgrade is refused.
    let mut answer = Vec::new();
    while !answer.ends_with(b"}") && timeout(PATIENCE, socket.read_buf(&mut answer)).await.unwrap_or(Ok(0))? > 0 {}
    if answer.starts_with(b"HTTP/1.1 101") { Ok(socket) } else { Err(io::ErrorKind::ConnectionRefused.into()) }
}
