//! Finds whose key this is, without ever blaming a key for a fault of the store.

use super::admission::Admission;
use super::failures::Failures;
use super::fault::KeyFault;
use crate::capacity::{Lane, Party, StoreWindows};
use crate::cluster::Cluster;
use lru::LruCache;
use parking_lot::Mutex;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tofu_relay_protocol::{Digest, RoomId};
use tofu_relay_store::accounts::{self, Account, Authentication, KeyStatus, OpenKey};
use tofu_relay_store::families::{self, CredentialCheck, Kind};
use tofu_relay_store::{AccountId, ApiKey, Call};

const MOST_PROVEN_KEYS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

pub struct KeyHolder {
    pub id: AccountId,
    pub account: Account,
    pub key: OpenKey,
    /// How many rooms count against the quota, if a room was named and is not among them.
    pub other_rooms: Option<u32>,
    /// If it is among them: how long ago it was last counted as in use.
    pub room_idle: Option<Duration>,
}

pub struct Authenticator {
    pub failures: Failures,
    pub admission: Admission,
    windows: Arc<StoreWindows>,
    cluster: Arc<Cluster>,
    /// Keys that were good at their last check. Their next one takes a turn of their account, not of their address.
    proven: Mutex<LruCache<Digest, ()>>,
}

impl Authenticator {
    pub fn new(windows: Arc<StoreWindows>, cluster: Arc<Cluster>, admission: Admission) -> Self {
        let proven = LruCache::sparse(MOST_PROVEN_KEYS).into();
        Self { failures: Failures::default(), admission, windows, cluster, proven }
    }

    /// Counts as a use of the key.
    pub async fn identify(
        &self,
        bearer: Option<&str>,
        room: Option<&RoomId>,
        address: IpAddr,
        lane: Lane,
    ) -> Result<KeyHolder, KeyFault> {
        let key: ApiKey = bearer.ok_or(KeyFault::Missing)?.parse().map_err(|_| KeyFault::Unknown)?;
        let (id, digest) = (key.account(), key.digest());
        let fault = match self.ask(id, digest, address, lane, &accounts::authenticate(&key, room)).await? {
            Authentication {
                account: Some(account),
                family: Some(family),
                root,
                other_rooms,
                room_idle_seconds,
                ..
            } => {
                let Err(fault) = self.admission.judge(id, &account, family, root) else {
                    self.proven.lock().put(digest, ());
                    let (key, room_idle) = (OpenKey { digest, family }, room_idle_seconds.map(Duration::from_secs));
                    return Ok(KeyHolder { id, account, key, other_rooms, room_idle });
                };
                fault
            }
            Authentication { status, .. } => self.fault_behind(id, status).await,
        };
        self.proven.lock().pop(&digest);
        Err(fault)
    }

    /// Judges a credential of any kind, and does not count as a use of it. One that is valid may come with a fault.
    pub async fn check(
        &self,
        id: AccountId,
        kind: Kind,
        digest: Digest,
        address: IpAddr,
    ) -> Result<(CredentialCheck, Option<KeyFault>), KeyFault> {
        let check = self.ask(id, digest, address, Lane::Request, &families::check(id, kind, digest)).await?;
        let judge = |(account, family)| self.admission.judge(id, account, family, check.root).err();
        let fault = check.account.as_ref().zip(check.family).and_then(judge);
        if check.status != KeyStatus::Valid || fault.is_some() {
            self.proven.lock().pop(&digest);
        }
        Ok((check, fault))
    }

    /// Makes the call that judges a credential. Anyone can name any account in one, so only a proven key is charged
    /// to its account.
    async fn ask<Reply>(
        &self,
        account: AccountId,
        credential: Digest,
        address: IpAddr,
        lane: Lane,
        call: &Call<Reply>,
    ) -> Result<Reply, KeyFault> {
        let (lane, party) = if self.proven.lock().contains(&credential) {
            (lane, Party::Account(account))
        } else if self.failures.is_suspect(address, Instant::now()) {
            (Lane::Suspect, Party::at(address))
        } else {
            (lane, Party::at(address))
        };
        self.windows.store(lane, party).run(call).await.map_err(|_| KeyFault::StoreUnavailable)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::capacity::Capacity;
    use tofu_relay_store::Store;
    use tofu_relay_store::accounts::KeyPair;
    use tofu_relay_store::engine::Engine;

    #[tokio::test]
    async fn a_revoked_key_stops_using_its_accounts_permits_on_any_route() {
        let (folder, address) = (tempfile::tempdir().unwrap(), IpAddr::from([192, 0, 2, 1]));
        let store = Store::open(Engine::embedded(folder.path()).unwrap()).await.unwrap();
        let (capacity, id) = (Capacity::new(1, 1), AccountId::random());
        let cluster = Cluster::new(store.clone(), capacity, (address, 0).into(), None, 0);
        let (authenticator, pair) = (
            Authenticator::new(
                StoreWindows::new(store.clone()),
                cluster.into(),
                Admission::new(Arc::default(), Default::default(), Arc::new(|_, _| false)),
            ),
            KeyPair::generate(id),
        );
        store.run(&accounts::create(&pair, "user", None, "default")).await.unwrap();
        assert!(authenticator.identify(Some(pair.key.reveal()), None, address, Lane::Request).await.is_ok());
        assert_eq!(authenticator.proven.lock().len(), 1);

        store.run(&families::revoke_all(id)).await.unwrap();
        assert!(authenticator.check(id, Kind::Key, pair.key.digest(), address).await.is_ok());
        assert!(authenticator.proven.lock().is_empty());
    }
}
