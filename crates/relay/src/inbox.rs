//! Sorts what arrives on this node's channel, and passes it to the shard that it is for.

use crate::mailbox::Command;
use crate::node::Node;
use crate::telemetry::metrics;
use bytes::Bytes;
use tofu_relay_store::engine::SubscriptionEvent;
use tofu_relay_switchboard::{envelope, message};

impl Node {
    pub fn hear(&self, event: SubscriptionEvent) {
        match event {
            SubscriptionEvent::Message(bytes) => self.sort(bytes.into()),
            SubscriptionEvent::Alive => self.cluster.set_subscribed(true),
            SubscriptionEvent::Up => {
                self.cluster.set_subscribed(true);
                // Notices are sent again by themselves.
                self.shards.broadcast(|| Command::ProbeLinks);
                self.cluster.publish_health();
            }
            SubscriptionEvent::Down => {
                self.cluster.set_subscribed(false);
                metrics().subscriber_breaks.add(1, &[]);
                self.cluster.publish_health();
            }
        }
    }

    fn sort(&self, bytes: Bytes) {
        if let Some(segments) = envelope::segments(&bytes) {
            self.shards.deliver(segments.map(|segment| segment.map(|data| bytes.slice_ref(data))));
        } else if let Some(messages) = message::messages(&bytes) {
            messages.for_each(|message| self.shards.route(message));
        } else {
            tracing::debug!("ignored a message of an unknown kind");
        }
    }
}
