//! Making, showing, changing and deleting accounts.

use super::paging::Paging;
use crate::accounts::{KeyFault, NewAccount, rfc3339};
use crate::admin_api::{self, AccountDeleted, AccountDetails, Accounts, LastRefusal, Limits, NewKey, Page};
use crate::audit::audit;
use crate::http::api::{for_each, usage};
use crate::http::node::Node;
use crate::http::reply::Refusal;
use std::net::IpAddr;
use std::time::Duration;
use tofu_relay_store::accounts::{self, Account, KeyPair};
use tofu_relay_store::endings::Event;
use tofu_relay_store::identities::{self, Identity};
use tofu_relay_store::inspect::{self, AccountRefusal};
use tofu_relay_store::{AccountId, Call, index, quota};

/// Far below what Lua's numbers hold exactly.
const LARGEST_GRANT: u64 = 1_000_000_000_000;
const USUAL_GRANT_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
const LONGEST_GRANT_LIFE: Duration = Duration::from_secs(3653 * 24 * 3600);

/// The account after a change.
pub type Changed = Result<admin_api::Account, Refusal>;

pub async fn create(node: &Node, new: NewAccount, address: IpAddr) -> Result<NewKey, Refusal> {
    check_name("name", &new.name)?;
    if let Some(email) = &new.email {
        accounts::check_email(email).map_err(|rule| Refusal::bad_request(format!("The email {rule}")))?;
    }
    if let Some(tier) = &new.tier {
        check_tier(node, tier)?;
    }
    let first = crate::accounts::create(&node.store, &new).await?;
    audit!("account_created", account = %first.key.account(), key_id = %first.family, %address);
    Ok(reveal_key(node, &first))
}

pub async fn list(node: &Node, page: Paging<AccountId>, wanted: Option<&str>) -> Result<Page<Accounts>, Refusal> {
    let mut ids = match wanted {
        Some(text) => node.store.run(&index::accounts_called(text, page.after, page.limit + 1)).await?,
        None => node.store.run(&index::accounts(page.after, page.limit + 1)).await?,
    };
    let next = page.cut(&mut ids);
    let found = for_each(node, ids, |id| accounts::read(*id)).await?;
    let is_wanted = |account: &&Account| wanted.is_none_or(|text| account.is_called(text));
    let summaries =
        found.iter().filter_map(|(id, account)| Some(summary(node, *id, account.as_ref().filter(is_wanted)?)));
    Ok(Page { list: Accounts { accounts: summaries.collect() }, next })
}

pub async fn show(node: &Node, id: AccountId) -> Result<AccountDetails, Refusal> {
    let account = read(node, id).await?;
    let tier = node.config.tiers.get(&account.tier);
    let (rooms_in_use, pins) = node.store.run(&quota::count(id)).await?;
    Ok(AccountDetails {
        account: summary(node, id, &account),
        tier_is_configured: node.config.tiers.find(&account.tier).is_some(),
        limits: Limits { credits: tier.credits, rooms: tier.rooms, sessions: tier.sessions },
        rooms_in_use,
        pins,
        last_refusal: node.store.run(&inspect::account_refusal(id)).await?.map(|refusal| upgrade_refusal(id, refusal)),
    })
}

pub async fn rename(node: &Node, id: AccountId, name: &str, address: IpAddr) -> Changed {
    check_name("name", name)?;
    let email = unless_deleted(Some(read(node, id).await?))?.email;
    index::add_account(&node.store, id, name, email.as_deref()).await?;
    let account = change(node, &accounts::rename(id, name)).await?;
    audit!("account_renamed", account = %id, %address);
    announce(node, id, &account).await
}

pub async fn set_tier(node: &Node, id: AccountId, tier: &str, address: IpAddr) -> Changed {
    check_tier(node, tier)?;
    let account = change(node, &accounts::set_tier(id, tier)).await?;
    audit!("tier_set", account = %id, tier, %address);
    announce(node, id, &account).await
}

pub async fn grant(node: &Node, id: AccountId, credits: u64, seconds: Option<u64>, address: IpAddr) -> Changed {
    let life = seconds.map_or(USUAL_GRANT_LIFE, Duration::from_secs);
    if credits > LARGEST_GRANT {
        return Err(Refusal::bad_request(format!("A grant has at most {LARGEST_GRANT} credits")));
    } else if life.is_zero() || life > LONGEST_GRANT_LIFE {
        return Err(Refusal::bad_request("A grant lasts from one second to ten years"));
    }
    let expires = node.cluster.now() + life;
    let account = change(node, &accounts::grant(id, credits, expires)).await?;
    audit!("grant_set", account = %id, credits, expires = rfc3339(expires), %address);
    announce(node, id, &account).await
}

