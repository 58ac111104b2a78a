//! Redis's keys, types and expiries, laid out as ordered rows.
//!
//! This layout is the permanent format of the data file. Numbers are big-endian, and `len` is the key's length in four bytes.
//!
//! | Row's name                | Value                   | One for each                                          |
//! |---------------------------|-------------------------|-------------------------------------------------------|
//! | `k` key                   | type, expiry, body      | key                                                   |
//! | `m` len key member        | the value, or the score | field of a hash, or member of a sorted set            |
//! | `s` len key score member  | empty                   | member of a sorted set, to order them by score        |
//! | `x` expiry key            | empty                   | key with an expiry, to find those that are to be purged |
//!
//! The type is one byte: `s` string, `h` hash, `z` sorted set. An expiry is eight bytes of Unix milliseconds, or zero for
//! none. The body is the string, or a collection's size in eight bytes. A score is a signed integer in eight bytes with
//! its top bit flipped, so that bytes sort as numbers do.

use super::rows::{Failure, Result, Rows, Visitor, refuse};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Type {
    String = b's',
    Hash = b'h',
    SortedSet = b'z',
}

/// The two kinds of row that belong to a collection.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Index {
    ByMember = b'm',
    ByScore = b's',
}

/// What a key's own row holds.
pub struct Entry {
    pub kind: Type,
    pub expiry: Option<u64>,
    pub body: Vec<u8>,
}

impl Entry {
    fn decode(row: &[u8]) -> Option<Self> {
        let (&kind, rest) = row.split_first()?;
        let kind = [Type::String, Type::Hash, Type::SortedSet].into_iter().find(|known| *known as u8 == kind)?;
        let (expiry, body) = rest.split_first_chunk()?;
        Some(Self { kind, expiry: Some(u64::from_be_bytes(*expiry)).filter(|at| *at != 0), body: body.to_vec() })
    }

    fn encode(&self) -> Vec<u8> {
        [&[self.kind as u8][..], &self.expiry.unwrap_or(0).to_be_bytes(), &self.body].concat()
    }

    fn size(&self) -> i64 {
        self.body.first_chunk().map_or(0, |size| i64::from_be_bytes(*size))
    }

    fn is_live(&self, now_millis: u64) -> bool {
        self.expiry.is_none_or(|at| now_millis <= at)
    }
}

