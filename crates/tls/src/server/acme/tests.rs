//! What Pebble cannot be made to do, from a small imitation of an authority.

use super::*;
use crate::server::Tls;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

/// Answers the request for an account with `status`, which may go on with headers, and `body`. Returns the concern.
async fn concern_after(status: &'static str, body: String) -> String {
    let (folder, pair) =
        (tempfile::tempdir().unwrap(), rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let pem = folder.path().join("authority.pem");
    std::fs::write(&pem, pair.cert.pem() + &pair.signing_key.serialize_pem()).unwrap();
    let (acceptor, listener) =
        (Tls::load(&pem, &pem).unwrap().acceptor(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("https://{}/", listener.local_addr().unwrap());
    let directory = json!({ "newNonce": url, "newAccount": url, "newOrder": url }).to_string();
    tokio::spawn(async move {
        loop {
            let mut stream = BufReader::new(acceptor.accept(listener.accept().await.unwrap().0).await.unwrap());
            let mut request = String::new();
            stream.read_line(&mut request).await.unwrap();
            let (status, body) = if request.starts_with("POST") { (status, &body) } else { ("200 OK", &directory) };
            let head = format!("HTTP/1.1 {status}\r\nReplay-Nonce: n\r\nContent-Length: {}\r\n\r\n", body.len());
            let _ = stream.write_all((head + if request.starts_with("HEAD") { "" } else { body }).as_bytes()).await;
            let _ = stream.flush().await;
            let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
        }
    });

    let authority = Authority::new(url.parse().unwrap(), Some(&pem)).unwrap();
    let tls = Tls::automatic(Acme::new("a.test".parse().unwrap(), None, authority, folder.path()));
    tokio::spawn(tls.clone().watch());
    let paused = async {
        loop {
            match tls.concern().filter(|concern| concern.contains("The next try")) {
                Some(concern) => return concern,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    };
    timeout(Duration::from_secs(60), paused).await.unwrap()
}

#[tokio::test]
async fn a_rate_limit_is_waited_out() {
    let problem = json!({ "type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many\naccounts" });
    let earliest = date(SystemTime::now() + Duration::from_secs(86_400));
    let concern = concern_after("429 Too Many Requests\r\nRetry-After: 86400", problem.to_string()).await;
    assert!(concern.contains("rate limit is reached. The authority said: too many accounts"), "{concern}");
    assert!(*concern.rsplit(' ').next().unwrap() >= *earliest, "{concern}");
}

#[tokio::test]
async fn a_broken_authority_is_named() {
    assert!(concern_after("503 Unavailable", "<html>".into()).await.contains("out of reach: it answered 503"));
    assert!(concern_after("404 Not Found", "<html>".into()).await.contains("does not answer in ACME"));
    assert!(concern_after("201 Created", "x".repeat(2 << 20)).await.contains("limit"));
}
