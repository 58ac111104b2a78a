//! Reads which key exchanges a ClientHello offers (RFC 8446, section 4.1.2). rustls does not show its key shares.
//!
//! The result only picks a configuration. rustls parses the same bytes again, and refuses what is malformed.

use super::cipher::HEADER_BYTES;
use rustls::NamedGroup;

/// A handshake message's type and length, then the version and the random bytes.
const FIXED_FIELDS_BYTES: usize = 4 + 2 + 32;
const SUPPORTED_GROUPS: u16 = 10;
const KEY_SHARE: u16 = 51;

/// The first of `ours` that the client sent a key share for or, failing that, supports.
/// `None` if there is none, or if the first record is not a whole ClientHello.
pub fn choose_group(record: &[u8], ours: impl Iterator<Item = NamedGroup> + Clone) -> Option<NamedGroup> {
    let mut hello = record.get(HEADER_BYTES + FIXED_FIELDS_BYTES..)?;
    // The session id, the cipher suites and the compression methods.
    for length_bytes in [1, 2, 1] {
        take_vector(&mut hello, length_bytes)?;
    }
    let extensions = take_vector(&mut hello, 2)?;
    let list = |wanted| {
        let mut body = entries(extensions).find(|(kind, _)| *kind == wanted)?.1;
        take_vector(&mut body, 2)
    };
    let (shares, groups) = (list(KEY_SHARE).unwrap_or_default(), list(SUPPORTED_GROUPS)?.as_chunks().0);
    let has_share = |group: &NamedGroup| entries(shares).any(|(kind, _)| kind == u16::from(*group));
    let is_supported = |group: &NamedGroup| groups.contains(&group.to_array());
    ours.clone().find(has_share).or_else(|| ours.clone().find(is_supported))
}

/// Extensions and key shares are both a two-byte type followed by a vector.
fn entries(mut list: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let kind = list.split_off(..2)?.try_into().ok()?;
        Some((u16::from_be_bytes(kind), take_vector(&mut list, 2)?))
    })
}

fn take_vector<'a>(bytes: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
    let length = bytes.split_off(..length_bytes)?.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte));
    bytes.split_off(..length)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use rustls::{ClientConfig, ClientConnection, RootCertStore};

    const OURS: [NamedGroup; 2] = [NamedGroup::X25519MLKEM768, NamedGroup::X25519];

    fn hello() -> Vec<u8> {
        let config = ClientConfig::builder_with_provider(crate::crypto_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap();
        let config = config.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let mut record = Vec::new();
        ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap().write_tls(&mut record).unwrap();
        record
    }

    #[test]
    fn only_a_whole_hello_gives_a_group() {
        let hello = hello();
        for cut in 0..hello.len() {
            assert_eq!(choose_group(&hello[..cut], OURS.into_iter()), None);
        }
        assert_eq!(choose_group(&hello, OURS.into_iter()), Some(NamedGroup::X25519MLKEM768));
    }

    #[test]
    fn a_damaged_hello_gives_one_of_our_groups_or_none() {
        let (hello, mut random) = (hello(), StdRng::seed_from_u64(1));
        for _ in 0..20_000 {
            let mut damaged = hello.clone();
            for _ in 0..4 {
                damaged[random.random_range(..hello.len())] = random.random();
            }
            assert!(choose_group(&damaged, OURS.into_iter()).is_none_or(|group| OURS.contains(&group)));
        }
    }
}