/// The data as one script sees it: at one instant, and with an undo log.
pub struct Keyspace<'a> {
    rows: &'a mut dyn Rows,
    pub now_micros: u64,
    undo: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl<'a> Keyspace<'a> {
    pub fn new(rows: &'a mut dyn Rows, now_micros: u64) -> Self {
        Self { rows, now_micros, undo: Vec::new() }
    }

    pub fn now_millis(&self) -> u64 {
        self.now_micros / 1000
    }

    pub fn roll_back(self) -> Result<()> {
        self.undo.iter().rev().try_for_each(|(name, old)| self.rows.replace(name, old.as_deref()).map(drop))
    }

    fn write(&mut self, name: Vec<u8>, value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let old = self.rows.replace(&name, value)?;
        self.undo.push((name, old.clone()));
        Ok(old)
    }

    /// A key's entry, expired or not.
    fn stored(&self, key: &[u8]) -> Result<Option<Entry>> {
        let unreadable = || Failure::Storage("a key is stored in a form that this version cannot read".into());
        self.rows.get(&key_row(key))?.map(|row| Entry::decode(&row).ok_or_else(unreadable)).transpose()
    }

    pub fn entry(&self, key: &[u8]) -> Result<Option<Entry>> {
        Ok(self.stored(key)?.filter(|entry| entry.is_live(self.now_millis())))
    }

    pub fn entry_of(&self, key: &[u8], kind: Type) -> Result<Option<Entry>> {
        match self.entry(key)? {
            Some(entry) if entry.kind != kind => refuse("WRONGTYPE the key holds another kind of value"),
            entry => Ok(entry),
        }
    }

    /// Writes or removes a key's own row, and keeps the index of expiries in step.
    pub fn put(&mut self, key: &[u8], entry: Option<&Entry>) -> Result<()> {
        let old = self.write(key_row(key), entry.map(Entry::encode).as_deref())?;
        let old_expiry = old.and_then(|row| Entry::decode(&row)?.expiry);
        let new_expiry = entry.and_then(|entry| entry.expiry);
        if old_expiry != new_expiry {
            if let Some(at) = old_expiry {
                self.write(expiry_row(at, key), None)?;
            }
            if let Some(at) = new_expiry {
                self.write(expiry_row(at, key), Some(&[]))?;
            }
        }
        Ok(())
    }

    /// Removes all that is stored for a key, and says whether it was live.
    pub fn delete(&mut self, key: &[u8]) -> Result<bool> {
        let Some(entry) = self.stored(key)? else { return Ok(false) };
        if entry.kind != Type::String {
            for index in [Index::ByMember, Index::ByScore] {
                let mut items = Vec::new();
                self.visit_items(index, key, &[], &mut |item, _| {
                    items.push(item.to_vec());
                    true
                })?;
                items.iter().try_for_each(|item| self.replace_item(index, key, item, None).map(drop))?;
            }
        }
        self.put(key, None)?;
        Ok(entry.is_live(self.now_millis()))
    }

    /// How many fields or members a collection has.
    pub fn size(&self, key: &[u8], kind: Type) -> Result<i64> {
        Ok(self.entry_of(key, kind)?.map_or(0, |entry| entry.size()))
    }

    /// Changes a collection through `change`, which returns by how much it grew. An empty one ceases to exist.
    pub fn edit(&mut self, key: &[u8], kind: Type, change: impl FnOnce(&mut Self) -> Result<i64>) -> Result<i64> {
        let old = self.entry_of(key, kind)?;
        if old.is_none() {
            self.delete(key)?;
        }
        let growth = change(self)?;
        if growth != 0 {
            let size = old.as_ref().map_or(0, Entry::size) + growth;
            let entry = Entry { kind, expiry: old.and_then(|old| old.expiry), body: size.to_be_bytes().to_vec() };
            self.put(key, (size > 0).then_some(&entry))?;
        }
        Ok(growth)
    }

    pub fn member(&self, key: &[u8], kind: Type, member: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.entry_of(key, kind)? {
            Some(_) => self.rows.get(&item_row(Index::ByMember, key, member)),
            None => Ok(None),
        }
    }

    pub fn replace_item(
        &mut self,
        index: Index,
        key: &[u8],
        item: &[u8],
        value: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        self.write(item_row(index, key, item), value)
    }

    /// Visits a collection's items in order, from `start` on. The caller has checked that the key is live.
    pub fn visit_items(&self, index: Index, key: &[u8], start: &[u8], visitor: Visitor) -> Result<()> {
        self.visit_under(&item_row(index, key, &[]), start, visitor)
    }

    fn visit_under(&self, prefix: &[u8], start: &[u8], visitor: Visitor) -> Result<()> {
        self.rows.visit(&[prefix, start].concat(), &mut |name, value| {
            name.strip_prefix(prefix).is_some_and(|rest| visitor(rest, value))
        })
    }

    /// The first `limit` live keys that start with `prefix` and sort after `after`.
    pub fn keys(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let start = after.map_or_else(|| prefix.to_owned(), |after| format!("{after}\0"));
        let mut keys = Vec::new();
        self.visit_under(&key_row(&[]), start.as_bytes(), &mut |key, row| {
            let matches = key.starts_with(prefix.as_bytes());
            if matches && Entry::decode(row).is_some_and(|entry| entry.is_live(self.now_millis())) {
                keys.push(String::from_utf8_lossy(key).into_owned());
            }
            matches && keys.len() < limit
        })?;
        Ok(keys)
    }

    /// Deletes up to `limit` expired keys, and returns how many.
    pub fn purge(&mut self, limit: usize) -> Result<usize> {
        let mut expired = Vec::new();
        self.visit_under(b"x", &[], &mut |name, _| match name.split_first_chunk() {
            Some((at, key)) if u64::from_be_bytes(*at) < self.now_millis() => {
                expired.push(key.to_vec());
                expired.len() < limit
            }
            _ => false,
        })?;
        expired.iter().try_fold(0, |count, key| self.delete(key).map(|_| count + 1))
    }
}

fn key_row(key: &[u8]) -> Vec<u8> {
    [b"k", key].concat()
}

fn item_row(index: Index, key: &[u8], item: &[u8]) -> Vec<u8> {
    [&[index as u8][..], &(key.len() as u32).to_be_bytes(), key, item].concat()
}

fn expiry_row(at: u64, key: &[u8]) -> Vec<u8> {
    [&b"x"[..], &at.to_be_bytes(), key].concat()
}
