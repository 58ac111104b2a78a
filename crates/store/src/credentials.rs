//! Bearer credentials. Each begins with its account's id, so that one script under one hash tag can check it.

use crate::AccountId;
use std::fmt;
use std::str::FromStr;
use tofu_relay_protocol::{Digest, Malformed};

const ACCOUNT_DIGITS: usize = 8;

macro_rules! credential {
    ($(#[$doc:meta])* $name:ident, $prefix:literal, $digits:literal) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $name {
            account: AccountId,
            text: String,
        }

        impl $name {
            /// A new random credential. It opens nothing until a call has stored it.
            pub fn generate(account: AccountId) -> Self {
                let secret: [u8; ($digits - ACCOUNT_DIGITS) / 2] = rand::random();
                Self { account, text: format!("{}{account}{}", $prefix, hex::encode(secret)) }
            }

            /// The account that it claims to belong to.
            pub fn account(&self) -> AccountId {
                self.account
            }

            /// The form in which the store keeps it.
            pub fn digest(&self) -> Digest {
                Digest::of(self.text.as_bytes())
            }

            /// The credential itself, for its holder's eyes only.
            pub fn reveal(&self) -> &str {
                &self.text
            }
        }

        impl FromStr for $name {
            type Err = Malformed;

            fn from_str(text: &str) -> Result<Self, Malformed> {
                let digits = text
                    .strip_prefix($prefix)
                    .filter(|digits| digits.len() == $digits && digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
                    .ok_or(Malformed(concat!($prefix, " and ", $digits, " hex digits")))?;
                Ok(Self { account: digits[..ACCOUNT_DIGITS].parse()?, text: text.to_owned() })
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(concat!(stringify!($name), "(..)"))
            }
        }
    };
}

credential! {
    /// Opens sockets and the HTTP API. It has 96 random bits.
    ApiKey, "rdkey_", 32
}

credential! {
    /// Buys a new key and a new refresh token.
    RefreshToken, "rdrt_", 128
}

credential! {
    /// Goes from the sign-in page to a Mac, which exchanges it once for a key of its own.
    SignInCode, "rdcode_", 64
}
