//! The rules that take days, or a resent call, to show: the scripts themselves, under a clock that the test sets.

use std::slice;
use std::time::Duration;
use tofu_relay_protocol::RoomId;
use tofu_relay_store::accounts::KeyStatus::{self, Expired, Revoked, Unknown, Valid};
use tofu_relay_store::accounts::{self, Account, Grant, KeyPair, OpenKey, Report, UsageBatch};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::families::{self, Receipt};
use tofu_relay_store::quota;
use tofu_relay_store::{AccountId, ApiKey, Call, NodeId, SignInCode, Timestamp};

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

struct World {
    sandbox: Sandbox,
    now: Timestamp,
    id: AccountId,
}

impl World {
    fn new() -> (Self, KeyPair) {
        let mut world = Self { sandbox: Sandbox::new(), now: Timestamp::default(), id: AccountId::random() };
        // The start of a five-hour window.
        world.wait(100_000 * 5 * HOUR);
        let first = KeyPair::generate(world.id);
        assert!(world.run(&accounts::create(&first, "user", None, "default")));
        (world, first)
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.sandbox.set_time(self.now.0);
    }

    fn run<Reply>(&mut self, call: &Call<Reply>) -> Reply {
        call.run_in(&mut self.sandbox).unwrap()
    }

    /// Sends the call twice. The resend must change nothing.
    fn resend<Reply>(&mut self, call: &Call<Reply>) -> Reply {
        self.run(call);
        let after_first = self.sandbox.snapshot();
        let reply = self.run(call);
        assert!(self.sandbox.snapshot() == after_first, "a resend of {} changed the store", call.script_name());
        reply
    }

    fn status(&mut self, key: &ApiKey) -> KeyStatus {
        self.run(&accounts::authenticate(key, None)).status
    }

    fn refresh(&mut self, old: &KeyPair) -> Result<KeyPair, Box<Receipt>> {
        let new = KeyPair { family: old.family, ..KeyPair::generate(self.id) };
        let receipt = self.resend(&families::refresh(&old.refresh_token, &new.key, &new.refresh_token));
        if receipt.family == Some(old.family) { Ok(new) } else { Err(receipt.into()) }
    }

    fn spend(&mut self, number: u64, messages: u64, seconds: u64) -> Account {
        let report = Report { batch: Some(UsageBatch { number, messages, seconds }), ..Report::default() };
        self.resend(&accounts::settle(self.id, NodeId(1), &report)).account.unwrap()
    }

    fn settle_open(&mut self, pair: &KeyPair) -> KeyStatus {
        let report =
            Report { keys: vec![OpenKey { digest: pair.key.digest(), family: pair.family }], ..Report::default() };
        self.run(&accounts::settle(self.id, NodeId(1), &report)).keys[0]
    }
}

#[test]
fn a_key_lives_thirty_days_from_its_last_use_and_an_open_socket_is_use() {
    let (mut world, first) = World::new();
    world.wait(29 * DAY);
    assert_eq!(world.status(&first.key), Valid);
    world.wait(29 * DAY);
    assert_eq!(world.settle_open(&first), Valid);
    world.wait(29 * DAY);
    assert_eq!(world.status(&first.key), Valid);
    world.wait(30 * DAY);
    assert_eq!(world.status(&first.key), Expired);

    let second = world.refresh(&first).unwrap();
    assert_eq!(world.status(&second.key), Valid);
    world.wait(180 * DAY);
    assert_eq!(world.refresh(&second).unwrap_err().status, Expired);
}

#[test]
fn a_traded_token_works_five_more_minutes_however_often_it_is_used() {
    let (mut world, first) = World::new();
    let second = world.refresh(&first).unwrap();
    world.wait(5 * MINUTE - 1);
    world.refresh(&first).unwrap();
    world.wait(1);
    assert_eq!(world.refresh(&first).unwrap_err().status, Expired);
    assert_eq!(world.status(&first.key), Valid);
    world.refresh(&second).unwrap();
}

