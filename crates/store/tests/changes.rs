//! What nodes read from the change logs, and when.

use tofu_relay_store::changes::{self, DELAY, Subject};
use tofu_relay_store::engine::Sandbox;
use tofu_relay_store::{AccountId, NodeId, Timestamp};

const A: NodeId = NodeId(1);
const B: NodeId = NodeId(2);
const START: Timestamp = Timestamp(1_800_000_000_000_000);

fn read_all(store: &mut Sandbox, node: NodeId, after: &mut Timestamp, now: Timestamp) -> Vec<Subject> {
    store.set_time(now.0);
    let mut subjects = Vec::new();
    loop {
        let page = changes::read(node, *after).run_in(store).unwrap();
        subjects.extend(page.subjects);
        *after = page.last;
        if !page.has_more {
            return subjects;
        }
    }
}

#[test]
fn an_entry_is_read_once_after_the_delay_and_a_room_only_by_its_nodes() {
    let (store, account, room) = (&mut Sandbox::new(), AccountId::random(), "ROOM".parse().unwrap());
    store.set_time(START.0);
    let [mut of_a, mut of_b] = [Timestamp(0); 2];
    changes::log_account(account).run_in(store).unwrap();
    changes::log_room(&room, &[A]).run_in(store).unwrap();

    assert_eq!(read_all(store, A, &mut of_a, START + DELAY / 2), []);
    assert_eq!(read_all(store, A, &mut of_a, START + DELAY), [Subject::Account(account), Subject::Room(room)]);
    assert_eq!(read_all(store, A, &mut of_a, START + 2 * DELAY), []);
    assert_eq!(read_all(store, B, &mut of_b, START + 2 * DELAY), [Subject::Account(account)]);
}

#[test]
fn an_account_that_changes_in_a_loop_is_read_in_time_and_once_for_each_second() {
    let (store, account, mut after) = (&mut Sandbox::new(), AccountId::random(), Timestamp(0));
    for tenth in 0..120 {
        store.set_time(START.0 + tenth * 100_000);
        changes::log_account(account).run_in(store).unwrap();
    }
    assert_eq!(read_all(store, A, &mut after, Timestamp(START.0 + 12_000_000)).len(), 2);
}

#[test]
fn long_logs_are_read_whole_in_pages() {
    let (store, mut after) = (&mut Sandbox::new(), Timestamp(0));
    let mut logged = std::collections::HashSet::new();
    for number in 0..2500 {
        store.set_time(START.0 + number);
        let (account, room) = (AccountId::random(), format!("R{number}").parse().unwrap());
        changes::log_room(&room, &[A]).run_in(store).unwrap();
        logged.insert(Subject::Room(room));
        if number % 2 == 0 {
            changes::log_account(account).run_in(store).unwrap();
            logged.insert(Subject::Account(account));
        }
    }
    assert!(logged == read_all(store, A, &mut after, START + 2 * DELAY).into_iter().collect());
}
