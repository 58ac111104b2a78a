//! After an import, the account that a new relay made for itself gives way to the backup's account of the same name.

use super::place::Place;
use crate::output::remark;
use crate::serve::FIRST_ACCOUNT;
use anyhow::Result;
use tofu_relay_relay::Tiers;
use tofu_relay_store::AccountId;
use tofu_relay_store::backup::{AccountRecord, Batch, Record};

const NEW_NAME: &str = "Owner before the import";

/// A name that someone chose at a provider does not count.
pub fn has_the_name(account: &AccountRecord) -> bool {
    !account.is_self_named() && !account.deleted && account.name == FIRST_ACCOUNT
}

/// `restored` are the backup's accounts of that name. The store's own is deleted if nobody has used it, and else renamed.
pub fn give_way(place: &Place, restored: &[AccountId], dry_run: bool) -> Result<()> {
    let Some(mut account) = find_rival(place, restored)? else { return Ok(()) };
    let is_plain = account.identities.is_empty() && account.labels.is_empty() && account.suspended.is_none();
    let (id, verb) = (account.id, if dry_run { "would be" } else { "is" });
    let outcome = if is_plain && is_as_made(&account) && !has_rooms(place, id)? {
        (account.name, account.deleted, account.usage, account.history) = (String::new(), true, None, Vec::new());
        format!("was never used, so it {verb} deleted with its key")
    } else {
        NEW_NAME.clone_into(&mut account.name);
        format!("keeps its keys and rooms, and {verb} renamed to {NEW_NAME:?}")
    };
    place.import(&Batch { records: vec![Record::Account(account)], overwrite: true, dry_run })?;
    remark(format!("note: the backup has its own {FIRST_ACCOUNT}. This store's ({id}) {outcome}"));
    Ok(())
}

/// The oldest account of that name that is not the backup's.
fn find_rival(place: &Place, restored: &[AccountId]) -> Result<Option<AccountRecord>> {
    let (mut restored, mut rival) = (restored.to_vec(), None);
    let mut pages = place.pages(Some("accounts"), true);
    while !restored.is_empty()
        && let Some(page) = pages.next()
    {
        for record in page? {
            let Record::Account(account @ AccountRecord { id, created, .. }) = record else { continue };
            if !has_the_name(&account) {
                // The store has deleted or renamed it, so it claims that name no more.
                restored.retain(|other| *other != id);
            } else if !restored.contains(&id) && rival.as_ref().is_none_or(|(oldest, _)| created < *oldest) {
                rival = Some((created, account));
            }
        }
    }
    Ok(rival.map(|(_, record)| record).filter(|_| !restored.is_empty()))
}

/// Usage does not count, because `setup` probes the relay with this account's key. A Mac's sign-in adds credentials.
fn is_as_made(account: &AccountRecord) -> bool {
    let has_only_first_key = account.credentials.iter().all(|it| it.last_used() <= account.created);
    has_only_first_key && account.email.is_none() && account.grant.is_none() && account.tier == Tiers::DEFAULT
}

fn has_rooms(place: &Place, id: AccountId) -> Result<bool> {
    for page in place.pages(None, true) {
        if page?.iter().any(|it| matches!(it, Record::Room(room) if room.owner == Some(id))) {
            return Ok(true);
        }
    }
    Ok(false)
}
