//! Posts alerts to the operator's webhook, one at a time. Whoever causes one only adds it to a queue.

mod queue;
mod receiver;

pub use receiver::{WebhookSecret, WebhookUrl};

use crate::admin_api::{HistoryEntry, Names};
use crate::app::App;
use crate::narration;
use bytes::Bytes;
use parking_lot::Mutex;
use queue::{Queue, Sender};
use receiver::{Failure, Receiver};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tofu_relay_relay::telemetry::metrics;
use tofu_relay_store::history::{AuditEvent, Recorded};
use tofu_relay_tls::server::TlsError;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

/// How the ids of `tofu-relay probe`'s rooms begin. Their phones raise no alert. Only a room's Mac chooses its id.
pub const PROBE_ROOM_PREFIX: &str = "probe-";

/// Slack takes one message a second. It is also the first pause after a failure, and each further one is twice as long.
const INTERVAL: Duration = Duration::from_secs(1);
const TRIES: u32 = 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
const STOP_POLL: Duration = Duration::from_millis(20);

pub struct Webhook {
    receiver: Receiver,
    queue: Mutex<Queue<Recorded>>,
    has_events: Notify,
    is_delivering: AtomicBool,
    /// Why the last request failed, if it did.
    trouble: Mutex<Option<String>>,
}

impl Webhook {
    pub fn new(url: WebhookUrl, secret: Option<WebhookSecret>) -> Result<Self, TlsError> {
        let (has_events, is_delivering, trouble) = Default::default();
        Ok(Self {
            receiver: Receiver::new(url, secret)?,
            queue: Queue::new().into(),
            has_events,
            is_delivering,
            trouble,
        })
    }

    /// For a node that is stopping: waits briefly for the queue, and logs what is left of it.
    pub async fn finish(&self) {
        let undelivered = || self.queue.lock().len() + usize::from(self.is_delivering.load(Relaxed));
        let deadline = Instant::now() + STOP_TIMEOUT;
        while let events @ 1.. = undelivered() {
            if self.trouble().is_some() || Instant::now() > deadline {
                return tracing::warn!(events, "the webhook did not get the last events, but the audit log has them");
            }
            sleep(STOP_POLL).await;
        }
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    pub(crate) fn offer(&self, event: &AuditEvent) {
        let is_probe = event.event == "new_phone"
            && event.room_id.as_ref().is_some_and(|id| id.as_str().starts_with(PROBE_ROOM_PREFIX));
        let Some(sender) = Sender::of(event).filter(|_| !is_probe) else { return };
        if self.queue.lock().push(sender, Recorded::now(event.clone())) {
            self.has_events.notify_one();
        } else {
            metrics().webhook_delivery("dropped");
        }
    }

    fn take_next(&self) -> Option<Recorded> {
        let mut queue = self.queue.lock();
        self.is_delivering.store(queue.len() > 0, Relaxed);
        queue.pop()
    }

    /// Returns the outcome for the metric.
    async fn deliver(&self, body: Bytes) -> &'static str {
        let id = format!("msg_{:032x}", rand::random::<u128>());
        for tried in 1..=TRIES {
            let Err(Failure { cause, retry_after }) = self.receiver.post(&id, body.clone()).await else {
                if self.trouble.lock().take().is_some() {
                    tracing::info!("the webhook works again");
                }
                return "delivered";
            };
            if self.trouble.lock().replace(cause.clone()).is_none() {
                tracing::warn!(cause, "the webhook failed");
            }
            let Some(least) = retry_after.filter(|_| tried < TRIES) else { break };
            metrics().webhook_delivery("retried");
            sleep((INTERVAL * (1 << (tried - 1))).max(least).min(LONGEST_PAUSE)).await;
        }
        "dropped"
    }
}

/// It returns only if there is no webhook.
pub(crate) async fn keep_delivering(app: Arc<App>) {
    let Some(webhook) = &app.webhook else { return };
    loop {
        let Some(recorded) = webhook.take_next() else {
            webhook.has_events.notified().await;
            continue;
        };
        let entry = for_chat(narration::of_now(&app, vec![recorded]).await.remove(0));
        let body = serde_json::to_vec(&entry).expect("an entry has only string keys");
        metrics().webhook_delivery(webhook.deliver(body.into()).await);
        webhook.is_delivering.store(false, Relaxed);
        sleep(INTERVAL).await;
    }
}

/// Only its `text` changes. That stands alone in a chat, so it also has the address, and what to do about a new phone.
fn for_chat(entry: HistoryEntry) -> HistoryEntry {
    let (HistoryEntry { event, names, .. }, plain) =
        (&entry, |name: &Option<String>| name.as_deref().map(without_markup));
    let names = Names {
        room_name: plain(&names.room_name),
        phone_name: plain(&names.phone_name),
        account_name: plain(&names.account_name),
        owner_name: plain(&names.owner_name),
    };
    let mut text = narration::sentence(event, &names);
    text.extend(event.address.map(|address| format!(" That came from {address}.")));
    if let ("new_phone", Some(room), Some(phone)) = (&*event.event, &event.room_id, event.fingerprint) {
        text += &format!(" If it is not the owner's, run: tofu-relay room block {room} {phone}");
    }
    HistoryEntry { text, ..entry }
}

/// Each chat has its own escapes, and shows the others' as they are. So a sign that could begin a mention, a link or
/// formatting in any of them gives way to its full-width twin, and a dot within a word to a dot that makes no host name.
fn without_markup(name: &str) -> String {
    let next = name.chars().skip(1).chain([' ']);
    let twin = |(sign, next): (char, char)| match sign {
        '<' | '>' | '&' | '@' | '#' | '*' | '_' | '~' | '`' | '[' | ']' | '|' | '\\' | ':' | '/' => {
            char::from_u32(u32::from(sign) + 0xfee0).unwrap_or(' ')
        }
        '.' | '。' | '．' | '｡' if !next.is_whitespace() => '·',
        _ => sign,
    };
    name.chars().zip(next).map(twin).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_can_mention_nobody_and_link_nowhere() {
        assert_eq!(without_markup("Zoë O'Neil, Jr. (山田)"), "Zoë O'Neil, Jr. (山田)");
        assert_eq!(
            without_markup("<!channel> @all [x](https://a.example)"),
            "＜!channel＞ ＠all ［x］(https：／／a·example)"
        );
    }
}
