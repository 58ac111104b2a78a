//! A room's pairing tokens: what its Mac has offered, and so what the relay must answer a phone that presents one.

use rand::seq::IteratorRandom;
use tofu_relay_protocol::SecretHash;

const NEW_TOKEN_CHANCE: f64 = 0.5;
const SPENT_TOKEN_CHANCE: f64 = 0.2;
/// How far back a Mac or a second phone reaches for a spent token. A room remembers 32.
const RECENT: usize = 8;

/// A token is known by its index.
#[derive(Default)]
pub struct Tokens {
    all: Vec<Token>,
    current: usize,
}

#[derive(Default)]
struct Token {
    /// Its Mac has reason to think that the relay has it, and so shows it to a phone.
    is_shown: bool,
    joins: u32,
    is_spent: bool,
    /// Its Mac has offered another one after it.
    was_replaced: bool,
    may_be_forgotten: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum TokenFault {
    /// The Mac has offered another token since.
    Replaced,
    /// An earlier join spent it, and its socket ended before the phone was told.
    SpentUnseen,
    Wrong,
}

pub fn hash(token: usize) -> SecretHash {
    SecretHash::of(&format!("token {token}"))
}

impl Tokens {
    /// A new token, a spent one, or the same as last time.
    pub fn offer(&mut self) -> usize {
        if self.all.is_empty() || rand::random_bool(NEW_TOKEN_CHANCE) {
            self.all.push(Token::default());
            self.make_current(self.all.len() - 1);
        } else if rand::random_bool(SPENT_TOKEN_CHANCE) {
            self.make_current(self.any_spent().unwrap_or(self.current));
        }
        self.current
    }

    fn make_current(&mut self, token: usize) {
        self.all[self.current].was_replaced |= token != self.current;
        self.current = token;
    }

    pub fn current(&self) -> usize {
        self.current
    }

    pub fn show(&mut self) {
        self.all[self.current].is_shown = true;
    }

    /// The current token, if a phone has reason to think that it is good.
    pub fn present(&mut self) -> Option<usize> {
        let token = self.all.get_mut(self.current).filter(|token| token.is_shown && !token.is_spent)?;
        token.joins += 1;
        Some(self.current)
    }

    pub fn spend(&mut self, token: usize) {
        self.all[token].is_spent = true;
    }

    pub fn judge_refusal(&mut self, token: usize, message: &str) -> TokenFault {
        if message == "Pairing token already used" && self.all[token].joins > 1 {
            self.spend(token);
            TokenFault::SpentUnseen
        } else if token != self.current {
            TokenFault::Replaced
        } else {
            TokenFault::Wrong
        }
    }

    pub fn any_spent(&self) -> Option<usize> {
        (0..self.all.len()).rev().take(RECENT).filter(|token| self.all[*token].is_spent).choose(&mut rand::rng())
    }

    /// A loss of data may drop a replaced token from the list of spent ones.
    /// All replaced tokens are excused, because a Mac does not know which of its offers were stored.
    pub fn excuse_replaced_ones(&mut self) {
        self.all.iter_mut().for_each(|token| token.may_be_forgotten |= token.was_replaced);
    }

    pub fn may_be_forgotten(&self, token: usize) -> bool {
        self.all[token].may_be_forgotten
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_first_token_excused_after(offers: &[usize]) -> bool {
        let mut tokens = Tokens { all: vec![Token::default(), Token::default()], current: 0 };
        offers.iter().for_each(|token| tokens.make_current(*token));
        tokens.excuse_replaced_ones();
        tokens.may_be_forgotten(0)
    }

    #[test]
    fn only_a_token_that_was_replaced_is_excused() {
        assert!(is_first_token_excused_after(&[0, 1]));
        assert!(is_first_token_excused_after(&[0, 1, 0]));
        assert!(!is_first_token_excused_after(&[0, 0]));
    }
}
