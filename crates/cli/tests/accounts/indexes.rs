//! Listing rooms and finding accounts: what that costs, and that it is right whoever wrote the store.

use crate::support::{Relay, text};
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tofu_relay_client::Mac;
use tofu_relay_store::engine::Engine;
use tofu_relay_store::{AccountId, Store, Timestamp, accounts};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{FaultProxy, RedisCluster, RedisServer, eventually};

const ROOMS: &str = "tr:{fleet}:rooms";
const NAMES: [&str; 2] = ["tr:{fleet}:names", "tr:{fleet}:digests"];

on_both_engines!(the_indexes_follow_every_change);

#[tokio::test]
async fn the_indexes_follow_every_change_on_cluster() {
    let cluster = RedisCluster::start();
    the_indexes_follow_every_change(Relay::on(&cluster.url(), &[])).await;
}

async fn the_indexes_follow_every_change(relay: Relay) {
    let (ada, twin) = (relay.account("Åda&limit=1", "default").await, relay.account("twin", "default").await);
    assert!(rooms(&relay).is_empty());
    for name in ["åDA&limit=1", "ÅDA&limit=1@example.com"] {
        assert_eq!(find(&relay, name), ada.id);
    }
    relay.run(&["account", "show", "Åda"]).fails(&["no account has"]);

    for id in ["z", "-", "A0", "_", "A"] {
        let owner = if id == "z" { &twin } else { &ada };
        Mac::for_room(id.parse().unwrap()).register(&owner.at(relay.a())).await.unwrap();
    }
    assert_eq!(rooms(&relay), ["-", "A", "A0", "_", "z"]);
    let page = relay.admin(Method::GET, "/admin/rooms?after=A&limit=2", None).await.json;
    assert_eq!((ids(&page), &page["next"]), (vec!["A0".into(), "_".into()], &json!("_")));
    relay.run(&["room", "forget", "A0", "--yes"]).says(&[]);
    assert_eq!(rooms(&relay), ["-", "A", "_", "z"]);

    let created = Timestamp::now();
    import(&relay, vec![account_record(1, "TWIN", created)]).await;
    relay.run(&["account", "show", "twin"]).fails(&["several", &twin.id, "00000001"]);
    import(&relay, vec![account_record(1, "renamed", created)]).await;
    assert_eq!([find(&relay, "twin"), find(&relay, "renamed@example.com")], [&twin.id, "00000001"]);

    relay.run(&["account", "delete", "twin", "--yes"]).says(&[]);
    relay.run(&["account", "show", "twin@example.com"]).fails(&["no account has"]);
    assert_eq!(rooms(&relay), ["-", "A", "_"]);
}

fn ids(page: &Value) -> Vec<String> {
    page["rooms"].as_array().unwrap().iter().map(|room| text(&room["room_id"])).collect()
}

fn rooms(relay: &Relay) -> Vec<String> {
    ids(&relay.run(&["room", "list", "--all", "--json"]).json())
}

fn find(relay: &Relay, name: &str) -> String {
    text(&relay.run(&["account", "show", name, "--json"]).json()["user_id"])
}

fn account_record(number: usize, name: &str, created: Timestamp) -> Value {
    json!({
        "type": "account", "id": format!("{number:08x}"), "name": name, "email": format!("{name}@example.com"),
        "tier": "default", "created": created, "deleted": false, "history": [], "credentials": [],
    })
}

async fn import(relay: &Relay, records: Vec<Value>) {
    for records in records.chunks(250) {
        let batch = json!({ "records": records, "overwrite": true });
        assert_eq!(relay.admin(Method::POST, "/admin/import", Some(batch)).await.status, 200);
    }
}

/// Two nodes, with a count of their scans and of their calls about one room or account.
struct Scene {
    relay: Relay,
    counts: Arc<[AtomicUsize; 2]>,
    _proxy: FaultProxy,
}

