//! Listing rooms and finding accounts: what that costs, and how the indexes mend themselves.

use crate::support::{Relay, guest, text};
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tofu_relay_client::Mac;
use tofu_relay_store::engine::Engine;
use tofu_relay_store::membership::{self, Loss};
use tofu_relay_store::{AccountId, Store, Timestamp, accounts};
use tofu_relay_testkit::http::Method;
use tofu_relay_testkit::{FaultProxy, RedisCluster, RedisServer, eventually};

const ROOMS: &str = "tr:{fleet}:rooms";
const NAMES: &str = "tr:{fleet}:names";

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
        let relay = Relay {
            redis: Some(redis),
            ..Relay::on(&proxy.redis_url(), &["--log-level", "info,tofu_relay_store=debug"])
        };
        let scene = Self { relay, counts, _proxy: proxy };
        scene.wait_for_sweep(0).await;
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

    fn change_leases(&self, lua: &str) {
        let read = "local leases = cmsgpack.unpack(redis.call('GET', KEYS[1]))";
        let script = format!("{read} {lua} redis.call('SET', KEYS[1], cmsgpack.pack(leases))");
        self.redis().command(&["EVAL", &script, "1", "tr:{fleet}:nodes"]);
    }

    async fn wait_for_sweep(&self, earlier: usize) {
        let sweeps =
            || self.relay.nodes.iter().map(|node| node.log().matches("swept the indexes").count()).sum::<usize>();
        eventually("a sweep is over", || async { sweeps() > earlier }).await;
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
async fn the_daily_sweep_adds_and_removes_entries_and_erases_a_deleted_accounts_pins() {
    let scene = Scene::new().await;
    let (relay, store) = (&scene.relay, scene.store().await);
    let gone = relay.account("gone", "default").await;
    Mac::for_room("orphan".parse().unwrap()).register(&gone.at(relay.a())).await.unwrap();
    store.run(&accounts::delete(gone.id.parse().unwrap(), &[], None)).await.unwrap();
    scene.pin_without_indexing(["unlisted".into()]);
    let id = scene.create_without_indexing("unlisted").await;
    scene.redis().command(&["PEXPIRE", "tr:room:{first}", "1"]);
    // The entries are stale, and their readers see that.
    assert_eq!(rooms(relay), ["orphan"]);
    assert_eq!(relay.admin(Method::GET, "/admin/accounts?name_or_email=gone", None).await.json["accounts"], json!([]));

    scene.change_leases("leases.last_sweep = leases.last_sweep - 86400e6");
    scene.wait_for_sweep(1).await;
    assert_eq!(rooms(relay), ["unlisted"]);
    assert_eq!(find(relay, "unlisted"), id.to_string());
    assert!(relay.run(&["room", "list", "--account", "owner", "--json"]).json().to_string().contains("unlisted"));
    assert_eq!(scene.redis().query::<Option<u32>>(&["ZSCORE", ROOMS, "first"]), None);
    assert_eq!(scene.redis().query::<u32>(&["ZCARD", NAMES]), 2 * 3);
}

#[tokio::test]
async fn a_sweep_keeps_an_entry_whose_record_is_on_its_way() {
    let scene = Scene::new().await;
    scene.redis().command(&["ZADD", ROOMS, "0", "coming"]);
    scene.redis().command(&["DEL", NAMES]);
    scene.change_leases("leases.last_sweep = 1");
    eventually("the sweep has begun", || async { scene.redis().query::<u32>(&["ZCARD", NAMES]) > 0 }).await;
    scene.pin_without_indexing(["coming".into()]);
    scene.wait_for_sweep(1).await;
    assert_eq!(rooms(&scene.relay), ["coming", "first"]);
}

#[tokio::test]
async fn a_sweep_follows_a_loss_of_data() {
    let scene = Scene::new().await;
    scene.redis().command(&["DEL", ROOMS, NAMES]);
    scene.store().await.run(&membership::report_loss(Loss::RolledBack)).await.unwrap();
    scene.wait_for_sweep(1).await;
    assert_eq!(rooms(&scene.relay), ["first"]);
    find(&scene.relay, "owner");
}

#[tokio::test]
async fn a_damaged_record_stops_neither_a_start_nor_a_sweep() {
    let mut scene = Scene::new().await;
    scene.relay.nodes.iter_mut().for_each(|node| node.kill());
    scene.pin_without_indexing(["unlisted".into()]);
    scene.redis().command(&["SET", "tr:room:{bad}", "garbage"]);
    scene.redis().command(&["ZADD", ROOMS, "0", "bad"]);
    scene.change_leases("leases.last_sweep = nil");
    scene.relay.nodes[0].restart();
    assert!(scene.redis().query::<Option<u32>>(&["ZSCORE", ROOMS, "unlisted"]).is_some());
    scene.wait_for_sweep(1).await;
    assert!(scene.relay.log().contains("tr:room:{bad}"));
}

#[tokio::test]
async fn guests_add_no_entry_to_a_full_redis() {
    let relay = Relay::redis_with(&["--auth=open"]);
    let redis = relay.redis.as_ref().unwrap();
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(Mac::new().register(&guest(relay.a())).await.unwrap_err().close_code(), Some(1013));
    assert_eq!(redis.query::<u32>(&["EXISTS", ROOMS]), 0);
}

#[tokio::test]
async fn a_deletion_leaves_no_entry_once_the_history_is_erased() {
    let scene = Scene::new().await;
    let id = find(&scene.relay, "owner");
    scene.relay.run(&["account", "delete", "owner", "--yes"]).says(&["Pins erased: 1"]);
    scene.relay.run(&["account", "erase-history", &id, "--yes"]).says(&[]);
    assert_eq!(scene.redis().query::<u32>(&["EXISTS", ROOMS, NAMES]), 0);
}

#[tokio::test]
async fn no_account_is_made_that_the_index_would_hide() {
    let scene = Scene::new().await;
    scene.redis().command(&["SET", NAMES, "of the wrong type"]);
    let reply = scene.relay.admin(Method::POST, "/admin/accounts", Some(json!({ "name": "second" }))).await;
    assert_eq!(reply.status, 503);
    let listed = scene.relay.admin(Method::GET, "/admin/accounts", None).await.json;
    assert_eq!(listed["accounts"].as_array().unwrap().len(), 1);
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
