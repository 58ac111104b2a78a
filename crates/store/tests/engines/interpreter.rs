//! Where the embedded interpreter is stricter than a lone Redis, and what the sandbox adds.

use tofu_relay_store::StoreError;
use tofu_relay_store::engine::{Sandbox, Snapshot};

use crate::support::script;

const MILLISECOND: u64 = 1000;

fn eval(sandbox: &mut Sandbox, body: &str) -> Result<String, StoreError> {
    let source = format!("#!lua\nlocal call, a, b = redis.call, KEYS[1], KEYS[2]\n{body}");
    let reply = sandbox.run(script(&source), &["{t}a".into(), "{t}b".into()], &[])?;
    Ok(String::from_utf8(reply).unwrap())
}

#[test]
fn refuses_what_would_fail_on_a_cluster_or_differ_between_servers() {
    let mut sandbox = Sandbox::new();
    for (body, cause) in [
        ("call('GET', '{t}c')", "not in KEYS"),
        ("call('DEL', a, '{t}c')", "not in KEYS"),
        ("call('FLUSHALL')", "has no FLUSHALL"),
        ("call('ZRANGE', a, 0, -1)", "BYSCORE or BYLEX"),
        ("call('SET', a, 0.1)", "strings or integers"),
        ("call('SET', a, nil)", "strings or integers"),
        ("call('ZADD', a, '0.5', 'm')", "integer scores"),
        ("return os.getenv('HOME')", "test:3: attempt to read the undefined global 'os'"),
        ("dofile('x')", "undefined global 'dofile'"),
    ] {
        let error = eval(&mut sandbox, body).unwrap_err().to_string();
        assert!(error.contains(cause), "{body}: {error}");
    }
    for (source, keys, cause) in [
        ("#!lua\nreturn ''", ["{a}", "{b}"], "hash tags"),
        ("#!lua\nreturn ''", ["{}a", "{}b"], "hash tags"),
        ("return ''", ["a", "{a}"], "#!lua"),
        ("#!lua flags=no-cluster\nreturn ''", ["a", "{a}"], "no-cluster"),
    ] {
        let error = sandbox.run(script(source), &keys.map(Into::into), &[]).unwrap_err().to_string();
        assert!(error.contains(cause), "{source}: {error}");
    }
}

#[test]
fn a_failed_script_leaves_nothing_behind() {
    let mut sandbox = Sandbox::new();
    eval(&mut sandbox, "call('ZADD', a, 1, 'x', 2, 'y') call('PEXPIRE', a, 50) return ''").unwrap();
    let before = sandbox.snapshot();
    let body = "call('ZADD', a, 3, 'x') call('SET', a, 1) call('HSET', b, 'f', 1) error('no')";
    eval(&mut sandbox, body).unwrap_err();
    assert_eq!(sandbox.snapshot(), before);
}

#[test]
fn keys_expire_by_the_clock_and_leave_no_members_to_their_successors() {
    let mut sandbox = Sandbox::new();
    sandbox.set_time(5_000_007);
    let body = "call('ZADD', a, 1, 'old') call('PEXPIRE', a, 10) return table.concat(call('TIME'), ' ')";
    assert_eq!(eval(&mut sandbox, body).unwrap(), "5 7");

    let look = "return table.concat(call('ZRANGE', a, 0, 9, 'BYSCORE'))";
    sandbox.set_time(5_000_000 + 10 * MILLISECOND);
    assert_eq!(eval(&mut sandbox, look).unwrap(), "old");
    sandbox.set_time(5_000_000 + 11 * MILLISECOND);
    assert_eq!(eval(&mut sandbox, look).unwrap(), "");

    eval(&mut sandbox, "call('ZADD', a, 2, 'new') return ''").unwrap();
    sandbox.set_time(u64::from(u32::MAX) * MILLISECOND);
    assert_eq!(eval(&mut sandbox, look).unwrap(), "new");
    eval(&mut sandbox, "call('DEL', a) return ''").unwrap();
    assert_eq!(sandbox.snapshot(), Snapshot::default());
}

#[test]
fn each_write_sets_keeps_or_clears_the_expiry_as_redis_does() {
    for (body, expires) in [
        ("call('SET', a, 1, 'PX', 10)", true),
        ("call('SET', a, 1, 'PXAT', 5010)", true),
        ("call('SET', a, 1, 'PX', 1) call('PEXPIRE', a, 10)", true),
        ("call('SET', a, 1, 'PX', 10) call('SET', a, 2, 'NX')", true),
        ("call('HSET', a, 'f', 1) call('PEXPIRE', a, 10) call('HSET', a, 'g', 1)", true),
        ("call('ZADD', a, 1, 'm') call('PEXPIRE', a, 10) call('ZADD', a, 1, 'n')", true),
        ("call('SET', a, 1, 'PX', 10) call('SET', a, 2)", false),
        ("call('ZADD', a, 1, 'm') call('PEXPIRE', a, 10) call('ZREM', a, 'm') call('ZADD', a, 1, 'm')", false),
    ] {
        let exists_after = |millis: u64| {
            let mut sandbox = Sandbox::new();
            sandbox.set_time(5000 * MILLISECOND);
            eval(&mut sandbox, &format!("{body} return ''")).unwrap();
            sandbox.set_time((5000 + millis) * MILLISECOND);
            eval(&mut sandbox, "return tostring(call('DEL', a))").unwrap() == "1"
        };
        assert_eq!([10, 11].map(exists_after), [true, !expires], "{body}");
    }
}

#[test]
fn a_snapshot_rolls_the_data_back() {
    let mut sandbox = Sandbox::new();
    let count = "local n = (call('GET', a) or 0) + 1 call('SET', a, n) return tostring(n)";
    assert_eq!(eval(&mut sandbox, count).unwrap(), "1");
    let after_one = sandbox.snapshot();
    assert_eq!(eval(&mut sandbox, count).unwrap(), "2");
    sandbox.restore(&after_one);
    assert_eq!(eval(&mut sandbox, count).unwrap(), "2");
    sandbox.restore(&Snapshot::default());
    assert_eq!(eval(&mut sandbox, count).unwrap(), "1");
}