#[test]
fn a_full_token_family_keeps_the_token_that_was_just_traded() {
    let (mut world, first) = World::new();
    let second = world.refresh(&first).unwrap();
    for _ in 0..14 {
        world.wait(1);
        world.refresh(&first).unwrap();
    }
    world.wait(1);
    assert!(world.refresh(&second).is_ok() && world.refresh(&second).is_ok());
}

#[test]
fn logging_out_with_an_expired_key_kills_the_refresh_token() {
    let (mut world, first) = World::new();
    world.wait(31 * DAY);
    world.run(&families::issue(&KeyPair::generate(world.id), None));
    assert_eq!(world.resend(&families::revoke_by_key(&first.key)).status, Valid);
    assert_eq!(world.refresh(&first).unwrap_err().status, Revoked);
}

#[test]
fn a_code_lives_sixty_seconds() {
    for (age, status) in [(59, Valid), (60, Expired)] {
        let (mut world, first) = World::new();
        let (code, new) = (SignInCode::generate(world.id), KeyPair::generate(world.id));
        world.resend(&families::issue_code(&first.key, &code));
        world.wait(age);
        assert_eq!(world.resend(&families::exchange(&code, &new)).status, status);
        assert_eq!(world.status(&new.key), if status == Valid { Valid } else { Unknown });
    }
}

#[test]
fn a_full_token_family_revokes_its_least_recently_used_key_and_no_node_puts_it_back() {
    let (mut world, first) = World::new();
    let mut pairs = vec![first];
    for _ in 0..16 {
        world.wait(2 * HOUR);
        assert_eq!(world.settle_open(&pairs[0]), Valid);
        pairs.push(world.refresh(pairs.last().unwrap()).unwrap());
    }
    assert_eq!([0, 1, 2, 16].map(|at| world.settle_open(&pairs[at])), [Valid, Revoked, Valid, Valid]);
}

#[test]
fn only_valid_credentials_fill_an_account() {
    let (mut world, first) = World::new();
    let issue = |world: &mut World| world.resend(&families::issue(&KeyPair::generate(world.id), None));
    assert!((1..512).all(|_| !world.run(&families::issue(&KeyPair::generate(world.id), None)).full));
    assert!(issue(&mut world).full && world.refresh(&first).unwrap_err().full);

    world.resend(&families::revoke(world.id, &[first.family], false));
    assert_eq!(world.settle_open(&first), Revoked);
    assert!(!issue(&mut world).full && issue(&mut world).full);
    assert_eq!(world.run(&families::credentials(world.id)).len(), 1024);
    assert_eq!(world.settle_open(&first), Unknown, "a node must not put back a key whose revocation was dropped");
}

#[test]
fn a_full_account_drops_revoked_refresh_tokens_before_revoked_keys() {
    let (mut world, first) = World::new();
    let pairs = Vec::from_iter((1..512).map(|_| KeyPair::generate(world.id)));
    pairs.iter().for_each(|pair| _ = world.run(&families::issue(pair, None)));
    for pair in [&first, &pairs[0]] {
        world.run(&families::revoke(world.id, &[pair.family], false));
        world.wait(1);
    }
    world.refresh(&pairs[1]).unwrap();
    assert_eq!([&first, &pairs[0]].map(|pair| world.settle_open(pair)), [Revoked, Revoked]);
}

#[test]
fn a_room_counts_for_fifteen_minutes_and_a_late_leave_does_not_undo_a_purge() {
    let (mut world, _) = World::new();
    let [one, other] = ["ONE", "OTHER"].map(|id| id.parse::<RoomId>().unwrap());
    assert!(world.run(&quota::claim(world.id, &one, 1)).is_some());
    world.wait(15 * MINUTE - 1);
    assert!(world.run(&quota::claim(world.id, &other, 1)).is_none());
    world.wait(1);
    assert!(world.run(&quota::claim(world.id, &other, 1)).is_some());

    world.resend(&quota::release(world.id, &other));
    world.run(&accounts::settle(world.id, NodeId(1), &Report { left: vec![other], ..Report::default() }));
    assert_eq!((world.run(&quota::active_rooms(world.id)).len(), world.run(&quota::all_rooms(world.id)).len()), (0, 2));
}

