//! Runs luacheck on the store's scripts, and finds what it cannot: a name that the library before it does not have.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::shell;

const SCRIPTS: &str = "crates/store/scripts";
const OPTIONS: &str = "--quiet --std lua51 --codes --read-globals KEYS ARGV redis cmsgpack --";

pub fn run() -> Result<()> {
    shell::run(shell::tool("luacheck", "lua-check")?.args(OPTIONS.split(' ')).arg(SCRIPTS))?;
    let read = |path: &Path| fs::read_to_string(shell::root().join(path));
    for file in shell::source_files()?.iter().filter(|path| path.starts_with(SCRIPTS)) {
        let source = read(file)?;
        for library in source.split("require('").skip(1).filter_map(|rest| rest.split('\'').next()) {
            let exports = read(&Path::new(SCRIPTS).join(format!("lib/{library}.lua")))?;
            for name in fields(&source.replace(&format!("require('{library}')"), library), library) {
                ensure!(fields(&exports, "M").any(|it| it == name), "{}: {library} has no {name}", file.display());
            }
        }
    }
    Ok(())
}

/// Each `NAME` of a `table.NAME` in some Lua.
fn fields<'a>(source: &'a str, table: &'a str) -> impl Iterator<Item = &'a str> {
    let code = source.lines().filter_map(|line| line.split("--").next());
    let paths = code.flat_map(|line| line.split(|it: char| !it.is_alphanumeric() && it != '_' && it != '.'));
    paths.filter_map(move |path| path.strip_prefix(table)?.strip_prefix('.')?.split('.').next())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_fields_of_one_table() {
        let lua = "seats.is_callers(room.seats.mac, seats.a.b) -- seats.comment";
        assert_eq!(Vec::from_iter(fields(lua, "seats")), ["is_callers", "a"]);
    }
}
