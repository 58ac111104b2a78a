//! No header lets a client choose its address, and an id or a credential is read only as it is written.
#![no_main]

#[path = "../../relay/src/http/headers.rs"]
mod headers;

use hyper::header::{AUTHORIZATION, COOKIE, HeaderMap, HeaderValue};
use libfuzzer_sys::fuzz_target;
use std::net::IpAddr;
use tofu_relay_protocol::{Digest, KeyText, RoomId, SecretHash};
use tofu_relay_store::{AccountId, ApiKey, RefreshToken, SignInCode};

const PROXY: [u8; 4] = [10, 0, 0, 1];
const CLIENT: [u8; 4] = [198, 51, 100, 7];

fuzz_target!(|input: &[u8]| {
    if let Ok(value) = HeaderValue::from_bytes(input) {
        check_headers(value);
    }
    if let Ok(text) = str::from_utf8(input) {
        check_ids(text);
    }
});

fn check_headers(claim: HeaderValue) {
    let (proxy, client) = (IpAddr::from(PROXY), IpAddr::from(CLIENT));
    let address = |lines: &[&HeaderValue], peer| {
        let lines = lines.iter().map(|&line| ("x-forwarded-for".parse().unwrap(), line.clone()));
        headers::client_address(&lines.collect(), peer, |hop| hop == proxy)
    };
    let seen = HeaderValue::from_str(&client.to_string()).unwrap();
    let appended = HeaderValue::from_bytes(&[claim.as_bytes(), b", ", seen.as_bytes()].concat()).unwrap();
    assert_eq!(address(&[&claim], client), client);
    assert_eq!(address(&[&claim, &seen], proxy), client);
    assert_eq!(address(&[&appended], proxy), client);
    // A trusted proxy may send anything at all.
    address(&[&claim], proxy);

    // Whatever another site's cookie holds, it does not hide ours.
    let line = HeaderValue::from_bytes(&[claim.as_bytes(), b"; ours=1"].concat()).unwrap();
    let request = HeaderMap::from_iter([(COOKIE, line), ("sec-fetch-site".parse().unwrap(), claim.clone())]);
    assert_eq!(headers::cookies(&request, "ours").last(), Some("1"));
    assert_eq!(headers::fetch_site(&request), claim.to_str().ok());

    let bearer = |value| headers::bearer(&HeaderMap::from_iter([(AUTHORIZATION, value)])).map(str::to_owned);
    if let Ok(token) = claim.to_str().map(str::trim) {
        let presented = HeaderValue::from_bytes(&[b"Bearer ", claim.as_bytes()].concat()).unwrap();
        assert_eq!(bearer(presented).unwrap_or_default(), token);
    }
    assert_ne!(bearer(claim).as_deref(), Some(""));
}

fn check_ids(text: &str) {
    if let Ok(id) = text.parse::<RoomId>() {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        assert!(is_plain && (1..=64).contains(&text.len()) && id.as_str() == text);
    }
    if let Ok(key) = text.parse::<KeyText>() {
        assert!(text.len() <= 256 && key.as_str() == text);
    }
    let is_hex = |digits: usize| text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    assert_eq!(text.parse::<SecretHash>().is_ok(), is_hex(64));
    assert_eq!(text.parse::<Digest>().is_ok(), is_hex(64));
    assert_eq!(text.parse::<AccountId>().is_ok(), is_hex(8));
    assert_eq!(format!("rdkey_{text}").parse::<ApiKey>().is_ok(), is_hex(32));
    assert_eq!(format!("rdcode_{text}").parse::<SignInCode>().is_ok(), is_hex(64));
    assert_eq!(format!("rdrt_{text}").parse::<RefreshToken>().is_ok(), is_hex(128));
}
