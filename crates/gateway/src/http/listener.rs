//! Accepts connections and speaks HTTP on them, at a bounded cost for each and for all.

use super::node::Node;
use super::request::Request;
use super::router::{Side, route};
use crate::socket::Stream;
use hyper::StatusCode;
use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{Domain, Socket, Type};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::{sleep, timeout};

/// For the TLS handshake, for a request's headers, and for the silence between two requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 16 << 10;
/// After this, a connection is closed as soon as it is idle, and after as long again in any case.
const CONNECTION_LIFE: Duration = Duration::from_secs(60);
/// Connections that are not WebSockets (yet). It leaves room for both ends of 10,000 rooms to come back at once.
const MAX_CONNECTIONS: usize = 20_000;
/// That many are taken even when the node is full, so that it can say so.
const SPARE_CONNECTIONS: usize = 64;
/// When there is no room, the oldest connection that owes a request is dropped for a new one, if it has had this long.
const FAIR_CHANCE: Duration = Duration::from_secs(3);
const FULL_PAUSE: Duration = Duration::from_millis(20);
/// The kernel lowers it to its own limit.
const ACCEPT_QUEUE: i32 = 65_535;
/// Left to itself, the kernel would hold megabytes for a paused reader, and hide a slow reader's progress.
#[cfg(target_os = "linux")]
const UNSENT_BYTES_IN_KERNEL: u32 = 128 << 10;

/// Binds `address`, and fills in its port if that was 0.
pub fn bind(address: &mut SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(*address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these, which saves each two system calls.
    socket.set_tcp_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(UNSENT_BYTES_IN_KERNEL)?;
    socket.bind(&(*address).into())?;
    socket.listen(ACCEPT_QUEUE)?;
    let listener = TcpListener::from_std(socket.into())?;
    *address = listener.local_addr()?;
    Ok(listener)
}

pub async fn serve(node: Arc<Node>, listener: TcpListener, side: Side) {
    let mut connections = Connections::default();
    loop {
        let accepted = tokio::select! {
            biased;
            Some(()) = connections.reap_one() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, peer)) => {
                let limit = match side {
                    Side::Public => MAX_CONNECTIONS.min(node.capacity.free_sockets() + SPARE_CONNECTIONS),
                    Side::Admin => SPARE_CONNECTIONS,
                };
                if connections.tasks.len() >= limit {
                    while !connections.make_room().await {}
                }
                connections.spawn(node.clone(), stream, peer.ip().to_canonical(), side);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most likely out of file descriptors. The sockets that are open go on.
            Err(error) => {
                tracing::debug!(%error, "cannot accept a connection");
                connections.make_room().await;
            }
        }
    }
}

#[derive(Default)]
struct Connections {
    tasks: JoinSet<()>,
    by_age: BTreeMap<u64, Connection>,
    numbers: HashMap<Id, u64>,
    next_number: u64,
}

struct Connection {
    accepted_at: Instant,
    /// A whole request is being answered, so it is the client that waits.
    is_served: Arc<AtomicBool>,
    task: AbortHandle,
}

impl Connections {
    fn spawn(&mut self, node: Arc<Node>, stream: TcpStream, peer: IpAddr, side: Side) {
        let is_served = Arc::<AtomicBool>::default();
        let task = self.tasks.spawn(serve_connection(node, stream, peer, side, is_served.clone()));
        self.numbers.insert(task.id(), self.next_number);
        self.by_age.insert(self.next_number, Connection { accepted_at: Instant::now(), is_served, task });
        self.next_number += 1;
    }

    async fn reap_one(&mut self) -> Option<()> {
        let id = self.tasks.join_next_with_id().await?.map_or_else(|error| error.id(), |(id, ())| id);
        self.by_age.remove(&self.numbers.remove(&id)?);
        Some(())
    }

    /// Without this, connections that send nothing could keep everyone else out. Returns whether one has ended.
    async fn make_room(&mut self) -> bool {
        let mut old_enough = self.by_age.values().take_while(|it| it.accepted_at.elapsed() >= FAIR_CHANCE);
        if let Some(idler) = old_enough.find(|it| !it.is_served.load(Relaxed)) {
            idler.task.abort();
        }
        tokio::select! {
            Some(()) = self.reap_one() => true,
            () = sleep(FULL_PAUSE) => false,
        }
    }
}

async fn serve_connection(node: Arc<Node>, stream: TcpStream, peer: IpAddr, side: Side, is_served: Arc<AtomicBool>) {
    let stream = match node.config.tls.as_ref().filter(|_| side == Side::Public) {
        None => Stream::Plain(stream),
        Some(tls) => match Box::pin(timeout(HEADER_TIMEOUT, tls.acceptor().accept(stream))).await {
            Ok(Ok(stream)) => Stream::Tls(Box::new(stream)),
            _ => return,
        },
    };
    let service = service_fn(|request: Request| async {
        is_served.store(request.body().is_end_stream(), Relaxed);
        let reply = route(&node, side, request, peer).await;
        is_served.store(reply.status() == StatusCode::SWITCHING_PROTOCOLS, Relaxed);
        Ok::<_, Infallible>(reply)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(MAX_HEADER_BYTES);
    // A request runs to its end though its client hangs up, so that no change goes unannounced.
    builder.half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    if timeout(CONNECTION_LIFE, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(CONNECTION_LIFE, connection).await;
    }
}
