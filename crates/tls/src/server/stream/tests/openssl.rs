//! The server's TLS against `openssl s_client`, which shares no code with rustls.

use super::*;
use std::process::Stdio;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(120);
const TLS12_SUITES: [&str; 3] =
    ["ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384", "ECDHE-ECDSA-CHACHA20-POLY1305"];
const TLS13_SUITES: [&str; 3] = ["TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256"];

struct OpenSsl {
    process: Child,
    input: ChildStdin,
    output: ChildStdout,
    log: Lines<BufReader<ChildStderr>>,
    stream: Box<TlsStream>,
}

impl OpenSsl {
    async fn connect(suite: &str, flags: &[&str]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let version = if TLS13_SUITES.contains(&suite) { ["-tls1_3", "-ciphersuites"] } else { ["-tls1_2", "-cipher"] };
        let mut command = Command::new("openssl");
        command.args(["s_client", "-brief", "-connect", &listener.local_addr().unwrap().to_string()]);
        command.args(version).arg(suite).args(flags).kill_on_drop(true);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stream = TlsStream::accept(listener.accept().await.unwrap().0, &Server::new().configs).await.unwrap();
        let (input, output) = (process.stdin.take().unwrap(), process.stdout.take().unwrap());
        let log = BufReader::new(process.stderr.take().unwrap()).lines();
        let mut client = Self { process, input, output, log, stream };
        client.logs(&format!("Ciphersuite: {suite}")).await;
        client
    }

    async fn logs(&mut self, words: &str) {
        while !self.log.next_line().await.unwrap().expect(words).contains(words) {}
    }

    /// A letter is a command only at the start of a read, so nothing may follow until it is acknowledged.
    async fn command(&mut self, letter: char, acknowledgement: &str) {
        self.input.write_all(format!("{letter}\n").as_bytes()).await.unwrap();
        self.logs(acknowledgement).await;
    }

    async fn echo(&mut self, len: usize) {
        // None of these is a command.
        let bytes = Vec::from_iter((0..b'A').cycle().take(len));
        pass(&mut self.input, &mut self.stream, &bytes).await;
        pass(&mut self.stream, &mut self.output, &bytes).await;
    }

    async fn close(mut self) {
        drop(self.input);
        assert_eq!(self.stream.read(&mut [0]).await.unwrap(), 0);
        // A fatal alert would forbid writing.
        assert!(self.stream.may_write && self.stream.held_bytes() == 0);
        self.stream.shutdown().await.unwrap();
        assert!(self.process.wait().await.unwrap().success());
    }
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn every_suite_carries_data_in_whole_small_and_padded_records() {
    let test = async {
        for suite in TLS12_SUITES.into_iter().chain(TLS13_SUITES) {
            for flags in [&[][..], &["-max_send_frag", "512"], &["-record_padding", "4096"]] {
                let mut client = OpenSsl::connect(suite, flags).await;
                for len in [1, 2, 16_383, 16_384, 16_385, 4 << 20] {
                    client.echo(len).await;
                }
                client.close().await;
            }
        }
    };
    timeout(PATIENCE, test).await.unwrap();
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn keys_are_updated_by_either_side() {
    let test = async {
        for suite in TLS13_SUITES {
            let mut client = OpenSsl::connect(suite, &[]).await;
            for _ in 0..MAX_RECORDS_WITHOUT_DATA {
                // Only the capital asks for our update too.
                for (letter, records_under_our_key) in [('K', 1), ('k', 2)] {
                    client.command(letter, "KEYUPDATE").await;
                    client.echo(1).await;
                    assert_eq!(client.stream.records.sending.records(), records_under_our_key);
                }
            }
            client.stream.records.records_per_key = 5;
            client.echo(1 << 20).await;
            assert!(client.stream.records.sending.records() < 5);
            client.close().await;
        }
    };
    timeout(PATIENCE, test).await.unwrap();
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn renegotiation_gets_a_fatal_alert() {
    let test = async {
        let mut client = OpenSsl::connect(TLS12_SUITES[0], &[]).await;
        client.command('R', "RENEGOTIATING").await;
        assert_eq!(client.stream.read_u8().await.unwrap_err().kind(), ErrorKind::InvalidData);
        client.stream.shutdown().await.unwrap();
        client.logs("alert unexpected message").await;
    };
    timeout(PATIENCE, test).await.unwrap();
}
