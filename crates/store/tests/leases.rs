//! What a renewal tells a node of the others.

use tofu_relay_store::engine::{Sandbox, Script};
use tofu_relay_store::membership::{self, Lease, NodeReport, Renewal};
use tofu_relay_store::{NodeId, Timestamp, backup};

const A: NodeId = NodeId(1);
const B: NodeId = NodeId(2);
const STOPPING: NodeId = NodeId(3);

fn at(second: u64) -> Timestamp {
    Timestamp::from_unix_seconds(1_800_000_000 + second)
}

fn renew(store: &mut Sandbox, id: NodeId, second: u64, renewal: Renewal) -> Lease {
    call(store, id, at(second), renewal)
}

fn call(store: &mut Sandbox, id: NodeId, time: Timestamp, renewal: Renewal) -> Lease {
    let (address, release, started, renewed) = Default::default();
    let report = NodeReport {
        id,
        address,
        release,
        protocol: 1,
        started,
        sockets: 0,
        draining: id == STOPPING,
        rereading: false,
        tiers: 0,
        renewed,
    };
    store.set_time(time.0);
    membership::renew_lease(&report, renewal).run_in(store).unwrap()
}

/// The nodes that A finds alive then.
fn seen_by_a(store: &mut Sandbox, second: u64) -> Vec<NodeId> {
    let confirmed = Some(call(store, A, Timestamp(at(second).0 - 600_000), Renewal::default()).renewed);
    let reply = renew(store, A, second, Renewal { confirmed, steady: true, ..Renewal::default() });
    reply.nodes.iter().map(|node| node.id).collect()
}

#[test]
fn a_silent_node_is_dead_until_it_has_given_up_its_seats() {
    let store = &mut Sandbox::new();
    renew(store, B, 0, Renewal::default());
    assert_eq!(seen_by_a(store, 8), [B, A]);
    assert_eq!(seen_by_a(store, 9), [A]);

    let since_the_start = Renewal { confirmed: Some(at(0)), ..Renewal::default() };
    let reply = renew(store, B, 600, since_the_start);
    assert!(reply.dead && !reply.lost && reply.renewed == at(0));
    assert_eq!(seen_by_a(store, 601), [A]);
    renew(store, B, 602, Renewal { revive: true, ..since_the_start });
    assert_eq!(seen_by_a(store, 603), [B, A]);
}

#[test]
fn a_node_that_has_stopped_stays_dead() {
    let store = &mut Sandbox::new();
    renew(store, STOPPING, 0, Renewal::default());
    renew(store, STOPPING, 0, Renewal { retire: true, ..Renewal::default() });
    assert_eq!(seen_by_a(store, 1), [A]);

    renew(store, STOPPING, 2, Renewal { confirmed: Some(at(0)), ..Renewal::default() });
    assert_eq!(seen_by_a(store, 3), [A], "after a renewal that ran late");
}

#[test]
fn a_lost_lease_is_no_death_though_another_node_has_just_stopped() {
    let store = &mut Sandbox::new();
    renew(store, STOPPING, 0, Renewal::default());
    renew(store, STOPPING, 2, Renewal { retire: true, ..Renewal::default() });
    let reply = renew(store, A, 3, Renewal { confirmed: Some(at(1)), ..Renewal::default() });
    assert!(reply.lost && !reply.dead);
}

#[test]
fn dead_nodes_leave_nothing_that_a_renewal_must_read() {
    let store = &mut Sandbox::new();
    (10..110).for_each(|id| _ = renew(store, NodeId(id), 0, Renewal::default()));
    assert_eq!(seen_by_a(store, 9), [A]);
    static LENGTH: Script = Script::new("length", "#!lua\nreturn tostring(#redis.call('GET', KEYS[1]))");
    let length = store.run(&LENGTH, &["tr:{fleet}:nodes".into()], &[b""]).unwrap();
    assert!(str::from_utf8(&length).unwrap().parse::<usize>().unwrap() < 300);
}

#[test]
fn a_node_that_is_alone_writes_its_lease_once() {
    let (store, alone) = (&mut Sandbox::new(), Renewal { alone: true, ..Renewal::default() });
    renew(store, B, 0, alone);
    let renewals = [1, 31, 200_000].map(|second| renew(store, A, second, alone));
    assert!(renewals.iter().all(|lease| lease.renewed == at(1) && lease.nodes.len() == 1));
}

#[test]
fn a_request_to_reread_shows_in_every_nodes_next_lease() {
    let store = &mut Sandbox::new();
    assert_eq!(renew(store, A, 0, Renewal::default()).reread_requested, None);
    for second in [1, 3] {
        store.set_time(at(second).0);
        membership::request_reread().run_in(store).unwrap();
        let seen = [A, B].map(|node| renew(store, node, second + 1, Renewal::default()).reread_requested);
        assert_eq!(seen, [Some(at(second)); 2]);
    }
}

#[test]
fn a_renewal_that_follows_another_closely_writes_nothing_but_still_finds_a_loss() {
    let after = |store: &mut Sandbox, millis: u64| {
        let renewal = Renewal { confirmed: Some(at(0)), ..Renewal::default() };
        call(store, A, Timestamp(at(0).0 + millis * 1000), renewal)
    };
    let store = &mut Sandbox::new();
    renew(store, A, 0, Renewal::default());
    assert_eq!([100, 499].map(|millis| after(store, millis).renewed), [at(0); 2]);
    assert!(after(store, 500).renewed > at(0));
    assert!(after(&mut Sandbox::new(), 100).lost);
}

#[test]
fn a_node_that_finds_a_loss_only_after_the_import_starts_no_new_grace_period() {
    let since = |second| Renewal { confirmed: Some(at(second)), ..Renewal::default() };
    let emptied = &mut Sandbox::new();
    assert!(renew(emptied, A, 1, since(0)).grace_until > at(3600));
    emptied.set_time(at(2).0);
    backup::end_grace_period().run_in(emptied).unwrap();

    let late = renew(emptied, B, 3, since(0));
    assert!(late.lost && late.grace_until <= late.now);
    assert!(renew(emptied, A, 5, since(4)).grace_until > at(600), "after a rollback that followed the import");
}
