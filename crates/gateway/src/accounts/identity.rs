//! Finds whose key this is, without ever blaming a key for a fault of the store.

use crate::capacity::Capacity;
use crate::cluster::Cluster;
use crate::store::MeasuredStore;
use std::sync::Arc;
use tofu_relay_protocol::RoomId;
use tofu_relay_store::accounts::{self, Account, Authentication, KeyStatus, OpenKey};
use tofu_relay_store::{AccountId, ApiKey};

pub struct Identity {
    pub id: AccountId,
    pub account: Account,
    pub key: OpenKey,
    /// How many rooms count against the quota, if a room was named and is not among them.
    pub other_rooms: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyFault {
    Missing,
    Unknown,
    /// Unknown, but the store may have lost it.
    PerhapsLost,
    Expired(AccountId),
    Revoked(AccountId),
    AccountDeleted,
    StoreUnavailable,
}

pub struct Authenticator {
    pub store: MeasuredStore,
    pub cluster: Arc<Cluster>,
    pub capacity: Arc<Capacity>,
}

impl Authenticator {
    /// Counts as a use of the key.
    pub async fn identify(&self, bearer: Option<&str>, room: Option<&RoomId>) -> Result<Identity, KeyFault> {
        let key: ApiKey = bearer.ok_or(KeyFault::Missing)?.parse().map_err(|_| KeyFault::Unknown)?;
        let id = key.account();
        let permit = self.capacity.permit_to_check_a_key().await.ok_or(KeyFault::StoreUnavailable)?;
        let reply = self.store.run(&accounts::authenticate(&key, room)).await;
        drop(permit);
        match reply.map_err(|_| KeyFault::StoreUnavailable)? {
            Authentication { account: Some(account), line: Some(line), other_slots, .. } => {
                Ok(Identity { id, account, key: OpenKey { digest: key.digest(), line }, other_rooms: other_slots })
            }
            Authentication { status, .. } => Err(self.fault_behind(id, status).await),
        }
    }

    /// Why the store did not accept a credential of this account.
    pub async fn fault_behind(&self, id: AccountId, status: KeyStatus) -> KeyFault {
        match status {
            KeyStatus::Expired => KeyFault::Expired(id),
            KeyStatus::Revoked => KeyFault::Revoked(id),
            KeyStatus::Deleted => KeyFault::AccountDeleted,
            _ if self.cluster.is_sure_of_keys().await => KeyFault::Unknown,
            _ => KeyFault::PerhapsLost,
        }
    }
}
