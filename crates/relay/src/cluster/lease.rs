//! What each renewal of this node's lease shows: dead nodes, lost data, and its own death. It has no I/O.

use std::time::{Duration, Instant};
use tofu_relay_store::membership::{self, LONGEST_GAP, NodeReport, Renewal};
use tofu_relay_store::{NodeId, Timestamp};
use tofu_relay_switchboard::Roster;

/// How long a node must have had the store before it takes another for dead: time for the others to regain it too.
pub const STEADY_AFTER: Duration = Duration::from_secs(5);
/// For this long after a node regains the store, another may still be storing a rotation or putting a room back.
const SECRET_GRACE_PERIOD: Duration = Duration::from_secs(10);
/// It lasts this much longer whenever a node says that it is still doing that.
const REREADING_GRACE: Duration = Duration::from_secs(3);
/// A write this long before the last renewal is covered by a canary key too, and not misdated by another clock.
const RECENT_MARGIN: Duration = Duration::from_secs(10);
/// By then a lease and a canary key have been written after a rotation, or a silent connection has been given up.
const ROTATION_COVERED_AFTER: Duration = Duration::from_secs(5);
/// Rooms are reread this often in any case, which also keeps the pins of connected Macs from expiring.
const REREAD_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Lease {
    node: NodeId,
    /// No other node can share the store, and it cannot lose data under a running node.
    alone: bool,
    /// The latest renewal succeeded.
    pub is_reachable: bool,
    /// Taken for dead by the others, and not yet back.
    pub is_dead: bool,
    /// The store's clock at its last reply, and ours.
    pub confirmed: Option<(Timestamp, Instant)>,
    /// Until then, no secret is refused.
    pub secret_grace_until: Instant,
    /// Until then, by the store's clock, no key is called unknown.
    pub key_grace_until: Timestamp,
    /// When a loss of data was last noticed, by the store's clock.
    pub lost_at: Timestamp,
    /// When this node last stored a rotation.
    pub rotated_at: Option<Instant>,
    pub nodes: Vec<NodeReport>,
    pub roster: Roster,
    /// The time of the last renewal that the store wrote.
    renewed: Option<Timestamp>,
    steady_since: Instant,
    reread_at: Instant,
    reread_requested: Option<Timestamp>,
    breaks: u64,
    may_lack_rotation: bool,
}

/// What the node must do after a renewal.
#[derive(Debug, PartialEq, Eq)]
pub struct Duties {
    pub reread: Option<Reread>,
    pub give_up_seats: bool,
    pub sweep: bool,
}

/// What is to be compared with the store again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reread {
    /// What was written in that last stretch of time. A store that has a renewal has all that came before it.
    Recent {
        within: Duration,
        /// A rotation may have been lost, so the node also vouches for the rooms that have had none.
        with_unrotated: bool,
    },
    Rooms,
    /// Every room, every account and the journal, after an import.
    Everything,
    /// The same after a loss of data, when the accounts' lists of rooms are put back too.
    Lost,
}

impl Lease {
    pub fn new(node: NodeId, alone: bool, now: Instant) -> Self {
        Self {
            node,
            alone,
            is_reachable: false,
            is_dead: false,
            confirmed: None,
            secret_grace_until: now,
            key_grace_until: Timestamp::default(),
            lost_at: Timestamp::default(),
            rotated_at: None,
            nodes: Vec::new(),
            roster: Roster::default(),
            renewed: None,
            steady_since: now,
            reread_at: now,
            reread_requested: None,
            breaks: 0,
            may_lack_rotation: false,
        }
    }

    /// `revive` says that the node has given up the seats that it had when it was taken for dead.
    pub fn next_renewal(&self, revive: bool, now: Instant) -> Renewal {
        Renewal {
            confirmed: self.renewed.filter(|_| !self.alone),
            steady: !self.has_gap(now) && self.is_steady(now),
            alone: self.alone,
            revive,
            retire: false,
            may_lack_rotation: self.may_lack_rotation,
        }
    }

