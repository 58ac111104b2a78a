//! A request's credential, and what is done when it is refused: a count, an audit line, and 429 beyond the rate limit.

use super::node::Node;
use super::reply::Refusal;
use crate::accounts::{FAILURE_BURST, KeyFault};
use crate::audit::Repeatable;
use crate::capacity::network_of;
use crate::telemetry::metrics;
use hyper::StatusCode;
use std::net::IpAddr;
use std::time::Instant;
use tofu_relay_protocol::{Digest, RoomId};
use tofu_relay_store::AccountId;
use tofu_relay_store::families::Kind;

#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub node: &'a Node,
    pub address: IpAddr,
    kind: Kind,
    text: &'a str,
    room: Option<&'a RoomId>,
}

/// What became of a failure.
#[derive(PartialEq, Eq)]
pub enum Counted {
    /// It is answered, and leaves a record.
    WithinLimit,
    /// It is answered, because the store knows this credential and it has not been tried often. Its address is over
    /// the limit, so it leaves no record.
    Excused,
}

impl<'a> Attempt<'a> {
    pub fn new(node: &'a Node, address: IpAddr, kind: Kind, text: &'a str) -> Self {
        Self { node, address, kind, text: text.trim(), room: None }
    }

    pub fn for_room(self, room: &'a RoomId) -> Self {
        Self { room: Some(room), ..self }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn digest(&self) -> Digest {
        Digest::of(self.text.as_bytes())
    }

    pub fn parse<T: std::str::FromStr>(&self) -> Result<T, Refusal> {
        self.text.parse().map_err(|_| {
            self.refuse(if self.text.is_empty() && self.kind == Kind::Key {
                KeyFault::Missing
            } else {
                KeyFault::Unknown
            })
        })
    }

    pub fn refuse(&self, fault: KeyFault) -> Refusal {
        match self.count_fault(fault) {
            Ok(_) => self.explain(fault),
            Err(refusal) => refusal,
        }
    }

    /// Fails for a fault of the store, which is not counted, and beyond the limit.
    pub fn count_fault(&self, fault: KeyFault) -> Result<Counted, Refusal> {
        let reason = self.reason(fault).ok_or(fault)?;
        self.count(reason, fault.account(), !matches!(fault, KeyFault::Missing | KeyFault::Unknown))
    }

    /// A credential that the store knows has a limit of its own, so that a Mac learns that its key has expired
    /// whatever else its address sends.
    pub fn count(&self, reason: &'static str, account: Option<AccountId>, is_known: bool) -> Result<Counted, Refusal> {
        let (failures, now) = (&self.node.authenticator.failures, Instant::now());
        metrics().refused(reason);
        let is_excused = is_known && failures.count_for_credential(self.address, self.digest(), now);
        if failures.count_for_address(self.address, now) && (is_excused || !is_known) {
            self.node.repeats.log(Repeatable::refusal(self.room, account, Some(self.address), reason));
            return Ok(Counted::WithinLimit);
        }
        self.node.repeats.log(Repeatable::refusal(None, None, Some(network_of(self.address)), "too_many_failures"));
        is_excused.then_some(Counted::Excused).ok_or_else(|| {
            let message =
                format!("This address has had its {FAILURE_BURST} refused credentials, and gets one more each second");
            Refusal::new(StatusCode::TOO_MANY_REQUESTS, "TOO_MANY_FAILURES", message)
        })
    }

    /// For the audit log and the metric. `None` for a fault of the relay.
    pub fn reason(&self, fault: KeyFault) -> Option<&'static str> {
        Some(match (fault, self.kind) {
            (KeyFault::PerhapsLost | KeyFault::StoreUnavailable | KeyFault::TierMissing, _) => return None,
            (KeyFault::AccountDeleted, _) => "account_deleted",
            (KeyFault::Suspended(_), _) => "account_suspended",
            (KeyFault::NotAllowed(_), _) => "not_allowed",
            (KeyFault::Missing, _) => "key_missing",
            (KeyFault::Unknown, Kind::Key) => "key_unknown",
            (KeyFault::Unknown, Kind::Refresh) => "refresh_token_unknown",
            (KeyFault::Unknown, Kind::Code) => "code_unknown",
            (KeyFault::Expired(_), Kind::Key) => "key_expired",
            (KeyFault::Expired(_), Kind::Refresh) => "refresh_token_expired",
            (KeyFault::Expired(_), Kind::Code) => "code_expired",
            (KeyFault::Revoked(_), Kind::Key) => "key_revoked",
            (KeyFault::Revoked(_), Kind::Refresh) => "refresh_token_revoked",
            (KeyFault::Revoked(_), Kind::Code) => "code_revoked",
        })
    }

    fn explain(&self, fault: KeyFault) -> Refusal {
        let message = match (fault, self.kind) {
            (KeyFault::Unknown, Kind::Refresh) => "This refresh token is unknown",
            (KeyFault::Unknown, Kind::Code) => "This code is unknown",
            (KeyFault::Expired(_), Kind::Refresh) => "This refresh token has expired",
            (KeyFault::Expired(_), Kind::Code) => "This code has expired, or was used already",
            (KeyFault::Revoked(_), Kind::Refresh) => "This refresh token was revoked",
            (KeyFault::Revoked(_), Kind::Code) => "This code was revoked",
            _ => return fault.into(),
        };
        Refusal::unauthorized(message)
    }
}
