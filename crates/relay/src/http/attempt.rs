//! A request's credential, and what is done when it is refused: a count, an audit line, and 429 beyond the rate limit.

use super::error::ApiError;
use crate::accounts::{FAILURE_BURST, KeyFault, KeyHolder};
use crate::capacity::{Lane, network_of};
use crate::node::Node;
use crate::telemetry::metrics;
use hyper::StatusCode;
use std::net::IpAddr;
use std::time::Instant;
use tofu_relay_protocol::{Digest, RoomId};
use tofu_relay_store::AccountId;
use tofu_relay_store::accounts::KeyStatus;
use tofu_relay_store::families::{CredentialCheck, Kind};
use tofu_relay_store::history::AuditEvent;

#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    node: &'a Node,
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
    pub(crate) fn new(node: &'a Node, address: IpAddr, kind: Kind, text: &'a str) -> Self {
        Self { node, address, kind, text: text.trim(), room: None }
    }

    pub(super) fn for_room(self, room: &'a RoomId) -> Self {
        Self { room: Some(room), ..self }
    }

    /// Whose key it is. This counts as a use of the key.
    pub async fn identify(&self) -> Result<KeyHolder, ApiError> {
        let key = Some(self.text).filter(|key| !key.is_empty());
        self.node
            .authenticator
            .identify(key, None, self.address, Lane::Request)
            .await
            .map_err(|fault| self.refuse(fault))
    }

    /// Judges a credential of this account, and changes nothing. One that is valid may come with a fault.
    pub async fn check(&self, id: AccountId) -> Result<(CredentialCheck, Option<KeyFault>), KeyFault> {
        self.node.authenticator.check(id, self.kind, self.digest(), self.address).await
    }

    /// Refuses a credential that the store did not accept.
    pub async fn refuse_as(&self, id: AccountId, status: KeyStatus) -> ApiError {
        self.refuse(self.node.authenticator.fault_behind(id, status).await)
    }

    fn digest(&self) -> Digest {
        Digest::of(self.text.as_bytes())
    }

    pub fn parse<T: std::str::FromStr>(&self) -> Result<T, ApiError> {
        self.text.parse().map_err(|_| {
            self.refuse(if self.text.is_empty() && self.kind == Kind::Key {
                KeyFault::Missing
            } else {
                KeyFault::Unknown
            })
        })
    }

    pub fn refuse(&self, fault: KeyFault) -> ApiError {
        match self.count_fault(fault) {
            Ok(_) => self.explain(fault),
            Err(refusal) => refusal,
        }
    }

    /// Fails for a fault of the store, which is not counted, and beyond the limit.
    pub fn count_fault(&self, fault: KeyFault) -> Result<Counted, ApiError> {
        let reason = self.reason(fault).ok_or(fault)?;
        self.count(reason, fault.account(), !matches!(fault, KeyFault::Missing | KeyFault::Unknown))
    }

    /// A credential that the store knows has a limit of its own, so that a Mac learns that its key has expired
    /// whatever else its address sends.
    pub fn count(&self, reason: &'static str, account: Option<AccountId>, is_known: bool) -> Result<Counted, ApiError> {
        let (failures, now) = (&self.node.authenticator.failures, Instant::now());
        metrics().refusals.count(reason);
        let is_excused = is_known && failures.count_for_credential(self.address, self.digest(), now);
        if failures.count_for_address(self.address, now) && (is_excused || !is_known) {
            match self.room {
                Some(room) => {
                    self.node.audit.log_once(&AuditEvent::refusal(reason, account, self.address).in_room(room))
                }
                None => self.node.refuse_request(reason, account, self.address),
            };
            return Ok(Counted::WithinLimit);
        }
        self.node.audit.log_once(&AuditEvent::refusal("too_many_failures", None, network_of(self.address)));
        is_excused.then_some(Counted::Excused).ok_or_else(|| {
            let message =
                format!("This address has had its {FAILURE_BURST} refused credentials, and gets one more each second");
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, "TOO_MANY_FAILURES", message)
        })
    }

    /// For the audit log and the metric. `None` for a fault of the relay.
    pub(super) fn reason(&self, fault: KeyFault) -> Option<&'static str> {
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

    fn explain(&self, fault: KeyFault) -> ApiError {
        let message = match (fault, self.kind) {
            (KeyFault::Unknown, Kind::Refresh) => "This refresh token is unknown",
            (KeyFault::Unknown, Kind::Code) => "This code is unknown",
            (KeyFault::Expired(_), Kind::Refresh) => "This refresh token has expired",
            (KeyFault::Expired(_), Kind::Code) => "This code has expired, or was used already",
            (KeyFault::Revoked(_), Kind::Refresh) => "This refresh token was revoked",
            (KeyFault::Revoked(_), Kind::Code) => "This code was revoked",
            _ => return fault.into(),
        };
        ApiError::unauthorized(message)
    }
}