    /// `breaks` is the engine's count of broken connections.
    pub fn handle_reply(&mut self, lease: membership::Lease, breaks: u64, now: Instant) -> Duties {
        let is_first = self.confirmed.is_none();
        let was_interrupted = self.has_gap(now) || !self.is_reachable || breaks != self.breaks;
        // A loss too short to take this node's last renewal with it may have taken another's.
        let is_rolled_back = !is_first && (lease.lost || lease.grace_until > self.key_grace_until);
        let lost_data = is_rolled_back || lease.lost_at > self.lost_at;
        let regained = !is_first && (was_interrupted || lost_data);
        if regained {
            tracing::warn!(lost_data, "regained the store");
            self.steady_since = now;
        }
        // A loss before this node started may be so recent that the others are still putting rooms back.
        if regained || (is_first && !self.alone && lease.grace_until > lease.now) {
            self.secret_grace_until = now + SECRET_GRACE_PERIOD;
        }
        if now < self.secret_grace_until && lease.nodes.iter().any(|node| node.rereading) {
            self.secret_grace_until = self.secret_grace_until.max(now + REREADING_GRACE);
        }
        // A crash or a failover can lose a write and keep the renewal before it, which then shows nothing.
        let is_uncovered = |rotated| self.confirmed.is_some_and(|(_, at)| at < rotated + ROTATION_COVERED_AFTER);
        self.may_lack_rotation = breaks != self.breaks && self.rotated_at.is_some_and(is_uncovered);

        let mut live: Vec<_> = lease.nodes.iter().map(|node| node.id).chain([self.node]).collect();
        if self.alone {
            self.roster.complete_at = Timestamp::MAX;
        } else if is_first || self.is_steady(now) {
            self.roster.complete_at = lease.now;
        } else {
            // After an outage, a missing node may only be slower to come back.
            live.extend(&self.roster.live);
        }
        live.sort_unstable();
        live.dedup();

        let reread = match self.confirmed {
            None => None,
            Some(_) if is_rolled_back => Some(Reread::Lost),
            Some(_) if lease.reread_requested != self.reread_requested => Some(Reread::Everything),
            // Only a server that has been restarted or replaced loses writes, and that breaks a connection. A node that
            // was taken for dead has been sent no notices.
            Some((_, at)) if lost_data || breaks != self.breaks || (lease.dead && !self.is_dead) => {
                Some(Reread::Recent { within: now - at + RECENT_MARGIN, with_unrotated: lost_data })
            }
            Some(_) => (now >= self.reread_at + REREAD_INTERVAL).then_some(Reread::Rooms),
        };
        if matches!(reread, Some(Reread::Rooms | Reread::Everything | Reread::Lost)) {
            self.reread_at = now;
        }
        (self.is_reachable, self.is_dead, self.confirmed) = (true, lease.dead, Some((lease.now, now)));
        (self.key_grace_until, self.nodes, self.roster.live) = (lease.grace_until, lease.nodes, live);
        self.lost_at = lease.lost_at;
        (self.renewed, self.reread_requested, self.breaks) = (Some(lease.renewed), lease.reread_requested, breaks);
        Duties { reread, give_up_seats: lease.dead, sweep: lease.is_sweep_due }
    }

    fn has_gap(&self, now: Instant) -> bool {
        !self.alone && self.confirmed.is_some_and(|(_, at)| now > at + LONGEST_GAP)
    }