impl Scene {
    /// The store has the room `first`, of the account `owner`.
    async fn new() -> Self {
        let (redis, counts) = (RedisServer::start(), Arc::<[AtomicUsize; 2]>::default());
        let counted = counts.clone();
        let proxy = FaultProxy::rewriting(redis.addr(), move |command| {
            let is_about = |kind: &[u8]| command[0] == b"EVALSHA" && command[3].starts_with(kind);
            counted[0].fetch_add(usize::from(command[0] == b"SCAN"), SeqCst);
            counted[1].fetch_add(usize::from(is_about(b"tr:room:") || is_about(b"tr:account:")), SeqCst);
        });
        let relay = Relay { redis: Some(redis), ..Relay::on(&proxy.redis_url(), &[]) };
        let scene = Self { relay, counts, _proxy: proxy };
        scene.wait_until_complete().await;
        let owner = scene.relay.account("owner", "default").await;
        Mac::for_room("first".parse().unwrap()).register(&owner.at(scene.relay.a())).await.unwrap();
        scene
    }

    fn redis(&self) -> &RedisServer {
        self.relay.redis.as_ref().unwrap()
    }

    /// The scans and the calls.
    fn cost_of(&self, command: &[&str]) -> [usize; 2] {
        self.counts.iter().for_each(|count| count.store(0, SeqCst));
        self.relay.run(command).says(&[]);
        self.counts.each_ref().map(|count| count.load(SeqCst))
    }

    fn run_on_leases(&self, body: &str) -> bool {
        let script = format!("local fleet = cmsgpack.unpack(redis.call('GET', KEYS[1])) {body}");
        self.redis().query(&["EVAL", &script, "1", "tr:{fleet}:nodes"])
    }

    /// As each renewal and each import of an earlier release does.
    fn write_leases_as_an_earlier_release(&self) {
        self.run_on_leases("return redis.call('SET', KEYS[1], cmsgpack.pack(fleet))");
    }

    async fn wait_until_complete(&self) {
        let is_complete = "return fleet.index.rooms and fleet.index.names and \
            select(2, cmsgpack.unpack(redis.call('GET', KEYS[1])))";
        eventually("a sweep completes the indexes", || async { self.run_on_leases(is_complete) }).await;
    }

    fn pin_without_indexing(&self, ids: impl IntoIterator<Item = String>) {
        let keys = Vec::from_iter(ids.into_iter().map(|id| format!("tr:room:{{{id}}}")));
        let copy = "for _, key in ipairs(ARGV) do redis.call('COPY', 'tr:room:{first}', key) end";
        self.redis().command(&[vec!["EVAL", copy, "0"], keys.iter().map(String::as_str).collect()].concat());
    }

    async fn store(&self) -> Store {
        Store::open(Engine::redis(&self.redis().url()).await.unwrap()).await.unwrap()
    }

    async fn create_without_indexing(&self, name: &str) -> AccountId {
        let (id, store) = (AccountId::random(), self.store().await);
        assert!(store.run(&accounts::create(&accounts::KeyPair::generate(id), name, None, "default")).await.unwrap());
        id
    }
}

#[tokio::test]
async fn a_request_reads_only_the_records_that_it_shows() {
    const MANY: usize = 1200;
    let scene = Scene::new().await;
    let model = scene.relay.admin(Method::GET, "/admin/export", None).await.json["records"][0].take();
    let records = (0..MANY).flat_map(|number| {
        let mut room = model.clone();
        (room["id"], room["owner"]) = (format!("R{number}").into(), Value::Null);
        [room, account_record(number, &format!("user{number}"), Timestamp::now())]
    });
    import(&scene.relay, records.collect()).await;

    for (command, records) in [
        (&["room", "list", "--all"][..], MANY + 1),
        (&["room", "list", "--after", "R5", "--limit", "10"], 10),
        (&["account", "list", "--limit", "10"], 10),
        (&["account", "show", "user7@example.com"], 1),
        (&["account", "show", "user7"], 1),
    ] {
        // A few more are for an account's details, and for the usage of the Mac that has left.
        let [scans, calls] = scene.cost_of(command);
        assert!(scans == 0 && (records..records + 10).contains(&calls), "{command:?}: {scans} scans, {calls} calls");
    }
}

#[tokio::test]
async fn what_an_earlier_release_wrote_is_found_at_once_with_one_scan_for_a_listing() {
    let scene = Scene::new().await;
    // Also straight after a rebuild, when a node of that release has not renewed its lease again.
    scene.write_leases_as_an_earlier_release();
    for name in ["old1", "old2"] {
        scene.pin_without_indexing([name.into()]);
        let id = scene.create_without_indexing(name).await;
        assert!(rooms(&scene.relay).contains(&name.into()));
        assert_eq!(find(&scene.relay, name), id.to_string());
    }

    scene.pin_without_indexing((0..2500).map(|number| format!("R{number}")));
    let scans_of = |command| {
        scene.write_leases_as_an_earlier_release();
        scene.cost_of(command)[0]
    };
    let (one_page, three_pages) = (scans_of(&["room", "list"]), scans_of(&["room", "list", "--all"]));
    assert!(three_pages < 2 * one_page, "{three_pages} scans against {one_page}");
    assert_eq!(rooms(&scene.relay).len(), 2503);
}

