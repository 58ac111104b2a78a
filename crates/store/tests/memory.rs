//! How long a room remembers refusals, takeovers, parked sockets, bans and spent tokens, and how many. The clock is the test's.

use std::time::Duration;
use tofu_relay_protocol::{Digest, PeerKeys, Role, RoomId};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::rooms::{self, Applicant, Caller, HangUp, Joiner, Leave, Outcome, Request, TokenOffer, Verdict};
use tofu_relay_store::{AccountId, NodeId, Parked, RoomState, SocketId, Timestamp, inspect};

const MINUTE: Duration = Duration::from_secs(60);
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
const NODE: NodeId = NodeId(1);

struct Fixture {
    store: Sandbox,
    room: RoomId,
    owner: AccountId,
    now: Timestamp,
    sockets: u64,
}

fn keys(public_key: &str) -> PeerKeys {
    PeerKeys { public_key: public_key.parse().unwrap(), session_nonce: None, ephemeral_key: None }
}

fn digest(text: &str) -> Digest {
    Digest::of(text.as_bytes())
}

impl Fixture {
    fn pinned() -> Self {
        let (room, owner, now) = ("R".parse().unwrap(), AccountId::random(), Timestamp::now());
        let mut fixture = Self { store: Sandbox::new(), room, owner, now, sockets: 0 };
        fixture.wait(Duration::ZERO);
        fixture.sit(None);
        fixture
    }

    fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        self.store.set_time(self.now.0);
    }

    fn run(&mut self, request: &Request) -> Verdict {
        let call = request.call(&self.room, &Caller { node: NODE, ..Caller::OUTSIDER });
        call.run_in(&mut self.store).unwrap().0
    }

    fn new_socket(&mut self, account: AccountId) -> Applicant {
        self.sockets += 1;
        Applicant { socket: SocketId(self.sockets), account: Some(account), sequence: 1 }
    }

    fn register(&mut self, account: AccountId, secret: &str, token: Option<&str>) -> Request {
        let token = token.map(|token| TokenOffer { digest: digest(token), expires: None });
        Request::Register { by: self.new_socket(account), keys: keys("mac"), secret: digest(secret), token }
    }

    fn sit(&mut self, token: Option<&str>) {
        let request = self.register(self.owner, "secret", token);
        assert_eq!(self.run(&request).outcome, Outcome::Seated);
    }

    fn refuse(&mut self, account: AccountId, secret: &str) -> Verdict {
        let request = self.register(account, secret, None);
        self.run(&request)
    }

    fn gets_auth_failed(&mut self, account: AccountId, secret: &str) -> bool {
        let verdict = self.refuse(account, secret);
        assert_eq!(verdict.outcome, Outcome::SecretMismatch);
        self.unpark_all();
        !verdict.repeated
    }

    /// By the token or, without one, by the secret.
    fn join(&mut self, phone: &str, token: Option<&str>) -> Outcome {
        let (by, secret) = (self.new_socket(self.owner), token.is_none().then(|| digest("secret")));
        let join = Request::Join { by, keys: keys(phone), secret, token: token.map(digest), joiner: Joiner::Newcomer };
        self.run(&join).outcome
    }

    /// The leave runs twice, as any call may.
    fn hang_up_on(&mut self, phone: &str, follows_payload: bool) {
        self.sit(None);
        let socket = SocketId(self.sockets);
        let hang_up = Some(HangUp::new(phone.parse().unwrap(), follows_payload));
        let leave = Request::Leave(vec![Leave { hang_up, is_read_to_end: true, ..Leave::of(Role::Mac, NODE, socket) }]);
        for _ in 0..2 {
            self.run(&leave);
        }
    }

    /// Whether each register was parked, each coming so many milliseconds after the last.
    fn take_over(&mut self, secret: &str, gaps: &[u64]) -> Vec<bool> {
        let mut register_after = |millis: &u64| {
            self.wait(Duration::from_millis(*millis));
            let request = self.register(self.owner, secret, None);
            self.run(&request).outcome == Outcome::Standby
        };
        gaps.iter().map(&mut register_after).collect()
    }

    fn state(&mut self) -> RoomState {
        inspect::room(&self.room).run_in(&mut self.store).unwrap().unwrap()
    }

    fn unpark_all(&mut self) {
        self.unpark(false);
    }

    fn unpark(&mut self, holder_is_silent: bool) {
        for Parked { node, since, .. } in self.state().parked().to_vec() {
            self.run(&Request::Unpark { node, since, holder_is_silent });
        }
    }

    fn leave_unread(&mut self) {
        let socket = self.state().holder(Role::Mac).unwrap().socket;
        self.run(&Request::Leave(vec![Leave::of(Role::Mac, NODE, socket)]));
    }

    fn ban(&mut self, phone: &str) {
        (0..3).for_each(|_| self.hang_up_on(phone, false));
    }
}

