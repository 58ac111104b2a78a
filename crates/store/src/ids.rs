//! The ids and the clock of stored records. Numbers stay below 2^53, which Lua holds exactly.

use serde::{Deserialize, Serialize};
use serde_with::{DeserializeFromStr, SerializeDisplay};
use std::fmt;
use std::net::IpAddr;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};
use tofu_relay_protocol::Malformed;
use utoipa::ToSchema;

/// A random id that is written, and stored, as eight hex digits.
macro_rules! hex_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, SerializeDisplay, DeserializeFromStr, ToSchema)]
        #[schema(value_type = String, pattern = "^[0-9a-f]{8}$")]
        pub struct $name(u32);

        impl $name {
            /// Has only 32 bits, so it may collide with an id in use.
            pub fn random() -> Self {
                Self(rand::random())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:08x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = Malformed;

            fn from_str(text: &str) -> Result<Self, Malformed> {
                let mut bytes = [0; 4];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| Malformed("eight hex digits"))?;
                Ok(Self(u32::from_be_bytes(bytes)))
            }
        }
    };
}

hex_id! {
    /// An account's `user_id`. It is no secret.
    AccountId
}

hex_id! {
    /// A token family, the API's `key_id`: one sign-in's key and refresh token, and all that refreshing makes of them.
    FamilyId
}

/// A client's IP address. It is stored as text, which `IpAddr` would not be in MessagePack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, SerializeDisplay, DeserializeFromStr, ToSchema)]
#[schema(value_type = String)]
pub struct Address(pub IpAddr);

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Address {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        text.parse().map(Self).map_err(|_| Malformed("an IP address"))
    }
}

/// One run of one gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    /// The caller of a script that has no seats, so that every node concerned is told.
    pub const NOBODY: Self = Self(0);

    /// Has 12 hex digits.
    pub fn random() -> Self {
        Self(rand::random_range(1..1 << 48))
    }

    /// The node's pub/sub channel.
    pub fn inbox(self) -> String {
        format!("tr:inbox:{self}")
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

/// A socket, among those of its node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SocketId(pub u64);

/// Microseconds since 1970. A room's versions are timestamps too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The year 2255: the latest time that Lua holds exactly.
    pub const MAX: Self = Self((1 << 53) - 1);

    /// By this machine's clock, which may differ from the store's.
    pub fn now() -> Self {
        Self::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    /// Saturates at [`MAX`](Self::MAX).
    pub fn from_unix_seconds(seconds: u64) -> Self {
        Self::default() + Duration::from_secs(seconds)
    }

    /// Rounded down.
    pub fn unix_millis(self) -> u64 {
        self.0 / 1000
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self((u128::from(self.0) + span.as_micros()).min(Self::MAX.0.into()) as u64)
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(u128::from(self.0).saturating_sub(span.as_micros()) as u64)
    }
}
