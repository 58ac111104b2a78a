//! The account that an identity signs in to.
//!
//! An account's record lists its identities, and that list is the truth. A key for each identity points to the account.
//! It has another hash tag, so whoever follows it checks the record, and may replace a pointer that is stale.
//! The same keys lead from an identity or an address to the tombstone of a suspended account that bars it.

use crate::accounts::{self, Account, account_keys};
use crate::families::{self, Receipt};
use crate::{AccountId, Call, SignInCode, Store, StoreError, index, inspect, keys, quota};
use std::collections::BTreeSet;
use tofu_relay_protocol::Digest;

pub use crate::identity::{Claims, Identity, shorten};

/// For one account.
pub const MAX_IDENTITIES: usize = 8;
/// How many accounts with one email are read.
const MAX_NAMESAKES: usize = 32;

impl Identity {
    async fn is_listed_by(&self, store: &Store, id: AccountId) -> Result<Option<Account>, StoreError> {
        Ok(store.run(&accounts::read(id)).await?.filter(|account| account.identities.contains(self)))
    }
}

fn claim(digest: Digest, account: AccountId, stale: Option<AccountId>) -> Call<AccountId> {
    Call::new(script!("claim_identity"), vec![keys::identity(digest)], args!(account, stale))
}

/// The account that the identity signs in to.
pub async fn find(store: &Store, identity: &Identity) -> Result<Option<(AccountId, Account)>, StoreError> {
    let Some(id) = store.run(&inspect::record(keys::identity(identity.digest()))).await? else { return Ok(None) };
    Ok(identity.is_listed_by(store, id).await?.map(|account| (id, account)))
}

/// The accounts that have this email. An address never opens an account, but it keeps a second from being made.
pub async fn with_email(store: &Store, email: &str) -> Result<Vec<(AccountId, Account)>, StoreError> {
    let mut found = Vec::new();
    for id in store.run(&index::accounts_called(email, None, MAX_NAMESAKES)).await? {
        let has_it = |account: &Account| account.email.iter().any(|own| own.eq_ignore_ascii_case(email));
        found.extend(store.run(&accounts::read(id)).await?.filter(has_it).map(|account| (id, account)));
    }
    Ok(found)
}

/// Whether an account has pins, and neither an email nor an identity by which a sign-in could know its owner.
pub async fn has_unknown_owner(store: &Store) -> Result<bool, StoreError> {
    for id in store.run(&index::accounts_called(index::NO_EMAIL, None, MAX_NAMESAKES)).await? {
        let is_unknown = |it: Account| it.email.is_none() && it.identities.is_empty() && it.suspended.is_none();
        if store.run(&accounts::read(id)).await?.is_some_and(is_unknown) && store.run(&quota::count(id)).await?.1 > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What a sign-in could know the account's owner by.
pub fn digests(account: &Account) -> Vec<Digest> {
    let emails = account.email.iter().chain(account.claims.values().flat_map(|claims| &claims.emails));
    let all = account.identities.iter().map(Identity::digest).chain(emails.map(|email| email_digest(email)));
    BTreeSet::from_iter(all).into_iter().collect()
}

fn email_digest(email: &str) -> Digest {
    Digest::of(email.to_ascii_lowercase().as_bytes())
}

/// Has what a deleted account bars point to it. An identity that another account has stays there.
pub async fn point_barred(store: &Store, id: AccountId, barred: &[Digest]) -> Result<(), StoreError> {
    for digest in barred {
        let holder = store.run(&claim(*digest, id, None)).await?;
        let lists_it = |other: Account| other.identities.iter().any(|it| it.digest() == *digest);
        if holder != id && !store.run(&accounts::read(holder)).await?.is_some_and(lists_it) {
            store.run(&claim(*digest, id, Some(holder))).await?;
        }
    }
    Ok(())
}

/// What someone who signs in is known by.
pub fn digests_of(identity: &Identity, emails: &[String]) -> Vec<Digest> {
    emails.iter().map(|email| email_digest(email)).chain([identity.digest()]).collect()
}

/// The deleted account that bars one of these.
pub async fn barring(store: &Store, digests: &[Digest]) -> Result<Option<AccountId>, StoreError> {
    for &digest in digests {
        if let Some(id) = store.run(&inspect::record(keys::identity(digest))).await?
            && store.run(&accounts::read(id)).await?.is_some_and(|account| account.barred.contains(&digest))
        {
            return Ok(Some(id));
        }
    }
    Ok(None)
}

/// Makes an account without keys for an identity that has none. Racing callers get the same id, and one of them `true`.
pub async fn enrol(
    store: &Store,
    identity: &Identity,
    name: &str,
    email: Option<&str>,
    tier: &str,
) -> Result<(AccountId, bool), StoreError> {
    let mut stale = None;
    loop {
        let id = store.run(&claim(identity.digest(), AccountId::random(), stale)).await?;
        index::add_account(store, id, name, email).await?;
        let args = args!(identity, name, email, tier);
        let made = store.run(&Call::new(script!("enrol_account"), account_keys(id), args)).await?;
        match made {
            Some(is_new) => return Ok((id, is_new)),
            None => stale = Some(id),
        }
    }
}

/// Has an identity that the account lists point to it, unless another account has it. Gives the one that has it now.
pub async fn point(store: &Store, identity: &Identity, id: AccountId) -> Result<AccountId, StoreError> {
    let mut stale = None;
    loop {
        let holder = store.run(&claim(identity.digest(), id, stale)).await?;
        if holder == id || identity.is_listed_by(store, holder).await?.is_some() {
            return Ok(holder);
        }
        stale = Some(holder);
    }
}

/// For an account that was put back. An identity that another account has stays there.
pub async fn point_all(store: &Store, id: AccountId, listed: &[Identity]) -> Result<(), StoreError> {
    for identity in listed {
        if point(store, identity, id).await? != id {
            store.run(&unlink(id, identity)).await?;
        }
    }
    Ok(())
}

/// Removes the pointers to an account that neither lists nor bars these any more. A stale one does no harm, but is a
/// trace, so a failure is ignored.
pub async fn release(store: &Store, id: AccountId, digests: &[Digest]) {
    for digest in digests {
        let script = script!("release_identity");
        let _ = store.run(&Call::<()>::new(script, vec![keys::identity(*digest)], args!(account: id))).await;
    }
}

/// Adds the identity to the account's list, if there is space. [`point`] must follow.
pub fn link(id: AccountId, identity: &Identity) -> Call<Option<Account>> {
    let args = args!(identity, most: MAX_IDENTITIES);
    Call::new(script!("link_identity"), account_keys(id), args)
}

/// Takes the identity off the account's list, and revokes the keys of the Macs that signed in with it.
pub fn unlink(id: AccountId, identity: &Identity) -> Call<Receipt> {
    let script = script!("unlink_identity");
    Call::new(script, account_keys(id), args!(identity, family: identity.id()))
}

/// Stores a sign-in code and what the provider has said, if the code's account still lists the identity.
pub fn issue_code(identity: &Identity, claims: &Claims, code: &SignInCode) -> Call<Receipt> {
    families::store_code(code.account(), args!(identity, claims, family: identity.id(), code: code.digest()))
}
