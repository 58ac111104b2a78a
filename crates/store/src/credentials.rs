//! Bearer credentials. Each begins with its account's id, so that one script under one hash tag can check it.

use crate::AccountId;
use std::fmt;
use std::str::FromStr;
use tofu_relay_protocol::{Digest, Malformed};

const ACCOUNT_DIGITS: usize = 8;
const KEY_PREFIX: &str = "rdkey_";
const KEY_DIGITS: usize = 32;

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

impl ApiKey {
    /// The key in what a person pasted. It may have been wrapped, or have brought along quotes, `Bearer` or a sentence.
    pub fn pasted(text: &str) -> Option<Self> {
        let is_blank = |c: &char| c.is_whitespace() || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{feff}');
        let (start, _) = text.match_indices('r').find(|(at, _)| {
            text[*at..].chars().filter(|c| !is_blank(c)).take(KEY_PREFIX.len()).eq(KEY_PREFIX.chars())
        })?;
        let mut rest = text[start..].chars();
        let key: String = rest.by_ref().filter(|c| !is_blank(c)).take(KEY_PREFIX.len() + KEY_DIGITS).collect();
        let is_whole = !rest.as_str().starts_with(char::is_alphanumeric) && !rest.as_str().contains(KEY_PREFIX);
        key.parse().ok().filter(|_| is_whole)
    }
}

credential! {
    /// Buys a new key and a new refresh token.
    RefreshToken, "rdrt_", 128
}

credential! {
    /// Goes from the sign-in page to a Mac, which exchanges it once for a key of its own.
    SignInCode, "rdcode_", 64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_key_is_found_whole_or_not_at_all() {
        let key = ApiKey::generate(AccountId::random());
        let (key, pasted) = (key.reveal(), |text: String| ApiKey::pasted(&text).map(|key| key.text));
        for form in
            ["'K'", "‘K’", "“K”", "«K»", "Bearer K", "Authorization: bearer \"K\"", "Your key is K. Bye", "K\r\n"]
        {
            assert_eq!(pasted(form.replace('K', key)).as_deref(), Some(key), "{form}");
        }
        for cut in 1..key.len() {
            assert_eq!(pasted(format!("{}\n \u{200b}{}", &key[..cut], &key[cut..])).as_deref(), Some(key));
        }
        for text in [format!("{key}0"), format!("'{}'", &key[..37]), format!("{key} {key}"), "Bearer".to_owned()] {
            assert_eq!(pasted(text), None);
        }
    }
}