#[test]
fn the_owners_wrong_secret_is_remembered_until_it_stays_away_for_a_week() {
    let mut fixture = Fixture::pinned();
    assert!(fixture.gets_auth_failed(fixture.owner, "old"));
    for _ in 0..2 {
        fixture.wait(WEEK - MINUTE);
        fixture.sit(None);
        assert!(!fixture.gets_auth_failed(fixture.owner, "old"));
    }
    fixture.wait(WEEK - MINUTE);
    assert!(fixture.gets_auth_failed(fixture.owner, "another"));
    fixture.wait(MINUTE);
    assert!(fixture.gets_auth_failed(fixture.owner, "old"));
}

#[test]
fn the_owners_wrong_secrets_are_erased_with_the_room() {
    let mut fixture = Fixture::pinned();
    assert!(fixture.gets_auth_failed(fixture.owner, "old"));
    rooms::forget(&fixture.room, None, false, &Caller::OUTSIDER).run_in(&mut fixture.store).unwrap();
    fixture.sit(None);
    assert!(fixture.gets_auth_failed(fixture.owner, "old"));
}

#[test]
fn a_strangers_wrong_secret_is_remembered_for_a_minute() {
    let (mut fixture, stranger) = (Fixture::pinned(), AccountId::random());
    assert_eq!([(); 4].map(|()| fixture.gets_auth_failed(stranger, "old")), [true, true, true, false]);
    fixture.wait(MINUTE);
    assert!(fixture.gets_auth_failed(stranger, "old"));
}

#[test]
fn only_the_owners_own_sixteen_later_secrets_push_one_out() {
    let (mut fixture, stranger) = (Fixture::pinned(), AccountId::random());
    assert!(fixture.gets_auth_failed(fixture.owner, "old"));
    for (account, others, is_forgotten) in
        [(stranger, 100, false), (fixture.owner, 15, false), (fixture.owner, 16, true)]
    {
        (0..others).for_each(|n| assert!(fixture.gets_auth_failed(account, &format!("{n} of {others}"))));
        assert_eq!(fixture.gets_auth_failed(fixture.owner, "old"), is_forgotten);
    }
}

#[test]
fn a_resend_of_the_first_refused_call_still_brings_auth_failed() {
    let mut fixture = Fixture::pinned();
    let first = fixture.register(fixture.owner, "old", None);
    assert!(!fixture.run(&first).repeated);
    assert!(!fixture.gets_auth_failed(fixture.owner, "old"));
    assert!(!fixture.run(&first).repeated);
}

#[test]
fn refusals_are_counted_over_the_last_minute() {
    let (mut fixture, stranger) = (Fixture::pinned(), AccountId::random());
    let counts = Vec::from_iter((0..11).map(|_| fixture.refuse(stranger, "secret").times_refused));
    assert_eq!(counts, [1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9]);
    assert_eq!(fixture.refuse(stranger, "another").times_refused, 1);
    for count in [9, 2, 2] {
        fixture.wait(MINUTE * 2 / 3);
        assert_eq!(fixture.refuse(stranger, "secret").times_refused, count);
    }
}

#[test]
fn the_fourth_takeover_in_step_is_parked() {
    for (gaps, parked_at) in [
        (&[60_000, 300, 3000, 500][..], Some(3)),
        (&[500, 500, 500, 3001, 500, 500], None),
        (&[500, 500, 299, 500, 500, 500], Some(5)),
        (&[500, 500, 500, 299], None),
        // Three connections.
        (&[250; 42], Some(41)),
    ] {
        assert_eq!(
            Fixture::pinned().take_over("secret", gaps).iter().position(|is_parked| *is_parked),
            parked_at,
            "{gaps:?}"
        );
    }
}

#[test]
fn a_holder_that_was_silent_and_comes_back_wins_again() {
    let mut fixture = Fixture::pinned();
    fixture.take_over("secret", &[500; 4]);
    fixture.unpark(true);
    assert_eq!(fixture.take_over("secret", &[5000, 500, 500, 500, 500]), [false, false, false, false, true]);
}

