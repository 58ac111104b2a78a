//! Small scripts, and a listener that a test can wait on.

use std::sync::Arc;

use tofu_relay_store::StoreError;
use tofu_relay_store::engine::{Engine, Script, Subscription, SubscriptionEvent};
use tofu_relay_testkit::{PATIENCE, RedisServer, eventually};
use tokio::sync::mpsc;

pub const CHANNEL: &str = "tr:inbox:test";

pub static SET: Script = Script::new("set", "#!lua\nreturn redis.call('SET', KEYS[1], ARGV[1]).ok");
pub static GET: Script = Script::new("get", "#!lua flags=no-writes\nreturn redis.call('GET', KEYS[1]) or ''");

/// Adds one to every key, and returns the last one's count.
pub static COUNT: Script = Script::new(
    "count",
    "#!lua\nlocal n\nfor _, key in ipairs(KEYS) do\nn = (redis.call('GET', key) or 0) + 1 redis.call('SET', key, n) end\nreturn tostring(n)",
);

pub fn script(source: &str) -> &'static Script {
    Box::leak(Box::new(Script::new("test", source.to_owned().leak())))
}

pub async fn run(engine: &Engine, script: &'static Script, keys: &[&str], args: &[&str]) -> Result<String, StoreError> {
    let keys: Vec<_> = keys.iter().map(|key| key.to_string()).collect();
    let args: Vec<_> = args.iter().map(|arg| arg.as_bytes()).collect();
    engine.run(script, &keys, &args).await.map(|reply| String::from_utf8(reply).unwrap())
}

pub async fn set(engine: &Engine, key: &str, value: &str) -> Result<String, StoreError> {
    run(engine, &SET, &[key], &[value]).await
}

pub async fn get(engine: &Engine, key: &str) -> String {
    run(engine, &GET, &[key], &[]).await.unwrap()
}

/// Sorted, and without repeats.
pub async fn scan_all(engine: &Engine, prefix: &str) -> Vec<String> {
    let (mut keys, mut cursor) = engine.scan(prefix, None).await.unwrap();
    while let Some(position) = cursor {
        let (page, next) = engine.scan(prefix, Some(&position)).await.unwrap();
        keys.extend(page);
        cursor = next;
    }
    keys.sort();
    keys.dedup();
    keys
}

pub async fn connect(url: &str) -> Engine {
    Engine::redis(url).await.unwrap()
}

pub async fn breaks_rise_above(engine: &Engine, before: u64) {
    eventually("a break is counted", || async { engine.breaks() > before }).await;
}

/// The text of a `Setup` error, which must be one line.
pub fn setup_error(result: Result<Engine, StoreError>) -> String {
    match result {
        Err(StoreError::Setup(text)) if !text.contains('\n') => text,
        Err(locked @ StoreError::Locked(_)) => locked.to_string(),
        other => panic!("expected one line of advice, got {other:?}"),
    }
}

#[track_caller]
pub fn assert_unavailable(result: Result<String, StoreError>, cause: &str) {
    assert!(matches!(&result, Err(StoreError::Unavailable(text)) if text.contains(cause)), "{cause}: {result:?}");
}

/// The lines of `CLIENT LIST` for one ACL user.
pub fn clients_of(server: &RedisServer, user: &str) -> Vec<String> {
    let list: String = server.query(&["CLIENT", "LIST"]);
    list.lines().filter(|line| line.contains(&format!(" user={user} "))).map(Into::into).collect()
}

pub struct Subscriber {
    events: mpsc::UnboundedReceiver<SubscriptionEvent>,
    pub subscription: Option<Subscription>,
}

impl Subscriber {
    /// Returns once the subscription has been proved.
    pub async fn on(engine: &Engine, channel: &str) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let subscription = engine.subscribe(channel, Arc::new(move |event| drop(sender.send(event))));
        let mut subscriber = Self { events, subscription: Some(subscription) };
        assert_eq!(subscriber.next().await, Some(SubscriptionEvent::Up));
        subscriber
    }

    /// `None` once the engine has let go of the listener.
    pub async fn next(&mut self) -> Option<SubscriptionEvent> {
        tokio::time::timeout(PATIENCE, self.events.recv()).await.expect("an event arrives")
    }

    /// The next event, other than `Alive`.
    pub async fn next_change(&mut self) -> Option<SubscriptionEvent> {
        let change = async {
            loop {
                match self.next().await {
                    Some(SubscriptionEvent::Alive) => {}
                    change => return change,
                }
            }
        };
        tokio::time::timeout(PATIENCE, change).await.expect("something changes")
    }

    pub async fn expect(&mut self, message: impl AsRef<[u8]>) {
        assert_eq!(self.next_change().await, Some(SubscriptionEvent::Message(message.as_ref().to_vec())));
    }

    pub async fn expect_recovery(&mut self) {
        assert_eq!(self.next_change().await, Some(SubscriptionEvent::Down));
        assert_eq!(self.next_change().await, Some(SubscriptionEvent::Up));
    }

    /// Checks that what is published to [`CHANNEL`] arrives, and that scripts run on its server.
    pub async fn expect_delivery(&mut self, engine: &Engine) {
        engine.publish(CHANNEL, b"from an engine".to_vec());
        self.expect("from an engine").await;
        get(engine, CHANNEL).await;
    }

    /// Publishes to [`CHANNEL`] until a message arrives, since `engine` may not yet know where the channel is.
    pub async fn expect_delivery_soon(&mut self, engine: &Engine) {
        let is_message = |event| matches!(event, SubscriptionEvent::Message(_));
        eventually("a message arrives", || {
            engine.publish(CHANNEL, b"hello?".to_vec());
            std::future::ready(self.events.try_recv().is_ok_and(is_message))
        })
        .await;
        engine.publish(CHANNEL, b"the last".to_vec());
        while self.next_change().await != Some(SubscriptionEvent::Message(b"the last".to_vec())) {}
    }
}
