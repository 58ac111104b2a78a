//! The operator's commands against a reply that they cannot read.

use crate::support::{Run, run};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

fn run_against(reply: &Value, args: &[&str]) -> Run {
    let (listener, body) = (TcpListener::bind("127.0.0.1:0").unwrap(), reply.to_string());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        let (stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().map(Result::unwrap).find(String::is_empty);
        write!(&stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    run(&[args, &["--admin-listen", &address]].concat())
}

#[test]
fn json_has_all_that_the_relay_sent_even_if_the_text_cannot_be_made() {
    let page = json!({ "rooms": [{ "shape": "new" }], "next": null, "total": 1 });
    assert_eq!(run_against(&page, &["room", "list", "--json"]).json(), page);
    run_against(&page, &["room", "list"]).fails(&["--json"]);
}
