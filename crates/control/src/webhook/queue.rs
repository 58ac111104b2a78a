//! The events that wait for the webhook. Senders take turns, so that a flood delays no other alert for long.

use std::collections::VecDeque;
use tofu_relay_store::AccountId;
use tofu_relay_store::history::AuditEvent;

/// For all senders together.
const MOST_EVENTS: usize = 4096;
const MOST_OF_ADMINS: usize = 1024;
const MOST_OF_OTHERS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Admins,
    /// In the rooms of this owner, or of guests.
    NewPhones(Option<AccountId>),
    /// Likewise. They have their own share, because a stranger can cause them.
    Refusals(Option<AccountId>),
}

impl Sender {
    /// `None` for an event that the webhook does not get.
    pub fn of(event: &AuditEvent) -> Option<Self> {
        match (&*event.event, event.reason.as_deref()) {
            _ if event.by.as_deref() == Some("admin") => Some(Self::Admins),
            ("new_phone", _) => Some(Self::NewPhones(event.owner)),
            (
                "refusal",
                Some(
                    "key_mismatch" | "secret_mismatch" | "account_mismatch" | "token_used" | "blocked_phone"
                    | "unknown_phone",
                ),
            ) => Some(Self::Refusals(event.owner)),
            _ => None,
        }
    }
}

pub struct Queue<T> {
    turns: VecDeque<(Sender, VecDeque<T>)>,
    len: usize,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { turns: VecDeque::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns false if there is no room for it.
    pub fn push(&mut self, sender: Sender, item: T) -> bool {
        let most = if sender == Sender::Admins { MOST_OF_ADMINS } else { MOST_OF_OTHERS };
        match self.turns.iter_mut().find(|(whose, _)| *whose == sender) {
            _ if self.len >= MOST_EVENTS => return false,
            Some((_, items)) if items.len() >= most => return false,
            Some((_, items)) => items.push_back(item),
            None => self.turns.push_back((sender, [item].into())),
        }
        self.len += 1;
        true
    }

    pub fn pop(&mut self) -> Option<T> {
        let (sender, mut items) = self.turns.pop_front()?;
        let item = items.pop_front();
        self.turns.extend((!items.is_empty()).then_some((sender, items)));
        self.len -= 1;
        item
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_fills_only_its_own_share_and_delays_another_sender_by_one_turn() {
        let (mut queue, owner) = (Queue::new(), Some(AccountId::random()));
        assert_eq!((0..1000).filter(|n| queue.push(Sender::Refusals(owner), *n)).count(), MOST_OF_OTHERS);
        assert!(queue.push(Sender::NewPhones(owner), -1));
        assert_eq!([(); 3].map(|()| queue.pop()), [Some(0), Some(-1), Some(1)]);
    }

    #[test]
    fn all_senders_together_are_bounded() {
        let mut queue = Queue::new();
        let sender = |n: usize| Sender::NewPhones(format!("{:08x}", n / 8).parse().ok());
        assert_eq!((0..2 * MOST_EVENTS).filter(|n| queue.push(sender(*n), ())).count(), MOST_EVENTS);
        assert_eq!(std::iter::from_fn(|| queue.pop()).count(), MOST_EVENTS);
        assert_eq!(queue.len(), 0);
    }
}