#[test]
fn a_resent_batch_counts_once_and_a_grant_is_spent_first() {
    let (mut world, _) = World::new();
    let grant = accounts::grant(world.id, 10, world.now + Duration::from_secs(DAY));
    world.resend(&grant);
    assert_eq!(world.spend(1, 4, 90).grant.unwrap().used, 6);
    assert_eq!(world.run(&grant).unwrap().grant.unwrap().used, 6);
    let usage = world.spend(2, 20, 30).usage.unwrap();
    assert_eq!((usage.credits(), usage.granted), (28, 10));
    assert_eq!(world.spend(1, 4, 90).usage, Some(usage));

    world.wait(5 * HOUR);
    assert_eq!(world.spend(3, 1, 0).usage.unwrap().credits(), 1);
    assert_eq!(world.run(&accounts::history(world.id)), [usage]);
    world.resend(&accounts::delete(world.id, &[], None));
    assert_eq!(world.run(&accounts::history(world.id)), []);
}

#[test]
fn a_report_counts_a_connected_room_again_or_finds_it_over_the_quota() {
    let (mut world, _) = World::new();
    let (id, [one, other]) = (world.id, ["ONE", "OTHER"].map(|id| id.parse::<RoomId>().unwrap()));
    let report = Report { arrived: vec![one.clone()], room_limit: 1, ..Report::default() };
    let report = accounts::settle(id, NodeId(1), &report);
    world.run(&quota::claim(id, &one, 1)).unwrap();
    world.run(&quota::release(id, &one));
    assert_eq!(world.resend(&report).over_quota, []);
    assert!(world.run(&quota::claim(id, &other, 1)).is_none());

    world.run(&quota::release(id, &one));
    world.run(&quota::claim(id, &other, 1)).unwrap();
    assert_eq!(world.resend(&report).over_quota, slice::from_ref(&one));
    assert_eq!(world.run(&quota::active_rooms(id)), slice::from_ref(&other));

    // Its node has not heard yet that the room was erased.
    world.run(&quota::unlist(id, &one));
    world.run(&quota::release(id, &other));
    world.run(&report);
    assert_eq!(world.run(&quota::all_rooms(id)), [other]);
}

#[test]
fn only_a_token_familys_newest_expired_key_is_kept_and_only_while_it_can_refresh() {
    let (mut world, first) = World::new();
    world.wait(HOUR);
    let second = world.refresh(&first).unwrap();
    for (days, statuses) in [(31, [Unknown, Expired]), (150, [Unknown, Unknown])] {
        world.wait(days * DAY);
        world.run(&families::issue(&KeyPair::generate(world.id), None));
        assert_eq!([&first, &second].map(|pair| world.status(&pair.key)), statuses);
    }
}

#[test]
fn an_overspent_grant_covers_nothing() {
    let (mut world, _) = World::new();
    let grant = Some(Grant { limit: 5, used: 50, expires: world.now + Duration::from_secs(DAY) });
    let known = world.run(&accounts::read(world.id)).map(|account| Account { grant, ..account });
    world.id = AccountId::random();
    world.run(&accounts::settle(world.id, NodeId(1), &Report { known, ..Report::default() }));
    let account = world.spend(1, 3, 0);
    assert_eq!((account.grant, account.usage.unwrap().granted), (grant, 0));
}

#[test]
fn a_late_report_brings_nothing_of_a_deleted_account_back() {
    let (mut world, first) = World::new();
    world.run(&accounts::delete(world.id, &[], None));
    let wiped = world.sandbox.snapshot();
    assert_eq!(world.spend(1, 5, 60).usage, None);
    let report = Report { connected: vec!["ROOM".parse().unwrap()], ..Report::default() };
    world.run(&accounts::settle(world.id, NodeId(1), &report));
    assert_eq!(world.settle_open(&first), KeyStatus::Deleted);
    assert!(world.sandbox.snapshot() == wiped);
}
