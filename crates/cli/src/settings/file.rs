//! Reads the TOML configuration file, and files that hold a secret. No error quotes their text, which may hold a password.

use super::values::is_invisible;
use super::{all, value_name};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use tofu_relay_relay::{Tier, Tiers};
use toml::{Table, Value};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Each setting in the file, spelled as its flag would take it.
pub fn read(path: &Path) -> Result<BTreeMap<&'static str, String>> {
    let text = read_text(path)?;
    let entries: Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let number = before.matches('\n').count();
        let cause = text.lines().nth(number).and_then(lookalike).unwrap_or_else(|| error.message().replace('\n', "; "));
        anyhow!("line {} is not valid TOML: {cause}", number + 1)
    })?;

    let mut settings = BTreeMap::new();
    for (key, value) in entries {
        let Some((name, arg)) = all().find(|(name, _)| *name == key.replace('_', "-") && *name != "config") else {
            bail!("unknown key {key:?}: the keys are the flags of `tofu-relay serve --help`, without their dashes");
        };
        let text = spell(name, value_name(arg) == "LIST", value)?;
        ensure!(settings.insert(name, text.trim().to_owned()).is_none(), "{name} stands twice: remove one");
    }
    settings.retain(|_, text| !text.is_empty());
    Ok(settings)
}

pub fn read_secret(path: &Path) -> Result<String> {
    let secret = read_text(path).with_context(|| path.display().to_string())?.trim().to_owned();
    ensure!(!secret.is_empty(), "{} is empty: put the secret in it", path.display());
    Ok(secret)
}

/// What a word processor, a wiki or a chat has put in place of a plain sign.
fn lookalike(line: &str) -> Option<String> {
    line.chars().filter(|sign| !sign.is_ascii()).find_map(|sign| {
        let (what, plain) = match sign {
            '\u{2018}'..='\u{201f}' | '«' | '»' => ("a curly quote", "type a straight one"),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type a hyphen"),
            _ if is_invisible(sign) => ("an invisible character, such as a no-break space", "type the line again"),
            _ => return None,
        };
        Some(format!("it has {what} (U+{:04X}); {plain}", u32::from(sign)))
    })
}

/// UTF-8, or what a byte-order mark says.
fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .context("cannot read it")?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over 1 MiB: check that it is the right file");
    match encoding_rs::UTF_8.decode(&bytes) {
        (text, _, false) if !text.contains('\0') => Ok(text.into_owned()),
        _ => bail!("it is not UTF-8 text: save it as UTF-8"),
    }
}

fn spell(name: &str, is_list: bool, value: Value) -> Result<String> {
    let parts: Result<Vec<String>> = match value {
        Value::String(text) => return Ok(text),
        Value::Integer(number) => return Ok(number.to_string()),
        Value::Array(items) if is_list => items.into_iter().map(|item| spell(name, is_list, item)).collect(),
        Value::Table(tiers) if name == "tiers" => spell_tiers(tiers),
        other => bail!("{name} must be a string in quotes, not a TOML {}", other.type_str()),
    };
    Ok(parts?.join(","))
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct TierTable {
    credits: Option<u64>,
    rooms: Option<u32>,
    sessions: Option<u32>,
}

/// A tier takes the rooms and sessions that it leaves out from the tier `default`.
fn spell_tiers(tiers: Table) -> Result<Vec<String>> {
    let read = |(name, limits): (String, Value)| {
        let limits =
            limits.try_into().map_err(|error: toml::de::Error| anyhow!("the tier {name:?}: {}", error.message()));
        Ok((name, limits?))
    };
    let tiers: BTreeMap<String, TierTable> = tiers.into_iter().map(read).collect::<Result<_>>()?;
    let (default, built_in) = (tiers.get(Tiers::DEFAULT).copied().unwrap_or_default(), Tier::default());
    let spell = |(name, limits): (&String, &TierTable)| {
        let credits = limits.credits.or((name == Tiers::DEFAULT).then_some(built_in.credits));
        let credits = credits.with_context(|| format!("the tier {name:?} needs credits; 0 means unlimited"))?;
        let rooms = limits.rooms.or(default.rooms).unwrap_or(built_in.rooms);
        let sessions = limits.sessions.or(default.sessions).unwrap_or(built_in.sessions);
        Ok(format!("{name}:{credits}:{rooms}:{sessions}"))
    };
    tiers.iter().map(spell).collect()
}
