//! Any message in a node's inbox is a notice or is ignored, and a room's state packs and reads again unchanged.
#![no_main]

use libfuzzer_sys::fuzz_target;
use tofu_relay_store::notice::Notice;

/// `R`, and the MessagePack of `{"id": "ROOM"}`, so that an empty corpus reaches the state at once.
const ROOM_HEADING: &[u8] = b"R\x81\xa2id\xa4ROOM";

fuzz_target!(|input: &[u8]| {
    for message in [input, &[ROOM_HEADING, input].concat()] {
        let Some(Notice::Room(notice)) = Notice::read(message) else { continue };
        let packed = [ROOM_HEADING, &rmp_serde::to_vec_named(&notice.state).unwrap()].concat();
        assert!(matches!(Notice::read(&packed), Some(Notice::Room(again)) if again.state == notice.state));
        assert!(Notice::read(&packed[..packed.len() - 1]).is_none());
    }
});
