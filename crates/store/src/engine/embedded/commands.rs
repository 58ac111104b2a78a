//! The Redis commands that scripts may call, held to the rules of Redis Cluster.

use super::keyspace::{Entry, Index, Keyspace, Type};
use super::numbers::{count, decimal, integer};
use super::rows::{Result, refuse};
use super::sorted_sets;

/// Refused under `no-writes`.
const WRITES: [&str; 7] = ["SET", "DEL", "PEXPIRE", "HSET", "HDEL", "ZADD", "ZREM"];

pub enum Reply {
    Nil,
    Ok,
    Integer(i64),
    Text(Vec<u8>),
    List(Vec<Vec<u8>>),
}

impl From<Option<Vec<u8>>> for Reply {
    fn from(text: Option<Vec<u8>>) -> Self {
        text.map_or(Self::Nil, Self::Text)
    }
}

/// One run of one script.
pub struct Context<'a, 'rows> {
    pub keyspace: Keyspace<'rows>,
    pub keys: &'a [String],
    pub may_write: bool,
}

impl Context<'_, '_> {
    pub fn call(&mut self, words: &[&[u8]]) -> Result<Reply> {
        let Some((name, args)) = words.split_first() else { return refuse("redis.call needs a command") };
        let name = String::from_utf8_lossy(name).to_ascii_uppercase();
        self.check(&name, args)?;
        let space = &mut self.keyspace;
        Ok(match (name.as_str(), args) {
            ("TIME", []) => {
                Reply::List(vec![decimal(space.now_micros / 1_000_000), decimal(space.now_micros % 1_000_000)])
            }

            ("GET", [key]) => space.entry_of(key, Type::String)?.map(|entry| entry.body).into(),
            ("SET", [key, value, options @ ..]) => set(space, key, value, options)?,
            ("DEL", [_, ..]) => Reply::Integer(count(args, |key| space.delete(key))?),
            ("PEXPIRE", [key, millis]) => Reply::Integer(expire(space, key, integer(millis)?)?.into()),

            ("HGET", [key, field]) => space.member(key, Type::Hash, field)?.into(),
            ("HSET", [key, pairs @ ..]) if are_pairs(pairs) => Reply::Integer(set_fields(space, key, pairs)?),
            ("HDEL", [key, fields @ ..]) if !fields.is_empty() => Reply::Integer(delete_fields(space, key, fields)?),
            ("HGETALL", [key]) => Reply::List(all_fields(space, key)?),
            ("HLEN", [key]) => Reply::Integer(space.size(key, Type::Hash)?),

            ("ZADD", [key, pairs @ ..]) if are_pairs(pairs) => Reply::Integer(sorted_sets::add(space, key, pairs)?),
            ("ZSCORE", [key, member]) => sorted_sets::score(space, key, member)?.map(decimal).into(),
            ("ZREM", [key, members @ ..]) if !members.is_empty() => {
                Reply::Integer(sorted_sets::remove(space, key, members)?)
            }
            ("ZCARD", [key]) => Reply::Integer(space.size(key, Type::SortedSet)?),
            ("ZCOUNT", [key, min, max]) => Reply::Integer(sorted_sets::count(space, key, min, max)?),
            ("ZRANGE", [key, min, max, options @ ..]) => {
                Reply::List(sorted_sets::range(space, key, min, max, options)?)
            }

            _ => return refuse(format!("the embedded engine has no {name} with {} arguments", args.len())),
        })
    }

    fn check(&self, name: &str, args: &[&[u8]]) -> Result<()> {
        if !self.may_write && WRITES.contains(&name) {
            return refuse(format!("{name} is not allowed in a no-writes script"));
        }
        let key_count = match name {
            "TIME" => 0,
            "DEL" => args.len(),
            _ => 1,
        };
        let is_declared = |key: &&[u8]| self.keys.iter().any(|declared| declared.as_bytes() == *key);
        if !args.iter().take(key_count).all(is_declared) {
            return refuse(format!("{name} names a key that is not in KEYS"));
        }
        Ok(())
    }
}

fn set(space: &mut Keyspace, key: &[u8], value: &[u8], options: &[&[u8]]) -> Result<Reply> {
    let old = space.entry(key)?;
    let (mut only_if_absent, mut expiry) = (false, None);
    let mut options = options.iter();
    while let Some(option) = options.next() {
        match (&option.to_ascii_uppercase()[..], expiry) {
            (b"NX", _) => only_if_absent = true,
            (b"PX", None) => expiry = Some(space.now_millis() + positive(options.next())?),
            (b"PXAT", None) => expiry = Some(positive(options.next())?),
            _ => return refuse("SET takes only NX, and one of PX and PXAT"),
        }
    }
    if only_if_absent && old.is_some() {
        return Ok(Reply::Nil);
    }
    if old.is_none_or(|old| old.kind != Type::String) {
        space.delete(key)?;
    }
    space.put(key, Some(&Entry { kind: Type::String, expiry, body: value.to_vec() }))?;
    Ok(Reply::Ok)
}

fn expire(space: &mut Keyspace, key: &[u8], millis: i64) -> Result<bool> {
    let Some(entry) = space.entry(key)? else { return Ok(false) };
    if millis <= 0 {
        return space.delete(key);
    }
    space.put(key, Some(&Entry { expiry: Some(space.now_millis() + millis as u64), ..entry }))?;
    Ok(true)
}

fn set_fields(space: &mut Keyspace, key: &[u8], pairs: &[&[u8]]) -> Result<i64> {
    space.edit(key, Type::Hash, |space| {
        count(pairs.chunks(2), |pair| Ok(space.replace_item(Index::ByMember, key, pair[0], Some(pair[1]))?.is_none()))
    })
}

fn delete_fields(space: &mut Keyspace, key: &[u8], fields: &[&[u8]]) -> Result<i64> {
    let growth = space.edit(key, Type::Hash, |space| {
        Ok(-count(fields, |field| Ok(space.replace_item(Index::ByMember, key, field, None)?.is_some()))?)
    })?;
    Ok(-growth)
}

fn all_fields(space: &Keyspace, key: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut list = Vec::new();
    if space.size(key, Type::Hash)? > 0 {
        space.visit_items(Index::ByMember, key, &[], &mut |field, value| {
            list.extend([field.to_vec(), value.to_vec()]);
            true
        })?;
    }
    Ok(list)
}

fn are_pairs(words: &[&[u8]]) -> bool {
    !words.is_empty() && words.len().is_multiple_of(2)
}

fn positive(word: Option<&&[u8]>) -> Result<u64> {
    match word.map(|word| integer(word)).transpose()? {
        Some(number @ 1..) => Ok(number as u64),
        _ => refuse("an expiry must be a positive integer"),
    }
}
