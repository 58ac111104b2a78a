//! A WebSocket echo server on the gateway's own socket layer, for conformance suites. `echo [ADDRESS]`

use fastwebsockets::OpCode;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use tofu_relay_protocol::MAX_MESSAGE_BYTES;
use tofu_relay_relay::socket::{BufferPool, Event, Filled, READ_BUFFER_BYTES, Transport, WebSocket};
use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let listener = TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:0")).await?;
    println!("ws://{}", listener.local_addr()?);
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service = service_fn(|mut request| async {
            let upgraded = hyper::upgrade::on(&mut request);
            tokio::spawn(async {
                let parts = upgraded.await.ok()?.downcast::<TokioIo<Transport>>().ok()?;
                let mut socket = WebSocket::new(parts.io.into_inner(), &parts.read_buf);
                let (mut buffer, mut pool) = (vec![0; READ_BUFFER_BYTES], BufferPool::default());
                poll_fn(|cx| echo(&mut socket, &mut buffer, &mut pool, cx)).await;
                Some(())
            });
            fastwebsockets::upgrade::upgrade(request).map(|(reply, _)| reply)
        });
        tokio::spawn(
            http1::Builder::new().serve_connection(TokioIo::new(Transport::Plain(stream)), service).with_upgrades(),
        );
    }
}

fn echo(socket: &mut WebSocket, buffer: &mut [u8], pool: &mut BufferPool, cx: &mut Context<'_>) -> Poll<()> {
    loop {
        ready!(socket.poll_flush(cx, pool));
        if socket.is_finished() {
            return Poll::Ready(());
        }
        let Filled::Bytes(mut input) = ready!(socket.poll_fill(cx, buffer)) else { continue };
        while let Some(event) = socket.next(&mut input, MAX_MESSAGE_BYTES, pool) {
            let Event::Message(message) = event else { continue };
            match message.check_text() {
                Ok(()) => socket.send(if message.binary { OpCode::Binary } else { OpCode::Text }, &message.data, pool),
                Err(close) => socket.close(close, pool),
            }
        }
        socket.keep(input);
    }
}