pub async fn suspend(node: &Node, id: AccountId, address: IpAddr) -> Changed {
    let account = change(node, &accounts::set_suspended(id, true)).await?;
    audit!("account_suspended", account = %id, %address);
    let bars = identities::digests(&account).into_iter().map(identities::shorten).map(Event::Barred);
    node.access.record(id, &Vec::from_iter(bars.chain([Event::Suspended]))).await?;
    node.access.save().await?;
    Ok(summary(node, id, &account))
}

/// For an account that was deleted while suspended, it lets the owner make a new one.
pub async fn restore(node: &Node, id: AccountId, address: IpAddr) -> Changed {
    let before = read(node, id).await?;
    if before.deleted && before.barred.is_empty() {
        return Err(KeyFault::AccountDeleted.into());
    }
    node.access.record(id, &[Event::Restored]).await?;
    let account = node.notifier.run(&accounts::set_suspended(id, false)).await?.ok_or_else(no_such_account)?;
    identities::release(&node.store, id, &before.barred).await;
    audit!("account_restored", account = %id, %address);
    node.access.save().await?;
    announce(node, id, &account).await
}

pub async fn change(node: &Node, call: &Call<Option<Account>>) -> Result<Account, Refusal> {
    unless_deleted(node.notifier.run(call).await?)
}

/// Other nodes hold a copy, by which they judge its sockets and which they put back if the store loses it.
pub async fn announce(node: &Node, id: AccountId, account: &Account) -> Changed {
    node.notifier.announce_account(id, Vec::new()).await?;
    Ok(summary(node, id, account))
}

pub async fn delete(node: &Node, id: AccountId, address: IpAddr) -> Result<AccountDeleted, Refusal> {
    let rooms_forgotten = node.access.delete(id, &read(node, id).await?, Some(address)).await?;
    node.access.save().await?;
    Ok(AccountDeleted { user_id: id, rooms_forgotten })
}

pub async fn read(node: &Node, id: AccountId) -> Result<Account, Refusal> {
    node.store.run(&accounts::read(id)).await?.ok_or_else(no_such_account)
}

pub fn no_such_account() -> Refusal {
    Refusal::not_found("There is no such account")
}

pub fn unless_deleted(account: Option<Account>) -> Result<Account, Refusal> {
    match account.ok_or_else(no_such_account)? {
        account if account.deleted => Err(KeyFault::AccountDeleted.into()),
        account => Ok(account),
    }
}

pub fn check_name(what: &str, name: &str) -> Result<(), Refusal> {
    accounts::check_name(name).map_err(|rule| Refusal::bad_request(format!("The {what} {rule}")))
}

fn check_tier(node: &Node, name: &str) -> Result<(), Refusal> {
    let tiers = &node.config.tiers;
    let known = || tiers.names().collect::<Vec<_>>().join(", ");
    let unknown = || Refusal::bad_request(format!("There is no such tier; this relay has {}", known()));
    tiers.find(name).map(drop).ok_or_else(unknown)
}

pub fn summary(node: &Node, id: AccountId, account: &Account) -> admin_api::Account {
    let identity = |identity: &Identity| admin_api::LinkedIdentity {
        identity_id: identity.id(),
        issuer: identity.issuer.clone(),
        subject: identity.subject.clone(),
    };
    admin_api::Account {
        user_id: id,
        name: account.name.clone(),
        self_named: account.self_named,
        email: account.email.clone(),
        tier: account.tier.clone(),
        created_at: rfc3339(account.created),
        deleted: account.deleted,
        barred: !account.barred.is_empty(),
        suspended_at: account.suspended.map(rfc3339),
        not_allowed: node.config.sign_in.as_ref().is_some_and(|sign_in| sign_in.allow.shuts_out(account, None)),
        identities: account.identities.iter().map(identity).collect(),
        usage: usage::current(node, account),
    }
}

pub fn reveal_key(node: &Node, pair: &KeyPair) -> NewKey {
    NewKey {
        user_id: pair.key.account(),
        key_id: pair.family,
        api_key: pair.key.reveal().to_owned(),
        refresh_token: pair.refresh_token.reveal().to_owned(),
        relay_url: node.config.relay_url().map(|url| url.to_string()),
    }
}

/// A refusal of the WebSocket upgrade. The store keeps it with the account, since the room may not exist.
pub fn upgrade_refusal(id: AccountId, AccountRefusal { room, reason, at }: AccountRefusal) -> LastRefusal {
    LastRefusal { room_id: room, reason, at: rfc3339(at), role: None, user_id: Some(id) }
}
