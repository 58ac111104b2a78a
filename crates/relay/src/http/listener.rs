//! Accepts connections, within a budget.

use super::connections::Connections;
use super::site::{Side, Site};
use crate::node::Node;
use rustix::process::{Resource, getrlimit};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::net::TcpListener;

/// Connections that are not WebSockets (yet). It leaves room for both ends of 10,000 rooms to come back at once.
const MAX_CONNECTIONS: usize = 20_000;
/// That many are taken even when sockets have all the files, so that the node can say so.
const SPARE_CONNECTIONS: usize = 32;
/// Left to the store, the admin listener and the reserve of connections.
const OTHER_FILES: usize = 160;
/// The kernel lowers it to its own limit.
const ACCEPT_QUEUE: i32 = 65_535;
/// Left to itself, the kernel would hold megabytes for a paused reader, and hide a slow reader's progress.
#[cfg(target_os = "linux")]
const UNSENT_BYTES_IN_KERNEL: u32 = 128 << 10;

/// Binds `address`, and fills in its port if that was 0. Without `both_families`, the system says if `[::]` takes IPv4.
pub fn bind(address: &mut SocketAddr, both_families: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(*address), Type::STREAM, None)?;
    if both_families && address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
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

pub async fn serve(site: Arc<Site>, listener: TcpListener) {
    let mut connections = Connections::default();
    loop {
        let accepted = tokio::select! {
            biased;
            Some(()) = connections.reap_one() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, peer)) => {
                let has_room = |count| match site.side {
                    Side::Public => has_room(&site.node, count),
                    Side::Admin => count < SPARE_CONNECTIONS,
                };
                connections.admit(&site, stream, peer.ip().to_canonical(), has_room).await;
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

/// Connections may use the files that sockets do not, whatever the limit on sockets is.
fn has_room(node: &Node, connections: usize) -> bool {
    let files = || getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
    connections < SPARE_CONNECTIONS
        || (connections < MAX_CONNECTIONS && connections + node.capacity.sockets.count() + OTHER_FILES < files())
}
