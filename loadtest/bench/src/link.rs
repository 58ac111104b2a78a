//! A phone's link, emulated by a forwarder with a rate, a delay and a large buffer.

use crate::rooms::block_on;
use anyhow::Result;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;
use std::{io, thread};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

/// Half of the round trip.
const DELAY: Duration = Duration::from_millis(50);
const PACKET_BYTES: usize = 1460;
/// About 1 MB, which hides the phone's pace from the server as a proxy does.
const BUFFERED_PACKETS: usize = 700;
/// Longer than any run.
const LIFETIME: Duration = Duration::from_secs(120);

/// An address that takes one connection and forwards it to `server`, until either side closes.
pub fn open(server: SocketAddr, bytes_per_s: f64) -> Result<SocketAddr> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let forward = async move {
        let (mut phone, _) = TcpListener::from_std(listener)?.accept().await?;
        let mut server = TcpStream::connect(server).await?;
        phone.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_phone, to_phone), (from_server, to_server)) = (phone.split(), server.split());
        tokio::select! {
            up = carry(from_phone, to_server, bytes_per_s) => up,
            down = carry(from_server, to_phone, bytes_per_s) => down,
        }
    };
    // The phone sees a failure here as a closed socket.
    thread::spawn(|| block_on(async { Ok(timeout(LIFETIME, forward).await??) }));
    Ok(address)
}

async fn carry(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, bytes_per_s: f64) -> io::Result<()> {
    let (buffer, mut buffered) = mpsc::channel(BUFFERED_PACKETS);
    let take = async move {
        // Arrival times are computed, so that a late timer does not lower the rate.
        let (mut busy_until, mut packet) = (Instant::now(), [0; PACKET_BYTES]);
        while let length @ 1.. = from.read(&mut packet).await? {
            busy_until = busy_until.max(Instant::now()) + Duration::from_secs_f64(length as f64 / bytes_per_s);
            buffer.send((busy_until + DELAY, packet[..length].to_vec())).await.map_err(io::Error::other)?;
        }
        Ok(())
    };
    let deliver = async {
        while let Some((arrival, packet)) = buffered.recv().await {
            sleep_until(arrival).await;
            to.write_all(&packet).await?;
        }
        Ok(())
    };
    tokio::try_join!(take, deliver).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn bytes_take_their_time_at_the_rate_plus_the_delay() {
        let (sent, mut arrived, started) = (vec![7; 2_000_000], Vec::new(), Instant::now());
        carry(&sent[..], &mut arrived, 1e6).await.unwrap();
        assert!(arrived == sent);
        assert!(started.elapsed().abs_diff(Duration::from_secs(2) + DELAY) < Duration::from_millis(3));
    }
}
