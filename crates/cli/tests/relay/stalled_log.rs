//! A node whose standard output and standard error are not being read.

use crate::deployment::{PROGRAM, metric_at};
use rustix::process::{Pid, Signal, kill_process};
use std::io::{ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use tempfile::TempDir;
use tofu_relay_relay::telemetry::{LogFormat, Telemetry, log_panics};
use tofu_relay_testkit::{ADMIN_TOKEN, PATIENCE, Port, eventually, http};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::timeout;

const DROPPED: &str = "tofu_relay_log_lines_dropped_total";

/// A process with both streams on one socket, as under systemd. The socket is full before the process starts.
struct Stalled {
    child: Child,
    output: Lines<BufReader<tokio::net::UnixStream>>,
}

impl Stalled {
    fn spawn(mut command: Command, is_blocking: bool) -> Self {
        let (reader, mut writer) = UnixStream::pair().unwrap();
        writer.set_nonblocking(true).unwrap();
        let full = std::iter::repeat_with(|| writer.write(b"\n")).find_map(Result::err);
        assert_eq!(full.unwrap().kind(), ErrorKind::WouldBlock);
        writer.set_nonblocking(!is_blocking).unwrap();
        reader.set_nonblocking(true).unwrap();
        command.stdout(OwnedFd::from(writer.try_clone().unwrap())).stderr(OwnedFd::from(writer));
        let output = BufReader::new(tokio::net::UnixStream::from_std(reader).unwrap()).lines();
        Self { child: command.kill_on_drop(true).spawn().unwrap(), output }
    }

    /// Reads up to and including the first line that has `text`.
    async fn read_until(&mut self, text: &str) -> Vec<String> {
        let mut lines = Vec::new();
        while !lines.last().is_some_and(|line: &String| line.contains(text)) {
            let line = timeout(PATIENCE, self.output.next_line()).await.expect(text).unwrap().expect(text);
            lines.extend(Some(line).filter(|line| !line.is_empty()));
        }
        lines
    }

    fn terminate(&self) {
        kill_process(Pid::from_raw(self.child.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    }

    async fn exit(&mut self) -> ExitStatus {
        timeout(PATIENCE, self.child.wait()).await.expect("the process exits").unwrap()
    }
}

/// Where a node listens and keeps its store.
struct Place {
    public: Port,
    admin: Port,
    folder: TempDir,
}

impl Place {
    fn new() -> Self {
        Self { public: Port::reserve(), admin: Port::reserve(), folder: tempfile::tempdir().unwrap() }
    }

    fn serve(&self, flags: &[&str]) -> Command {
        let mut command = Command::new(PROGRAM);
        command.env_clear().args(["serve", "--admin-token", ADMIN_TOKEN, "--data-dir"]).arg(self.folder.path());
        command.args([format!("--listen={}", self.public.addr()), format!("--admin-listen={}", self.admin.addr())]);
        command.args(flags);
        command
    }

    async fn wait_for_health(&self) {
        let ask = || http::try_request(http::Method::GET, self.public.addr(), "/healthz", None, None);
        eventually("/healthz", || async { ask().await.is_ok_and(|reply| reply.status == 200) }).await;
    }

    /// Makes the node log that many `import_finished` lines.
    async fn cause_lines(&self, count: usize) {
        let request =
            format!("POST /admin/import/finish HTTP/1.1\r\nHost: relay\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n\r\n");
        let mut stream = BufReader::new(TcpStream::connect(self.admin.addr()).await.unwrap());
        for _ in 0..count {
            stream.write_all(request.as_bytes()).await.unwrap();
            let mut reply = Vec::new();
            timeout(PATIENCE, stream.read_until(b'}', &mut reply)).await.expect("the node answers").unwrap();
            assert!(reply.starts_with(b"HTTP/1.1 200"));
        }
    }
}

/// Returns the line that counts the dropped lines, and what it should say.
async fn overflow(format: &str) -> (String, usize) {
    let place = Place::new();
    let mut node = Stalled::spawn(place.serve(&["--log-format", format, "--log-level", "off,audit=info"]), true);
    place.wait_for_health().await;
    let mut caused = 0;
    while metric_at(place.admin.addr(), DROPPED).await == 0.0 {
        assert!(caused < 30_000, "the queue has no limit");
        place.cause_lines(500).await;
        caused += 500;
    }
    place.wait_for_health().await;

    let dropped = metric_at(place.admin.addr(), DROPPED).await as usize;
    let mut lines = node.read_until("dropped log lines").await;
    assert_eq!(lines.iter().filter(|line| line.contains("import_finished")).count() + dropped, caused);
    (lines.pop().unwrap(), dropped)
}

#[tokio::test]
async fn lines_beyond_the_queue_are_counted_in_text() {
    let (line, dropped) = overflow("text").await;
    assert!(line.contains(" WARN ") && line.ends_with(&format!(" dropped={dropped}")), "{line}");
}

#[tokio::test]
async fn lines_beyond_the_queue_are_counted_in_json() {
    let (line, dropped) = overflow("json").await;
    assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["dropped"], dropped);
}

#[tokio::test]
async fn a_new_node_serves_and_stops_though_it_can_print_nothing() {
    let place = Place::new();
    let mut node = Stalled::spawn(place.serve(&[]), true);
    place.wait_for_health().await;
    place.cause_lines(10).await;
    node.terminate();
    assert!(node.exit().await.success());
}

#[tokio::test]
async fn a_node_that_cannot_start_exits_though_it_can_print_nothing() {
    let place = Place::new();
    let _taken = std::net::TcpListener::bind(place.public.addr()).unwrap();
    assert_eq!(Stalled::spawn(place.serve(&[]), true).exit().await.code(), Some(1));
}

#[tokio::test]
async fn the_error_of_a_failed_start_follows_the_log() {
    let place = Place::new();
    let _taken = std::net::TcpListener::bind(place.public.addr()).unwrap();
    let output = place.serve(&[]).env("OTEL_TRACES_EXPORTER", "zipkin").output().await.unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(text.contains("zipkin") && text.lines().last().unwrap().starts_with("error: cannot listen"), "{text}");
}

#[tokio::test]
async fn queued_lines_are_written_before_the_exit() {
    for is_blocking in [true, false] {
        let place = Place::new();
        // With an account in the store, no key is printed.
        let mut first = Stalled::spawn(place.serve(&[]), true);
        first.read_until("pairing code").await;
        first.child.kill().await.unwrap();

        let mut node = Stalled::spawn(place.serve(&[]), is_blocking);
        place.wait_for_health().await;
        place.cause_lines(1000).await;
        node.terminate();
        eventually("the listener closes", || async { TcpStream::connect(place.public.addr()).await.is_err() }).await;
        let lines = node.read_until("stopped").await;
        assert_eq!(lines.iter().filter(|line| line.contains("import_finished")).count(), 1000);
        assert!(node.exit().await.success());
    }
}

/// No input makes the relay panic, so this test runs itself again as the process that does.
#[tokio::test]
async fn a_panic_is_logged_at_any_level_and_waits_for_no_reader() {
    if std::env::var_os("PANIC_NOW").is_some() {
        let _telemetry = Telemetry::start(LogFormat::Json, "off").unwrap();
        log_panics();
        let _ = std::panic::catch_unwind(|| panic!("on\npurpose"));
        // Like the abort in a release build, this runs no destructor.
        std::process::exit(70);
    }
    let panicking = || {
        let mut command = Command::new("sh");
        // The test harness would wait for its standard output.
        command.args(["-c", r#"exec "$0" "$@" >/dev/null"#]).arg(std::env::current_exe().unwrap());
        command.args(["--nocapture", "a_panic_is_logged_at_any_level"]).env_clear().env("PANIC_NOW", "1");
        command
    };
    let line: serde_json::Value = serde_json::from_slice(&panicking().output().await.unwrap().stderr).unwrap();
    assert_eq!(line["message"], "panicked: on\npurpose");
    assert!(line["location"].as_str().unwrap().contains(file!()));
    assert_eq!(Stalled::spawn(panicking(), true).exit().await.code(), Some(70));
}