#[tokio::test]
async fn a_sweep_adds_and_removes_entries_without_any_request() {
    let scene = Scene::new().await;
    let owner = find(&scene.relay, "owner").parse().unwrap();
    scene.pin_without_indexing(["old".into()]);
    scene.redis().command(&["PEXPIRE", "tr:room:{first}", "1"]);
    scene.store().await.run(&accounts::delete(owner, &[])).await.unwrap();
    // The entries are stale, and nothing has shown it.
    let found = scene.relay.admin(Method::GET, "/admin/accounts?name_or_email=owner", None).await;
    assert_eq!(found.json["accounts"], json!([]));

    scene.write_leases_as_an_earlier_release();
    scene.wait_until_complete().await;
    let entries = || scene.redis().query::<Vec<String>>(&["ZRANGE", ROOMS, "0", "-1"]);
    eventually("only the old room has an entry", || async { entries() == ["old"] }).await;
    assert_eq!(scene.redis().query::<u32>(&["EXISTS", NAMES[0], NAMES[1]]), 0);
    assert_eq!(scene.cost_of(&["room", "list"])[0], 0);
}

#[tokio::test]
async fn a_deletion_leaves_no_entry_and_a_listing_removes_a_stale_one() {
    let scene = Scene::new().await;
    scene.relay.run(&["account", "delete", "owner", "--yes"]).says(&["Pins erased: 1"]);
    let keys = || scene.redis().query::<u32>(&["EXISTS", ROOMS, NAMES[0], NAMES[1]]);
    assert_eq!(keys(), 0);

    scene.redis().command(&["ZADD", ROOMS, "0", "expired"]);
    assert!(rooms(&scene.relay).is_empty());
    assert_eq!(keys(), 0);
}

#[tokio::test]
async fn a_node_that_dies_between_two_calls_hides_nothing() {
    let mut scene = Scene::new().await;
    scene.pin_without_indexing(["last".into()]);
    let id = scene.create_without_indexing("last").await;
    scene.relay.nodes[0].kill();
    eventually("the room is listed", || async { rooms(&scene.relay) == ["first", "last"] }).await;
    assert_eq!(find(&scene.relay, "last"), id.to_string());
}

#[tokio::test]
async fn a_failover_that_loses_only_an_entry_hides_nothing() {
    let scene = Scene::new().await;
    scene.pin_without_indexing(["last".into()]);
    scene.redis().command(&["CLIENT", "KILL", "TYPE", "normal"]);
    let is_listed = || async { scene.relay.admin(Method::GET, "/admin/rooms", None).await.text.contains("\"last\"") };
    eventually("the room is listed", is_listed).await;
}

#[tokio::test]
async fn an_index_that_cannot_be_written_refuses_nobody_and_hides_nothing() {
    let scene = Scene::new().await;
    let relay = &scene.relay;
    scene.redis().command(&["MSET", ROOMS, "of the wrong type", NAMES[1], "of the wrong type"]);
    let user = relay.account("second", "default").await;
    Mac::for_room("second".parse().unwrap()).register(&user.at(relay.a())).await.unwrap();
    scene.redis().command(&["DEL", ROOMS, NAMES[1]]);
    eventually("the other node lists the room", || async { rooms(relay) == ["first", "second"] }).await;
    assert_eq!(find(relay, "second"), user.id);
}

#[tokio::test]
async fn what_a_node_puts_back_after_data_loss_is_found() {
    let relay = Relay::redis();
    let user = relay.account("user", "default").await;
    let pair = relay.pair(&user).await;
    relay.redis.as_ref().unwrap().command(&["FLUSHALL"]);
    eventually("the room is listed", || async { rooms(&relay) == [pair.mac.room_id().as_str()] }).await;
    eventually("the account is found", || async { relay.run(&["account", "show", "user"]).code == Some(0) }).await;
}
