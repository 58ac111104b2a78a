//! Ids, keys and hashes: each its own type, checked once.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest as _, Sha256};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

/// Text that is not what its type needs. It holds the rule and never the text, which may be a secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("must be {0}")]
pub struct Malformed(pub &'static str);

/// Gives a type with `FromStr` a `Deserialize` that applies the same check.
macro_rules! deserialize_by_parsing {
    ($($name:ty),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}
deserialize_by_parsing!(RoomId, KeyText, Fingerprint, SecretHash, Digest);

/// A room's name. Its alphabet makes it safe in store keys, URLs and logs.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(value_type = String, pattern = "^[A-Za-z0-9_-]{1,64}$"))]
pub struct RoomId(Arc<str>);

impl RoomId {
    /// 1 to 64 of `A-Z a-z 0-9 _ -`. Case counts.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for RoomId {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-';
        if (1..=64).contains(&text.len()) && text.bytes().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err(Malformed("1 to 64 of A-Z a-z 0-9 _ -"))
        }
    }
}

impl fmt::Display for RoomId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// One of a room's two seats.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Role {
    /// Registers the room, and so pins it.
    Mac,
    /// The phone, which joins a registered room.
    Ios,
}

impl Role {
    /// The Mac first.
    pub const BOTH: [Self; 2] = [Self::Mac, Self::Ios];

    /// The peer's role.
    pub fn other(self) -> Self {
        match self {
            Self::Mac => Self::Ios,
            Self::Ios => Self::Mac,
        }
    }

    /// `mac` or `ios`, as in the URL's `role`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Mac => "mac",
            Self::Ios => "ios",
        }
    }
}

impl FromStr for Role {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        Self::BOTH.into_iter().find(|role| role.as_str() == text).ok_or(Malformed("mac or ios"))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A public key or a nonce. Clients write base64; the relay only compares and repeats it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(value_type = String))]
pub struct KeyText(Box<str>);

impl KeyText {
    /// The text as the client wrote it, of 1 to 256 bytes.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// A short name for the key that is safe to show.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint(*Sha256::digest(self.0.as_bytes()).first_chunk().expect("a digest has 32 bytes"))
    }

    /// Its first eight and last four characters, which `termonmac devices list` shows too. `None` unless it is base64,
    /// and so long that they leave most of it out.
    pub fn ends(&self) -> Option<String> {
        let is_base64 = self.0.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=-_".contains(&byte));
        (is_base64 && self.0.len() > 24).then(|| format!("{}...{}", &self.0[..8], &self.0[self.0.len() - 4..]))
    }
}

impl FromStr for KeyText {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        if (1..=256).contains(&text.len()) { Ok(Self(text.into())) } else { Err(Malformed("1 to 256 bytes")) }
    }
}

/// The first 16 hex digits of the SHA-256 of a public key's text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(value_type = String, pattern = "^[0-9a-f]{16}$"))]
pub struct Fingerprint([u8; 8]);

impl FromStr for Fingerprint {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let mut bytes = [0; 8];
        hex::decode_to_slice(text, &mut bytes).map(|()| Self(bytes)).map_err(|_| Malformed("16 hex digits"))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", u64::from_be_bytes(self.0))
    }
}

impl Serialize for Fingerprint {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The SHA-256 of a room secret or a pairing token. Whoever knows it gets in, so it is a secret itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SecretHash([u8; 32]);

impl SecretHash {
    /// The hash that a client sends for `secret`.
    pub fn of(secret: &str) -> Self {
        Self(Sha256::digest(secret.as_bytes()).into())
    }

    /// The form in which the store keeps it.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.0)
    }
}

impl FromStr for SecretHash {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        from_hex(text).map(Self)
    }
}

impl Serialize for SecretHash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        to_hex(&self.0, serializer)
    }
}

impl fmt::Debug for SecretHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretHash(..)")
    }
}

/// The SHA-256 of a bearer credential: enough to recognise it, and useless for presenting it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(value_type = String, pattern = "^[0-9a-f]{64}$"))]
pub struct Digest([u8; 32]);

impl Digest {
    /// Hashes without a salt, so equal credentials have equal digests.
    pub fn of(credential: &[u8]) -> Self {
        Self(Sha256::digest(credential).into())
    }

    /// The raw SHA-256.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// 64 lowercase digits, as it is stored.
    pub fn to_hex(&self) -> String {
        hex::encode(self.0)
    }
}

impl FromStr for Digest {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        from_hex(text).map(Self)
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        to_hex(&self.0, serializer)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Digest(..)")
    }
}

fn from_hex(text: &str) -> Result<[u8; 32], Malformed> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(text, &mut bytes).map_err(|_| Malformed("a SHA-256 hash as 64 hex digits"))?;
    Ok(bytes)
}

fn to_hex<S: Serializer>(bytes: &[u8; 32], serializer: S) -> Result<S::Ok, S::Error> {
    let mut digits = [0; 64];
    hex::encode_to_slice(bytes, &mut digits).expect("32 bytes are 64 digits");
    serializer.serialize_str(str::from_utf8(&digits).expect("hex digits are ASCII"))
}
