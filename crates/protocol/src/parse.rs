//! Decides what a client's message is, or names what is wrong with it.

use crate::fields::{Fields, Value};
use crate::{Inbound, Join, Malformed, PeerKeys, Register, recognise};
use std::borrow::Cow;
use std::str::FromStr;

/// The end of the year 9999, in Unix seconds. Later expiries are cut to it.
const END_OF_TIME: f64 = 253_402_300_799.0;

/// Why a message is invalid. The text names fields, and never repeats a payload or a hash.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    /// Its bytes are not text, as can happen in a binary frame.
    #[error("The message is not UTF-8")]
    NotUtf8,
    /// It does not start with `{`.
    #[error("The message is not a JSON object")]
    NotAnObject,
    /// Bad syntax, nesting that is too deep, or a known field that stands twice.
    #[error("The message is not valid JSON: {0}")]
    Json(String),
    /// Holds the first 32 characters of the `type`.
    #[error("Unknown message type {0:?}")]
    UnknownType(String),
    /// Names a required field that is absent, `null` or empty.
    #[error("The field `{0}` is missing or empty")]
    Missing(&'static str),
    /// Names a field, and the rule that its value breaks.
    #[error("The field `{0}` {1}")]
    Field(&'static str, Malformed),
}

/// Reads one whole message. The usual spellings of payloads and heartbeats take one pass and no allocation.
#[inline]
pub fn parse(message: &[u8]) -> Result<Inbound, Invalid> {
    recognise(message).map_or_else(|| parse_strictly(message), Ok)
}

/// [`parse`] without its fast path: the definition that the fast path must agree with.
pub fn parse_strictly(message: &[u8]) -> Result<Inbound, Invalid> {
    let mut fields = read_fields(message)?;
    match &*text(&mut fields, "type")?.ok_or(Invalid::Missing("type"))? {
        "relay" => text(&mut fields, "payload")?.map(|_| Inbound::Relay).ok_or(Invalid::Missing("payload")),
        "relay_batch" => check_payloads(&mut fields).map(|()| Inbound::RelayBatch),
        "heartbeat" => Ok(Inbound::Heartbeat),
        "register_room" => Ok(Inbound::Register(Box::new(Register {
            room_id: required(&mut fields, "room_id")?,
            secret_hash: required(&mut fields, "secret_hash")?,
            keys: peer_keys(&mut fields)?,
            pairing_token_hash: optional(&mut fields, "pairing_token_hash")?,
            pairing_token_expires_at: unix_seconds(&mut fields, "pairing_token_expires_at")?,
        }))),
        "join_room" => Ok(Inbound::Join(Box::new(Join {
            room_id: required(&mut fields, "room_id")?,
            keys: peer_keys(&mut fields)?,
            secret_hash: optional(&mut fields, "secret_hash")?,
            pairing_token_hash: optional(&mut fields, "pairing_token_hash")?,
        }))),
        other => Err(Invalid::UnknownType(other.chars().take(32).collect())),
    }
}

pub(crate) fn read_fields(message: &[u8]) -> Result<Fields<'_>, Invalid> {
    let text = str::from_utf8(message).map_err(|_| Invalid::NotUtf8)?;
    // serde's own complaint would quote the value.
    if !text.trim_ascii_start().starts_with('{') {
        return Err(Invalid::NotAnObject);
    }
    serde_json::from_str(text).map_err(|error| Invalid::Json(error.to_string()))
}

pub(crate) fn check_payloads(fields: &mut Fields<'_>) -> Result<(), Invalid> {
    match fields.take("payloads") {
        Value::Texts => Ok(()),
        Value::Null => Err(Invalid::Missing("payloads")),
        _ => Err(Invalid::Field("payloads", Malformed("an array of strings"))),
    }
}

fn peer_keys(fields: &mut Fields<'_>) -> Result<PeerKeys, Invalid> {
    Ok(PeerKeys {
        public_key: required(fields, "public_key")?,
        session_nonce: optional(fields, "session_nonce")?,
        ephemeral_key: optional(fields, "ephemeral_key")?,
    })
}

fn text<'a>(fields: &mut Fields<'a>, name: &'static str) -> Result<Option<Cow<'a, str>>, Invalid> {
    match fields.take(name) {
        Value::Text(text) => Ok(Some(text)),
        Value::Null => Ok(None),
        _ => Err(Invalid::Field(name, Malformed("a string"))),
    }
}

fn optional<T: FromStr<Err = Malformed>>(fields: &mut Fields<'_>, name: &'static str) -> Result<Option<T>, Invalid> {
    let given = text(fields, name)?.filter(|text| !text.is_empty());
    given.map(|text| text.parse().map_err(|rule| Invalid::Field(name, rule))).transpose()
}

fn required<T: FromStr<Err = Malformed>>(fields: &mut Fields<'_>, name: &'static str) -> Result<T, Invalid> {
    optional(fields, name)?.ok_or(Invalid::Missing(name))
}

fn unix_seconds(fields: &mut Fields<'_>, name: &'static str) -> Result<Option<u64>, Invalid> {
    match fields.take(name) {
        Value::Number(seconds) => Ok(Some(seconds.clamp(0.0, END_OF_TIME) as u64)),
        Value::Null => Ok(None),
        Value::Text(text) if text.is_empty() => Ok(None),
        _ => Err(Invalid::Field(name, Malformed("a number of Unix seconds"))),
    }
}
