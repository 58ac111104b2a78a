//! A loopback TCP proxy that cuts, refuses or silently swallows connections, or rewrites Redis commands.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use crate::Port;
use crate::commands::{self, RedisCommand, Rewrite};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Forward,
    Swallow,
    Cut,
}

struct State {
    target: Mutex<SocketAddr>,
    refusing: AtomicBool,
    rewrite: Option<Box<Rewrite>>,
    /// Oldest first.
    connections: Mutex<Vec<watch::Sender<Fate>>>,
}

/// Runs on a thread of its own, so it goes on while a test blocks.
pub struct FaultProxy {
    state: Arc<State>,
    runtime: Option<Runtime>,
    port: Port,
}

impl FaultProxy {
    pub fn start(target: SocketAddr) -> Self {
        Self::start_with(target, None)
    }

    /// In front of a Redis without TLS. While `rewrite` blocks, nothing passes on any connection.
    pub fn rewriting(target: SocketAddr, rewrite: impl Fn(&mut RedisCommand) + Send + Sync + 'static) -> Self {
        Self::start_with(target, Some(Box::new(rewrite)))
    }

    fn start_with(target: SocketAddr, rewrite: Option<Box<Rewrite>>) -> Self {
        let port = Port::reserve();
        let listener = std::net::TcpListener::bind(port.addr()).expect("the reserved port is free");
        listener.set_nonblocking(true).expect("a non-blocking listener");
        let state =
            Arc::new(State { target: target.into(), refusing: false.into(), rewrite, connections: Mutex::default() });
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_io().build().expect("a runtime");
        runtime.spawn(accept(listener, state.clone()));
        let proxy = Self { state, runtime: Some(runtime), port };
        proxy.retarget(target);
        proxy
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// The URL of a Redis behind the proxy.
    pub fn redis_url(&self) -> String {
        format!("redis://{}", self.addr())
    }

    /// Sends new connections elsewhere, as a changed DNS record would.
    pub fn retarget(&self, target: SocketAddr) {
        assert!(target.ip().is_loopback(), "faults are for loopback only");
        *self.state.target.lock().unwrap() = target;
    }

    /// Closes every connection. New ones are served.
    pub fn cut(&self) {
        self.doom(Fate::Cut, |_| true);
    }

    /// Closes every connection, and each new one at once, until [`Self::heal`].
    pub fn refuse(&self) {
        self.state.refusing.store(true, Ordering::SeqCst);
        self.cut();
    }

    /// Leaves every connection half-open for good: nothing passes, and neither end is told. New ones are served.
    pub fn black_hole(&self) {
        self.doom(Fate::Swallow, |_| true);
    }

    /// [`Self::black_hole`] for one of the open connections, counted from the oldest.
    pub fn black_hole_one(&self, index: usize) {
        assert!(index < self.connections(), "there is no connection {index}");
        self.doom(Fate::Swallow, |other| other == index);
    }

    /// Serves new connections again.
    pub fn heal(&self) {
        self.state.refusing.store(false, Ordering::SeqCst);
    }

    /// How many connections are being forwarded.
    pub fn connections(&self) -> usize {
        self.state.connections.lock().unwrap().iter().filter(|fate| is_forwarding(fate)).count()
    }

    fn doom(&self, fate: Fate, chosen: impl Fn(usize) -> bool) {
        let connections = self.state.connections.lock().unwrap();
        let open = connections.iter().filter(|connection| fate == Fate::Cut || is_forwarding(connection));
        for (_, connection) in open.enumerate().filter(|(index, _)| chosen(*index)) {
            connection.send_replace(fate);
        }
    }
}

impl Drop for FaultProxy {
    fn drop(&mut self) {
        // A plain drop would block, which an async test may not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn is_forwarding(connection: &watch::Sender<Fate>) -> bool {
    !connection.is_closed() && *connection.borrow() == Fate::Forward
}

async fn accept(listener: std::net::TcpListener, state: Arc<State>) {
    let listener = TcpListener::from_std(listener).expect("the listener joins the runtime");
    while let Ok((client, _)) = listener.accept().await {
        let mut connections = state.connections.lock().unwrap();
        if !state.refusing.load(Ordering::SeqCst) {
            let (sender, fate) = watch::channel(Fate::Forward);
            connections.retain(|connection| !connection.is_closed());
            connections.push(sender);
            tokio::spawn(forward(client, state.clone(), fate));
        }
    }
}

async fn forward(mut client: TcpStream, state: Arc<State>, mut fate: watch::Receiver<Fate>) -> std::io::Result<()> {
    let target = *state.target.lock().unwrap();
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let copy = async {
        match &state.rewrite {
            Some(rewrite) => commands::copy(&mut client, &mut server, rewrite).await,
            None => copy_bidirectional(&mut client, &mut server).await.map(drop),
        }
    };
    tokio::select! {
        biased;
        _ = fate.wait_for(|fate| *fate != Fate::Forward) => {}
        ended = copy => return ended,
    }
    let _ = fate.wait_for(|fate| *fate == Fate::Cut).await;
    Ok(())
}