#[test]
fn the_latest_standby_is_never_forgotten_and_an_earlier_one_a_week_after_its_socket_has_gone() {
    for (is_latest, away, is_forgotten) in
        [(true, 10 * WEEK, false), (false, WEEK - MINUTE, false), (false, WEEK, true)]
    {
        let mut fixture = Fixture::pinned();
        assert_eq!(fixture.take_over("secret", &[500; 4]).pop(), Some(true));
        let socket = fixture.state().holder(Role::Mac).unwrap().socket;
        let (by, public_key) =
            (Applicant { socket, account: Some(fixture.owner), sequence: 2 }, keys("mac").public_key);
        fixture.run(&Request::Rotate { by, public_key, secret: digest("new"), token: None });
        fixture.wait(2 * WEEK);
        if !is_latest {
            assert_eq!(fixture.take_over("new", &[500; 4]).pop(), Some(true));
        }
        fixture.unpark_all();
        fixture.wait(away);
        assert_eq!(fixture.gets_auth_failed(fixture.owner, "secret"), is_forgotten);
    }
}

#[test]
fn refused_sockets_push_no_standby_off_the_list_and_strangers_are_never_on_it() {
    let (mut fixture, stranger) = (Fixture::pinned(), AccountId::random());
    fixture.take_over("secret", &[500; 4]);
    for secret in (0..12).map(|n| n.to_string()) {
        assert_eq!([(); 3].map(|()| fixture.refuse(fixture.owner, &secret).parked), [false, true, true]);
        assert_eq!([(); 5].map(|()| fixture.refuse(stranger, &secret).parked), [false; 5]);
    }
    let standbys = Vec::from_iter(fixture.state().parked().iter().map(|entry| entry.standby));
    assert_eq!(standbys, [&[false; 8][..], &[true]].concat());
}

#[test]
fn a_lost_rotation_stays_recoverable_only_if_the_mac_that_sits_next_may_be_another_connection() {
    for (has_two_connections, minutes, is_believed) in [(false, 0, false), (true, 1, true), (true, 2, false)] {
        let mut fixture = Fixture::pinned();
        fixture.take_over("secret", if has_two_connections { &[500; 4] } else { &[] });
        fixture.wait(MINUTE);
        fixture.sit(Some("token"));
        fixture.join("phone", Some("token"));
        fixture.leave_unread();
        fixture.unpark_all();
        fixture.sit(None);
        fixture.wait(minutes * MINUTE);
        assert_eq!(fixture.refuse(fixture.owner, "new").recovered, is_believed);
    }
}

#[test]
fn a_secret_that_was_refused_is_not_believed_later() {
    let mut fixture = Fixture::pinned();
    fixture.sit(Some("token"));
    assert!(fixture.gets_auth_failed(fixture.owner, "old"));
    fixture.join("phone", Some("token"));
    fixture.leave_unread();
    assert_eq!(["old", "new"].map(|secret| fixture.refuse(fixture.owner, secret).recovered), [false, true]);
}

#[test]
fn a_ban_lasts_ten_minutes_however_often_the_phone_tries() {
    let mut fixture = Fixture::pinned();
    fixture.ban("phone");
    for _ in 0..10 {
        assert_eq!(fixture.join("phone", None), Outcome::UnwantedPhone);
        fixture.wait(MINUTE);
    }
    assert_eq!(fixture.join("phone", None), Outcome::Seated);
}

#[test]
fn another_phone_or_a_payload_starts_the_count_of_hang_ups_again() {
    let mut fixture = Fixture::pinned();
    for (phone, follows_payload) in [("a", false), ("a", false), ("b", false), ("a", false), ("a", false), ("a", true)]
    {
        fixture.hang_up_on(phone, follows_payload);
    }
    fixture.hang_up_on("a", false);
    assert_eq!(["a", "b"].map(|phone| fixture.join(phone, None)), [Outcome::Seated; 2]);
    fixture.hang_up_on("a", false);
    assert_eq!(["a", "b"].map(|phone| fixture.join(phone, None)), [Outcome::UnwantedPhone, Outcome::Seated]);
}

#[test]
fn a_room_keeps_its_latest_eight_bans() {
    let mut fixture = Fixture::pinned();
    (0..9).for_each(|n| fixture.ban(&n.to_string()));
    assert_eq!(["0", "1", "8"].map(|phone| fixture.join(phone, None) == Outcome::Seated), [true, false, false]);
}

#[test]
fn a_room_knows_the_32_tokens_spent_before_its_current_one() {
    let mut fixture = Fixture::pinned();
    let mut pair = |token: u32| {
        fixture.sit(Some(&token.to_string()));
        fixture.join("phone", Some(&token.to_string()))
    };
    (0..34).for_each(|token| assert_eq!(pair(token), Outcome::Seated));
    (1..34).for_each(|token| assert_eq!(pair(token), Outcome::TokenUsed));
    assert_eq!(pair(0), Outcome::Seated);
}
