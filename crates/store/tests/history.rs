//! The bounds on a room's history and on its list of phones. The clock is the test's.

use std::time::Duration;
use tofu_relay_protocol::{Digest, Fingerprint, KeyText, PeerKeys, RoomId};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::history::{self, AuditEvent, Of, Recorded};
use tofu_relay_store::phones::Block;
use tofu_relay_store::rooms::{self, Applicant, Caller, Joiner, Outcome, Reply, Request, TokenOffer};
use tofu_relay_store::{AccountId, Address, Call, NodeId, RoomState, SocketId, Timestamp, inspect, phones};

const CALLER: Caller<'_> = Caller { node: NodeId(1), keeps_history: true, ..Caller::OUTSIDER };

struct Fixture {
    store: Sandbox,
    room: RoomId,
    owner: AccountId,
    now: Timestamp,
}

fn keys(public_key: &str) -> PeerKeys {
    PeerKeys { public_key: public_key.parse().unwrap(), session_nonce: None, ephemeral_key: None }
}

fn fingerprint(key: &str) -> Fingerprint {
    key.parse::<KeyText>().unwrap().fingerprint()
}

impl Fixture {
    /// Its pairing token is `token`.
    fn pinned() -> Self {
        let (room, owner, now) = ("R".parse().unwrap(), AccountId::random(), Timestamp::now());
        let mut fixture = Self { store: Sandbox::new(), room, owner, now };
        fixture.register(owner, "mac", "secret");
        fixture
    }

    /// Each call comes a second after the last.
    fn run<T>(&mut self, call: impl FnOnce(&RoomId) -> Call<T>) -> T {
        self.now = self.now + Duration::from_secs(1);
        self.store.set_time(self.now.0);
        call(&self.room).run_in(&mut self.store).unwrap()
    }

    fn applicant(&self, account: Option<AccountId>) -> Applicant {
        Applicant { socket: SocketId(self.now.0), account, sequence: 1 }
    }

    fn register(&mut self, account: AccountId, key: &str, secret: &str) {
        let (by, token) =
            (self.applicant(Some(account)), Some(TokenOffer { digest: Digest::of(b"token"), expires: None }));
        let request = Request::Register { by, keys: keys(key), secret: Digest::of(secret.as_bytes()), token };
        self.run(|room| request.call(room, &CALLER));
    }

    fn join_request(&self, key: &str, credential: &str) -> Request {
        let (by, digest) = (self.applicant(None), Some(Digest::of(credential.as_bytes())));
        Request::Join { by, keys: keys(key), secret: digest, token: digest, joiner: Joiner::Newcomer }
    }

    fn join(&mut self, key: &str, credential: &str) -> Outcome {
        let request = self.join_request(key, credential);
        self.run(|room| request.call(room, &CALLER)).0.outcome
    }

    fn block(&mut self, key: &str, blocked: bool) -> Reply {
        self.run(|room| {
            let change = if blocked { Block::Set { seen: Some(Timestamp(1)) } } else { Block::Lift };
            phones::block(room, fingerprint(key), change, &CALLER)
        })
    }

    fn state(&mut self) -> RoomState {
        self.run(inspect::room).unwrap()
    }

    fn entries(&mut self, event: &str, reason: Option<&str>) -> Vec<Recorded> {
        let all = self.run(|room| history::read(&Of::Room(room.clone()), None)).into_iter();
        all.filter(|it| it.event.event == event && it.event.reason.as_deref() == reason).collect()
    }
}

#[test]
fn neither_reconnects_nor_invented_keys_nor_a_strangers_refusals_push_out_a_rare_event() {
    let (mut fixture, stranger) = (Fixture::pinned(), AccountId::random());
    fixture.join("outsider", "token");
    fixture.register(fixture.owner, "impostor", "secret");
    fixture.register(fixture.owner, "mac", "old secret");
    for n in (0..250).map(|n| n.to_string()) {
        fixture.join(&n, "secret");
        fixture.join(&n, "guess");
        fixture.register(stranger, &n, "guess");
        fixture.register(stranger, &n, "secret");
    }
    for (event, reason, count) in [
        ("pin", None, 1),
        ("new_phone", Some("pairing_code"), 1),
        ("refusal", Some("key_mismatch"), 1),
        ("refusal", Some("secret_mismatch"), 1 + 20),
        ("refusal", Some("bad_credential"), 20),
        ("new_phone", Some("room_secret"), 50),
        ("joined", None, 200),
    ] {
        assert_eq!(fixture.entries(event, reason).len(), count, "{event} {reason:?}");
    }
    let room = fixture.state().room.unwrap();
    assert!(room.phones.len() == 16 && room.phone(fingerprint("outsider")).is_some());
}

#[test]
fn a_refusal_that_is_repeated_is_one_entry() {
    let mut fixture = Fixture::pinned();
    for _ in 0..100 {
        fixture.join("phone", "guess");
    }
    let [Recorded { at, first_at: Some(first), event, .. }] = &fixture.entries("refusal", Some("bad_credential"))[..]
    else {
        panic!("not one entry with a first time");
    };
    assert_eq!((event.repeats, at.since(*first).as_secs()), (Some(99), 99));
}

