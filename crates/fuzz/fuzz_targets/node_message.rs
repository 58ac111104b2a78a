//! Whatever is read from a batch of messages between nodes packs and reads again unchanged.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tofu_relay_switchboard::message::{append, messages};

/// A batch as far as the state in a room's notice, so that an empty corpus gets there at once.
const ROOM_HEADING: &[u8] =
    b"\x02\x82\xa4from\x01\xa4body\x81\xa6notice\x92\x92\x00\x01\x81\xa4room\x82\xa2id\xa4ROOM\xa5state";

fuzz_target!(|input: &[u8]| {
    for batch in [input, &[ROOM_HEADING, input].concat()] {
        let read: Vec<_> = messages(batch).into_iter().flatten().collect();
        let mut packed = Vec::new();
        read.iter().for_each(|message| append(&mut packed, message));
        assert_eq!(messages(&packed).into_iter().flatten().collect::<Vec<_>>(), read);

        // A batch that is cut short loses its last message, and damages no other.
        if let (Some((_, cut)), Some((_, whole))) = (packed.split_last(), read.split_last()) {
            assert_eq!(messages(cut).into_iter().flatten().collect::<Vec<_>>(), whole);
        }
    }
});
