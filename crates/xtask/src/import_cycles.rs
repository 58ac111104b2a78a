//! Finds sibling modules that import each other, directly or through others. A module includes its descendants.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree};

use crate::shell;

const ROOTS: [(&str, &str); 6] = [
    ("control", "lib.rs"),
    ("relay", "lib.rs"),
    ("switchboard", "lib.rs"),
    ("tls", "lib.rs"),
    ("store", "lib.rs"),
    ("cli", "main.rs"),
];

/// The segments of a path. A module's begins with the name of its crate.
type Path = Vec<String>;

pub fn run() -> Result<()> {
    let mut cycles = Vec::new();
    for (name, root) in ROOTS {
        let dir = shell::root().join("crates").join(name).join("src");
        cycles.extend(cycles_in(name, &fs::read_to_string(dir.join(root))?, dir));
    }
    cycles.iter().for_each(|cycle| eprintln!("import cycle: {cycle}"));
    ensure!(cycles.is_empty(), "some modules import each other");
    Ok(())
}

fn cycles_in(name: &str, root: &str, dir: PathBuf) -> Vec<String> {
    let mut tree = Tree { dir, here: vec![name.into()], ..Tree::default() };
    tree.visit_file(&syn::parse_file(root).expect("valid Rust"));
    let mut imports = BTreeMap::<String, BTreeSet<String>>::new();
    for (from, path) in &tree.paths {
        let to = tree.resolve(from.clone(), path);
        if let Some(fork) = from.iter().zip(&to).position(|(one, other)| one != other) {
            imports.entry(from[..=fork].join("::")).or_default().insert(to[..=fork].join("::"));
        }
    }
    // The shortest way back to each module, through later ones only, so that no cycle is found twice.
    let way_back = |start: &String| {
        let (mut ways, mut seen) = (VecDeque::from([(start, start.clone())]), BTreeSet::new());
        while let Some((end, way)) = ways.pop_front() {
            let next = imports.get(end).into_iter().flatten().filter(|next| *next >= start && seen.insert(*next));
            ways.extend(next.map(|next| (next, format!("{way} -> {next}"))));
            if let Some((_, way)) = ways.iter().find(|(end, _)| *end == start) {
                return Some(way.clone());
            }
        }
        None
    };
    imports.keys().filter_map(way_back).collect()
}

#[derive(Default)]
struct Tree {
    dir: PathBuf,
    here: Path,
    modules: BTreeSet<Path>,
    /// What each name that a `use` brings into a module stands for.
    aliases: BTreeMap<Path, Path>,
    /// Every path, after the module that it stands in.
    paths: Vec<(Path, Path)>,
}

impl Tree {
    /// The module that defines what `path` names in `module`. For another crate's item, the one that imports it.
    fn resolve(&self, module: Path, path: &[String]) -> Path {
        let Some((first, rest)) = path.split_first() else { return module };
        let inner = [&module, &path[..1]].concat();
        match (first.as_str(), self.aliases.get(&inner)) {
            ("crate", _) => self.resolve(module[..1].to_vec(), rest),
            ("super", _) => self.resolve(module[..module.len() - 1].to_vec(), rest),
            ("self", _) => self.resolve(module, rest),
            _ if self.modules.contains(&inner) => self.resolve(inner, rest),
            (_, Some(alias)) if alias[0] != *first => self.resolve(module, &[alias, rest].concat()),
            _ => module,
        }
    }

    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |last: &syn::Ident| [prefix, &[last.to_string()]].concat();
        let (name, path) = match tree {
            UseTree::Path(it) => return self.add_use(&with(&it.ident), &it.tree),
            UseTree::Group(it) => return it.items.iter().for_each(|tree| self.add_use(prefix, tree)),
            UseTree::Glob(_) => ("*".into(), prefix.to_vec()),
            UseTree::Name(it) => (it.ident.to_string(), with(&it.ident)),
            UseTree::Rename(it) => (it.rename.to_string(), with(&it.ident)),
        };
        self.aliases.insert([&self.here[..], &[name]].concat(), path.clone());
        self.paths.push((self.here.clone(), path));
    }
}

impl Visit<'_> for Tree {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if item.ident == "tests" {
            return;
        }
        self.here.push(item.ident.to_string());
        self.modules.insert(self.here.clone());
        visit::visit_item_mod(self, item);
        if item.content.is_none() {
            let stem = self.dir.join(self.here[1..].join("/"));
            let text =
                fs::read_to_string(stem.with_extension("rs")).or_else(|_| fs::read_to_string(stem.join("mod.rs")));
            self.visit_file(&syn::parse_file(&text.expect("the module's file")).expect("valid Rust"));
        }
        self.here.pop();
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push((self.here.clone(), path.segments.iter().map(|segment| segment.ident.to_string()).collect()));
        visit::visit_path(self, path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_cycles_through_descendants_and_re_exports() {
        let rust = "pub use c::Item as Renamed;
            mod a { mod deep { fn f() { crate::b::g() } } }
            mod b { use super::{Renamed, one_way}; }
            mod c { use crate::a::*; mod x { use super::y::Y; } mod y { struct Y(super::x::X); } }
            mod one_way { use anyhow::anyhow; use super::InRoot; mod tests { use crate::b; } }";
        assert_eq!(
            cycles_in("k", rust, PathBuf::new()),
            ["k::a -> k::b -> k::c -> k::a", "k::c::x -> k::c::y -> k::c::x"]
        );
    }
}
