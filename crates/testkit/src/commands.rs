//! Copies a Redis connection command by command, so that a test can change each on its way.

use std::io;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

/// Its name, then its arguments.
pub type RedisCommand = Vec<Vec<u8>>;
pub type Rewrite = dyn Fn(&mut RedisCommand) + Send + Sync;

/// Wraps a script so that it makes all its changes, and its caller gets an error.
pub fn without_reply(source: &str) -> String {
    let (shebang, body) = source.split_once('\n').expect("a shebang line");
    format!("{shebang}\nlocal function run()\n{body}\nend run() return redis.error_reply('ERR lost')")
}

/// Returns when either end closes.
pub async fn copy(client: &mut TcpStream, server: &mut TcpStream, rewrite: &Rewrite) -> io::Result<()> {
    let ((from_client, mut to_client), (mut from_server, mut to_server)) = (client.split(), server.split());
    let commands = async {
        let mut from_client = BufReader::new(from_client);
        loop {
            let mut command = read_command(&mut from_client).await?;
            rewrite(&mut command);
            to_server.write_all(&redis::pack_command(&command)).await?;
        }
    };
    tokio::select! {
        ended = commands => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
    }
}

async fn read_command(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<RedisCommand> {
    let mut command = Vec::new();
    for _ in 0..read_length(input).await? {
        let mut word = vec![0; read_length(input).await?];
        input.read_exact(&mut word).await?;
        input.read_exact(&mut [0; b"\r\n".len()]).await?;
        command.push(word);
    }
    Ok(command)
}

/// A line such as `*3` or `$7`.
async fn read_length(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<usize> {
    let mut line = String::new();
    input.read_line(&mut line).await?;
    line.trim_matches(['*', '$', '\r', '\n']).parse().map_err(io::Error::other)
}
