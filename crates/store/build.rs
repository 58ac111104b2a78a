//! Joins each script with the libraries that it requires, because Redis has no `require`.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=scripts");
    let out = env::var_os("OUT_DIR").expect("cargo sets it");
    for entry in fs::read_dir("scripts")? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().ends_with(".lua") {
            let source = fs::read_to_string(entry.path())?;
            let (shebang, body) = source.split_once('\n').expect("a script begins with #!lua");
            let mut libraries = String::new();
            let body = resolve(body, &mut libraries, false)?;
            fs::write(Path::new(&out).join(entry.file_name()), format!("{}\n{libraries}{body}", shebang.trim_end()))?;
        }
    }
    Ok(())
}

/// Replaces each `require('NAME')` with a local, and adds its definition to `libraries` unless it is there.
///
/// Redis builds a script's libraries anew for every call. So one that is required only in an indented line, or by such a
/// library, is put in that place instead, and costs nothing until the line runs. It must keep no state.
fn resolve(source: &str, libraries: &mut String, is_lazy: bool) -> io::Result<String> {
    let Some((before, rest)) = source.split_once("require('") else { return Ok(source.to_owned()) };
    let (name, after) = rest.split_once("')").expect("a require names one library");
    let (mut library, definition) = (format!("lib_{name}"), format!("local lib_{name} = "));
    let is_indented = before.rsplit_once('\n').is_some_and(|(_, line)| line.starts_with(' '));
    if !libraries.contains(&definition) {
        let body = resolve(&fs::read_to_string(format!("scripts/lib/{name}.lua"))?, libraries, is_lazy || is_indented)?;
        let value = format!("(function()\n{body}end)()");
        if is_lazy || is_indented { library = value } else { *libraries += &format!("{definition}{value}\n") }
    }
    Ok(format!("{before}{library}{}", resolve(after, libraries, is_lazy)?))
}