    fn is_steady(&self, now: Instant) -> bool {
        now >= self.steady_since + STEADY_AFTER
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: NodeId = NodeId(1);
    const OTHER: NodeId = NodeId(2);
    const NOTHING: Duties = Duties { reread: None, give_up_seats: false, sweep: false };

    /// A node that has renewed every second until it is steady, beside another.
    struct Node {
        lease: Lease,
        now: Instant,
        reply: membership::Lease,
        breaks: u64,
    }

    impl Node {
        fn steady() -> Self {
            let (now, time) = (Instant::now(), Timestamp::from_unix_seconds(1000));
            let (address, release) = Default::default();
            let other = NodeReport {
                id: OTHER,
                address,
                release,
                protocol: 0,
                started: time,
                sockets: 0,
                draining: false,
                rereading: false,
                tiers: 0,
                renewed: time,
            };
            let reply = membership::Lease {
                now: time,
                dead: false,
                lost: false,
                grace_until: Timestamp(0),
                lost_at: Timestamp(0),
                nodes: vec![other],
                renewed: time,
                reread_requested: None,
                is_sweep_due: false,
            };
            let mut node = Self { lease: Lease::new(HERE, false, now), now, reply, breaks: 0 };
            (0..5).for_each(|_| assert_eq!(node.renew_after(1), NOTHING));
            assert!(node.may_judge());
            node
        }

        fn renew_after(&mut self, seconds: u64) -> Duties {
            let time = Duration::from_secs(seconds);
            (self.now, self.reply.now) = (self.now + time, self.reply.now + time);
            self.lease.handle_reply(self.reply.clone(), self.breaks, self.now)
        }

        fn may_judge(&self) -> bool {
            self.lease.next_renewal(false, self.now).steady
        }
    }

    #[test]
    fn any_sign_of_an_outage_starts_the_grace_period_and_only_a_rollback_has_everything_reread() {
        let recent = |with_unrotated| Some(Reread::Recent { within: Duration::from_secs(11), with_unrotated });
        type Sign = fn(&mut Node);
        let signs: [(Sign, _); 6] = [
            (|node| node.now += LONGEST_GAP, None),
            (|node| node.lease.is_reachable = false, None),
            (|node| node.breaks += 1, recent(false)),
            (|node| node.reply.lost_at = Timestamp(1), recent(true)),
            (|node| node.reply.lost = true, Some(Reread::Lost)),
            (|node| node.reply.grace_until = Timestamp(1), Some(Reread::Lost)),
        ];
        for (sign, reread) in signs {
            let mut node = Node::steady();
            sign(&mut node);
            assert_eq!(node.renew_after(1), Duties { reread, ..NOTHING });
            assert_eq!(node.lease.secret_grace_until, node.now + SECRET_GRACE_PERIOD);
            assert!(!node.may_judge());
        }
    }

    #[test]
    fn a_node_that_is_still_rereading_prolongs_the_grace_period_but_starts_none() {
        let mut node = Node::steady();
        node.reply.nodes[0].rereading = true;
        node.renew_after(1);
        assert!(node.lease.secret_grace_until < node.now);
        node.breaks += 1;
        (0..30).for_each(|_| _ = node.renew_after(1));
        assert!(node.lease.secret_grace_until > node.now);
        node.reply.nodes[0].rereading = false;
        (0..3).for_each(|_| _ = node.renew_after(1));
        assert!(node.lease.secret_grace_until <= node.now);
    }

    #[test]
    fn only_a_break_soon_after_a_rotation_is_reported_and_only_once() {
        for (renewals_between, breaks, is_reported) in [(0, 1, true), (4, 1, true), (5, 1, false), (0, 0, false)] {
            let mut node = Node::steady();
            node.lease.rotated_at = Some(node.now);
            (0..renewals_between).for_each(|_| assert_eq!(node.renew_after(1), NOTHING));
            node.breaks += breaks;
            node.renew_after(60);
            assert_eq!(node.lease.next_renewal(false, node.now).may_lack_rotation, is_reported);
            node.renew_after(1);
            assert!(!node.lease.next_renewal(false, node.now).may_lack_rotation);
        }
    }

    #[test]
    fn after_an_outage_a_missing_node_has_five_seconds_to_come_back() {
        let mut node = Node::steady();
        node.reply.nodes.clear();
        node.renew_after(20);
        (0..4).for_each(|_| assert_eq!(node.renew_after(1), NOTHING));
        assert_eq!(node.lease.roster.live, [HERE, OTHER]);

        assert_eq!(node.renew_after(1), NOTHING);
        assert_eq!(node.lease.roster, Roster { live: vec![HERE], complete_at: node.reply.now });
    }

    #[test]
    fn a_requested_reread_is_made_once_and_is_no_outage() {
        let mut node = Node::steady();
        node.reply.reread_requested = Some(node.reply.now);
        assert!(node.renew_after(1).reread == Some(Reread::Everything) && node.may_judge());
        assert_eq!(node.renew_after(1), NOTHING);
    }

    #[test]
    fn a_node_that_was_taken_for_dead_gives_up_its_seats() {
        let mut node = Node::steady();
        node.reply.dead = true;
        assert!(node.renew_after(1).give_up_seats && node.lease.is_dead);
    }
}
