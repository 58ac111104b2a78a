//! Whatever is read from an envelope between nodes packs and reads again unchanged.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tofu_relay_switchboard::envelope::{append, segments};

fuzz_target!(|message: &[u8]| {
    let read: Vec<_> = segments(message).into_iter().flatten().collect();
    assert!(read.iter().map(|segment| segment.data.len()).sum::<usize>() <= message.len());

    let mut packed = Vec::new();
    read.iter().for_each(|segment| append(&mut packed, *segment));
    assert_eq!(segments(&packed).into_iter().flatten().collect::<Vec<_>>(), read);

    // An envelope that is cut short loses its last segment, and damages no other.
    if let (Some((_, cut)), Some((_, whole))) = (packed.split_last(), read.split_last()) {
        assert_eq!(segments(cut).into_iter().flatten().collect::<Vec<_>>(), whole);
    }
});
