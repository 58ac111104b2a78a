//! The key exchange is chosen from what a ClientHello really offers, as rustls reads it too.
#![no_main]

#[allow(dead_code)]
#[path = "../../tls/src/server/cipher.rs"]
mod cipher;
#[path = "../../tls/src/server/client_hello.rs"]
mod client_hello;

use libfuzzer_sys::arbitrary::{self, Arbitrary};
use libfuzzer_sys::fuzz_target;
use rustls::NamedGroup;
use rustls::server::Acceptor;

const OURS: [NamedGroup; 4] =
    [NamedGroup::X25519MLKEM768, NamedGroup::X25519, NamedGroup::secp256r1, NamedGroup::secp384r1];
const SUPPORTED_GROUPS: u16 = 10;
const SIGNATURE_ALGORITHMS: u16 = 13;
const KEY_SHARE: u16 = 51;

#[derive(Debug, Arbitrary)]
enum Case<'a> {
    /// With bytes to overwrite afterwards.
    Built(Hello<'a>, Vec<(u16, u8)>),
    Raw(&'a [u8]),
}

#[derive(Debug, Arbitrary)]
struct Hello<'a> {
    session_id: Option<[u8; 32]>,
    groups: Vec<Group>,
    shares: Option<Vec<(Group, &'a [u8])>>,
    other_extensions: Vec<(u16, &'a [u8])>,
    rotation: u8,
}

#[derive(Debug, Arbitrary)]
enum Group {
    Ours(u8),
    Any(u16),
}

fuzz_target!(|case: Case| match case {
    Case::Raw(record) => compare_with_rustls(record),
    Case::Built(hello, edits) => {
        let Some(mut record) = hello.record() else { return };
        assert_eq!(choose(&record), hello.best_group());
        assert_eq!(choose(&record[..record.len() - 1]), None);
        for (at, byte) in edits {
            let at = usize::from(at) % record.len();
            record[at] = byte;
        }
        compare_with_rustls(&record);
    }
});

fn choose(record: &[u8]) -> Option<NamedGroup> {
    client_hello::choose_group(record, OURS.into_iter())
}

fn compare_with_rustls(record: &[u8]) {
    let (chosen, mut acceptor) = (choose(record), Acceptor::default());
    assert!(chosen.is_none_or(|group| OURS.contains(&group)));
    // The reader is given one record.
    let [_, _, _, high, low, body @ ..] = record else { return };
    if body.len() == usize::from(u16::from_be_bytes([*high, *low]))
        && acceptor.read_tls(&mut &*record).is_ok()
        && let Ok(Some(accepted)) = acceptor.accept()
    {
        // rustls does not show the key shares, and one of those may name a group that the list lacks.
        let has_ours = accepted.client_hello().named_groups().map(|groups| groups.iter().any(|it| OURS.contains(it)));
        assert!(has_ours.is_none_or(|has_ours| !has_ours || chosen.is_some()));
        assert!(has_ours.is_some() || chosen.is_none());
    }
}

impl Hello<'_> {
    fn best_group(&self) -> Option<NamedGroup> {
        let best_of = |offered: Vec<u16>| OURS.into_iter().find(|group| offered.contains(&u16::from(*group)));
        best_of(self.shares.iter().flatten().map(|(group, _)| group.number()).collect())
            .or_else(|| best_of(self.groups.iter().map(Group::number).collect()))
    }

    /// `None` if it is too long.
    fn record(&self) -> Option<Vec<u8>> {
        let groups = Vec::from_iter(self.groups.iter().flat_map(|group| group.number().to_be_bytes()));
        let mut extensions =
            vec![entry(SUPPORTED_GROUPS, &vector(&groups)), entry(SIGNATURE_ALGORITHMS, &vector(&[4, 3]))];
        if let Some(shares) = &self.shares {
            let shares = Vec::from_iter(shares.iter().flat_map(|(group, key)| entry(group.number(), key)));
            extensions.push(entry(KEY_SHARE, &vector(&shares)));
        }
        let others = self.other_extensions.iter().filter(|(kind, _)| ![SUPPORTED_GROUPS, KEY_SHARE].contains(kind));
        extensions.extend(others.map(|(kind, body)| entry(*kind, body)));
        let first = usize::from(self.rotation) % extensions.len();
        extensions.rotate_left(first);

        let id = self.session_id.as_slice().as_flattened();
        let (suites, compression, extensions) = (vector(&[0x13, 1]), [1, 0], vector(&extensions.concat()));
        let hello = [&[3, 3][..], &[0; 32], &[id.len() as u8], id, &suites, &compression, &extensions].concat();
        let message = [&[1, 0][..], &vector(&hello)].concat();
        (message.len() <= cipher::MAX_CONTENT_BYTES).then(|| [&[22, 3, 1][..], &vector(&message)].concat())
    }
}

impl Group {
    fn number(&self) -> u16 {
        match *self {
            Self::Ours(index) => OURS[usize::from(index) % OURS.len()].into(),
            Self::Any(number) => number,
        }
    }
}

fn entry(kind: u16, body: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &vector(body)].concat()
}

fn vector(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}