#[test]
fn a_resent_join_still_tells_of_the_new_phone_and_records_it_once() {
    let mut fixture = Fixture::pinned();
    let (request, address) = (fixture.join_request("phone", "token"), Some(Address([192, 0, 2, 1].into())));
    let [first, second] =
        [(); 2].map(|()| fixture.run(|room| request.call(room, &Caller { address, ..CALLER })).0.events);
    assert_eq!(
        Vec::from_iter(first.iter().map(|it| (&*it.event, it.address))),
        [("new_phone", address), ("joined", address)]
    );
    assert_eq!(first, second);
    assert_eq!(fixture.entries("new_phone", Some("pairing_code")).len(), 1);
}

#[test]
fn a_room_has_at_most_64_blocks_and_a_flood_pushes_none_out() {
    let mut fixture = Fixture::pinned();
    fixture.join("phone", "secret");
    (0..64).for_each(|n| assert_eq!(fixture.block(&n.to_string(), true).0.outcome, Outcome::Done));
    assert_eq!(fixture.block("one more", true).0.outcome, Outcome::TooManyBlocks);
    (1..64).for_each(|n| drop(fixture.block(&n.to_string(), false)));
    assert_eq!(fixture.join("new", "token"), Outcome::Seated);
    assert_eq!(fixture.state().room.unwrap().phones.len(), 1 + 16);
    assert_eq!(["0", "phone"].map(|key| fixture.join(key, "secret")), [Outcome::BlockedPhone, Outcome::Seated]);
}

#[test]
fn a_block_that_is_put_back_wins_over_later_joins_and_names_and_empties_the_seat() {
    let (mut fixture, mut rolled_back) = (Fixture::pinned(), Fixture::pinned());
    fixture.join("lost", "secret");
    let before = fixture.state();
    let known = fixture.block("lost", true).1;
    (rolled_back.store, rolled_back.now) = (Sandbox::new(), fixture.now);
    rolled_back.run(|room| Request::Sync.call(room, &Caller { known: Some(&before), ..CALLER }));
    assert_eq!(["lost", "invented"].map(|key| rolled_back.join(key, "secret")), [Outcome::Seated; 2]);
    let with_stranger = rolled_back.state();
    rolled_back.run(|room| phones::set_name(room, Some(fingerprint("lost")), Some("Old phone"), &CALLER));
    assert!(!rolled_back.state().covers(&known));

    let (verdict, after) = rolled_back.run(|room| Request::Sync.call(room, &Caller { known: Some(&known), ..CALLER }));
    assert!(verdict.restored && after.covers(&known) && after.room.as_ref().unwrap().phones[0].name.is_some());
    assert!(after.covers(&with_stranger) && after.room.unwrap().ios.unwrap().keys.is_none());
    assert_eq!(rolled_back.join("invented", "secret"), Outcome::UnknownPhone);
}

#[test]
fn a_node_that_is_only_behind_puts_back_no_phone_that_a_full_list_has_dropped() {
    let mut fixture = Fixture::pinned();
    fixture.join("first", "secret");
    let behind = fixture.state();
    (0..16).for_each(|n| assert_eq!(fixture.join(&n.to_string(), "secret"), Outcome::Seated));
    let (verdict, after) = fixture.run(|room| Request::Sync.call(room, &Caller { known: Some(&behind), ..CALLER }));
    assert!(!verdict.restored && after.covers(&behind));

    fixture.block("15", true);
    fixture.run(|room| Request::Sync.call(room, &Caller { known: Some(&behind), ..CALLER }));
    assert_eq!(fixture.join("first", "secret"), Outcome::UnknownPhone);
}

#[test]
fn a_phone_whose_pairing_was_rolled_back_is_put_back_on_a_full_list() {
    let mut fixture = Fixture::pinned();
    (0..16).for_each(|n| assert_eq!(fixture.join(&n.to_string(), "secret"), Outcome::Seated));
    let before = fixture.block("lost", true).1;
    fixture.join("new", "token");
    let known = fixture.state();
    fixture.store = Sandbox::new();
    for known in [&before, &known] {
        fixture.run(|room| Request::Sync.call(room, &Caller { known: Some(known), ..CALLER }));
    }
    assert_eq!(fixture.join("new", "secret"), Outcome::Seated);
}

#[test]
fn a_strangers_refusal_is_recorded_only_for_a_pinned_room_whose_history_outlasts_it() {
    let mut fixture = Fixture::pinned();
    let refusal = AuditEvent::refusal("key_missing", None, [192, 0, 2, 1].into());
    let record = |room: &RoomId| history::record(&[refusal.clone().in_room(room)]).unwrap();
    fixture.run(record);
    fixture.run(|room| rooms::forget(room, None, false, &CALLER));
    let before = fixture.store.snapshot();
    fixture.run(record);
    fixture.run(|_| record(&"UNPINNED".parse().unwrap()));
    assert!(fixture.store.snapshot() == before);
    assert_eq!(fixture.entries("refusal", Some("key_missing"))[0].event.owner, Some(fixture.owner));
}
