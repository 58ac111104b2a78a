//! Sorted sets with integer scores. A change or a range costs only the members that it touches.

use std::ops::{Bound, RangeBounds, RangeInclusive};

use super::keyspace::{Index, Keyspace, Type};
use super::numbers::{self, integer};
use super::rows::{Result, refuse};

/// Redis keeps scores as doubles, which hold integers exactly up to here.
const MAX_SCORE: i64 = 1 << 53;
const SCORE_BYTES: usize = 8;

/// Sees a member, and says whether to go on.
type Visitor<'a> = &'a mut dyn FnMut(&[u8]) -> bool;

pub fn add(space: &mut Keyspace, key: &[u8], pairs: &[&[u8]]) -> Result<i64> {
    let scores = pairs.chunks(2).map(|pair| exact_score(pair[0])).collect::<Result<Vec<_>>>()?;
    space.edit(key, Type::SortedSet, |space| {
        numbers::count(pairs.chunks(2).zip(scores), |(pair, score)| Ok(!replace(space, key, pair[1], Some(score))?))
    })
}

pub fn remove(space: &mut Keyspace, key: &[u8], members: &[&[u8]]) -> Result<i64> {
    let growth = space.edit(key, Type::SortedSet, |space| {
        Ok(-numbers::count(members, |member| replace(space, key, member, None))?)
    })?;
    Ok(-growth)
}

pub fn score(space: &Keyspace, key: &[u8], member: &[u8]) -> Result<Option<i64>> {
    Ok(space.member(key, Type::SortedSet, member)?.map(|score| decode(&score)))
}

pub fn count(space: &Keyspace, key: &[u8], min: &[u8], max: &[u8]) -> Result<i64> {
    let mut count = 0;
    by_score(space, key, scores_between(min, max)?, &mut |_| {
        count += 1;
        true
    })?;
    Ok(count)
}

pub fn range(space: &Keyspace, key: &[u8], min: &[u8], max: &[u8], options: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
    const SYNTAX: &str = "ZRANGE takes BYSCORE or BYLEX, and then only LIMIT";
    let (order, offset, count) = match options {
        [order] => (order, 0, -1),
        [order, limit, offset, count] if limit.eq_ignore_ascii_case(b"LIMIT") => {
            (order, integer(offset)?, integer(count)?)
        }
        _ => return refuse(SYNTAX),
    };
    let (mut skip, mut take) = match (offset, count) {
        (..0, _) => (0, 0),
        (_, ..0) => (offset, i64::MAX),
        limit => limit,
    };
    let mut list = Vec::new();
    let collect: Visitor = &mut |member| {
        if skip > 0 {
            skip -= 1;
        } else if take > 0 {
            take -= 1;
            list.push(member.to_vec());
        }
        take > 0
    };
    match &order.to_ascii_uppercase()[..] {
        b"BYSCORE" => by_score(space, key, scores_between(min, max)?, collect)?,
        b"BYLEX" => by_name(space, key, min, max, collect)?,
        _ => return refuse(SYNTAX),
    }
    Ok(list)
}

/// Sets a member's score, or removes the member, in both indexes. Says whether it was there.
fn replace(space: &mut Keyspace, key: &[u8], member: &[u8], score: Option<i64>) -> Result<bool> {
    let new = score.map(encode);
    let new = new.as_ref().map(|score| &score[..]);
    let old = space.replace_item(Index::ByMember, key, member, new)?;
    if old.as_deref() != new {
        if let Some(old) = &old {
            space.replace_item(Index::ByScore, key, &[old, member].concat(), None)?;
        }
        if let Some(new) = new {
            space.replace_item(Index::ByScore, key, &[new, member].concat(), Some(&[]))?;
        }
    }
    Ok(old.is_some())
}

fn by_score(space: &Keyspace, key: &[u8], scores: RangeInclusive<i64>, visitor: Visitor) -> Result<()> {
    if space.size(key, Type::SortedSet)? == 0 {
        return Ok(());
    }
    space.visit_items(Index::ByScore, key, &encode(*scores.start()), &mut |item, _| {
        scores.contains(&decode(item)) && visitor(&item[SCORE_BYTES..])
    })
}

/// Redis defines this order only for sets whose scores are all equal.
fn by_name(space: &Keyspace, key: &[u8], min: &[u8], max: &[u8], visitor: Visitor) -> Result<()> {
    let (lower, upper) = (name_bound(min)?, name_bound(max)?);
    if space.size(key, Type::SortedSet)? == 0 || min == b"+" || max == b"-" {
        return Ok(());
    }
    space.visit_items(Index::ByMember, key, &min[1..], &mut |member, _| {
        lower == Bound::Excluded(member)
            || (RangeBounds::<[u8]>::contains(&(Bound::Unbounded, upper), member) && visitor(member))
    })
}

fn name_bound(word: &[u8]) -> Result<Bound<&[u8]>> {
    match word {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'[', name @ ..] => Ok(Bound::Included(name)),
        [b'(', name @ ..] => Ok(Bound::Excluded(name)),
        _ => refuse("a BYLEX bound is -, +, or starts with ( or ["),
    }
}

fn scores_between(min: &[u8], max: &[u8]) -> Result<RangeInclusive<i64>> {
    let lowest = match min {
        [b'(', min @ ..] => (float(min)?.floor() as i64).saturating_add(1),
        min => float(min)?.ceil() as i64,
    };
    let highest = match max {
        [b'(', max @ ..] => (float(max)?.ceil() as i64).saturating_sub(1),
        max => float(max)?.floor() as i64,
    };
    Ok(lowest..=highest)
}

fn exact_score(word: &[u8]) -> Result<i64> {
    match float(word)? {
        score if score.fract() == 0.0 && score.abs() <= MAX_SCORE as f64 => Ok(score as i64),
        _ => refuse("the embedded engine takes only integer scores up to 2^53"),
    }
}

fn float(word: &[u8]) -> Result<f64> {
    match str::from_utf8(word).ok().and_then(|text| text.parse::<f64>().ok()) {
        Some(number) if !number.is_nan() => Ok(number),
        _ => refuse("the score is not a number"),
    }
}

fn encode(score: i64) -> [u8; SCORE_BYTES] {
    (score ^ i64::MIN).to_be_bytes()
}

fn decode(bytes: &[u8]) -> i64 {
    bytes.first_chunk().map_or(0, |score| i64::from_be_bytes(*score)) ^ i64::MIN
}
