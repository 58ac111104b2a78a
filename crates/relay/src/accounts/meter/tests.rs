//! What a meter reports, and when.

use super::*;

fn let_pass(meter: &UsageMeter, seconds: u64) {
    meter.state.lock().paired_time_counted_at -= Duration::from_secs(seconds);
}

fn confirm(meter: &UsageMeter, report: &Report) {
    meter.confirm((1, report), Settlement::default(), &Tiers::default(), Timestamp::now());
}

#[test]
fn a_failed_batch_is_resent_unchanged_and_what_came_after_it_follows() {
    let meter = Arc::new(UsageMeter::new(AccountId::random()));
    let mut mac = meter.seat_mac("ROOM".parse().unwrap(), None);
    mac.set_paired(true);
    meter.charge(5);
    let failed = meter.report(1);
    let first = failed.batch.unwrap();
    meter.report_failed(failed);

    let_pass(&meter, 30);
    drop(mac);
    let resent = meter.report(2);
    assert_eq!((resent.batch, first.messages), (Some(first), 5));
    confirm(&meter, &resent);
    assert!(!meter.is_synced());

    let last = meter.report(3);
    assert!(matches!(last.batch, Some(UsageBatch { number: 3, messages: 0, seconds: 30.. })));
    assert!(!meter.is_synced(), "a stopping node must wait for a batch that is under way");
    confirm(&meter, &last);
    assert!(meter.is_synced());
}

#[test]
fn a_report_that_overtakes_another_with_the_same_batch_counts_it_once() {
    let meter = UsageMeter::new(AccountId::random());
    meter.charge(5);
    let (slow, quick) = (meter.report(1), meter.report(2));
    confirm(&meter, &quick);
    meter.charge(2);
    let next = meter.report(3);
    confirm(&meter, &slow);
    assert_eq!((slow.batch, meter.report(4).batch), (quick.batch, next.batch));
    assert_eq!(next.batch.unwrap().messages, 2);
}

#[test]
fn a_sender_goes_before_an_idle_account_unless_that_has_waited_long() {
    let [sender, idle] = [0, 1].map(|_| UsageMeter::new(AccountId::random()));
    assert_eq!(idle.due(Timestamp::now()), None);
    idle.mark_due();
    sender.charge(1);
    sender.mark_due();
    assert!(sender.due(Timestamp::now()) < idle.due(Timestamp::now()));
    *idle.state.lock().due_at.as_mut().unwrap() -= SENDERS_LEAD;
    assert!(idle.due(Timestamp::now()) <= sender.due(Timestamp::now()));
}

#[test]
fn only_paired_time_counts() {
    let meter = Arc::new(UsageMeter::new(AccountId::random()));
    let _alone = meter.seat_mac("ROOM".parse().unwrap(), None);
    let_pass(&meter, 30);
    assert_eq!(meter.report(1).batch, None);
}
