//! No two modules import each other, directly or through others.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// The crates to check, from the workspace's root. Their subdirectories are checked too.
const SOURCES: &[&str] = &[
    "agent/analysis/src",
    "agent/compile/src",
    "agent/ctl/src",
    "agent/daemon/src",
    "agent/fleet/src",
    "agent/pam/src",
    "agent/protocol/src",
    "agent/engine/src",
    "agent/host/src",
    "agent/policy/src",
    "agent/terms/src",
    "common/src",
    "ebpf/src",
];

/// For each module of a directory, the modules beside it that it imports.
type Imports = BTreeMap<String, BTreeSet<String>>;

#[test]
fn modules_import_in_one_direction() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for source in SOURCES {
        let mut directories = vec![Vec::new()];
        while let Some(module) = directories.pop() {
            let directory: PathBuf = [source.to_string()].iter().chain(&module).collect();
            let imports = imports_in(&root.join(&directory), &module);
            let is_top = module.is_empty();
            assert!(!is_top || imports.values().any(|it| !it.is_empty()), "nothing in {source}");
            assert_eq!(circle(&imports), None, "in {}", directory.display());
            let inner = imports.into_keys().filter(|it| root.join(&directory).join(it).is_dir());
            directories.extend(inner.map(|name| [&module[..], &[name]].concat()));
        }
    }
}

/// A method that another module adds to a type is called with no import, and so is whatever is
/// taken from the crate's root. Either would hide a circle.
#[test]
fn no_module_of_the_engine_depends_on_another_unseen() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../agent/engine/src");
    let mut modules: BTreeMap<String, String> = BTreeMap::new();
    for (file, own) in files(&source, &[]).into_iter().filter(|(_, own)| !own.is_empty()) {
        let text = fs::read_to_string(&file).unwrap();
        for path in paths(&text, &own) {
            assert!(path[0].starts_with(char::is_lowercase), "{path:?} in {}", file.display());
        }
        modules.entry(own[0].clone()).or_default().push_str(&text);
    }
    for (module, text) in &modules {
        let heads = text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "));
        for head in heads.filter(|head| head.ends_with('{')) {
            let own = head
                .strip_prefix("impl<")
                .and_then(|it| it.split_once("> "))
                .map_or(head, |it| it.1);
            let name = own.split([' ', '<']).find(|word| word.starts_with(char::is_uppercase));
            let words: Vec<&str> = text.split(|c: char| !c.is_alphanumeric()).collect();
            let declares =
                |pair: &[&str]| matches!(pair, ["struct" | "enum", own] if Some(*own) == name);
            assert!(words.windows(2).any(declares), "`{head}` is in {module}, and its type is not");
        }
    }
    assert!(modules["engine"].contains("\nimpl Engine {"));
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let targets = |text| paths(text, &["a".into(), "b".into()]).into_iter().map(|it| it.join("::"));
    let text = "use crate::{c::{D, E}, f};\n// crate::no\nfn g() { super::h::i(super::super::j) }";
    assert_eq!(targets(text).collect::<Vec<_>>(), ["c::D", "c::E", "f", "a::h::i", "j"]);

    let imports = |pairs: &[(&str, &str)]| -> Imports {
        pairs.iter().map(|(from, to)| (from.to_string(), [to.to_string()].into())).collect()
    };
    assert_eq!(circle(&imports(&[("a", "b"), ("b", "c")])), None);
    assert_eq!(circle(&imports(&[("a", "b"), ("b", "c"), ("c", "b")])).unwrap(), "b -> c -> b");
}

/// `module` is the directory's path within its crate.
fn imports_in(directory: &Path, module: &[String]) -> Imports {
    let mut imports = Imports::new();
    for (file, own) in files(directory, module) {
        let Some(name) = own.get(module.len()) else { continue };
        let paths = paths(&fs::read_to_string(file).unwrap(), &own);
        let beside = paths.iter().filter_map(|path| path.strip_prefix(module)?.first());
        imports.entry(name.clone()).or_default().extend(beside.filter(|it| *it != name).cloned());
    }
    imports
}

/// Each source file at any depth, with the path of its module.
fn files(directory: &Path, module: &[String]) -> Vec<(PathBuf, Vec<String>)> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_string_lossy().into_owned();
        let is_parent = ["mod", "lib", "main"].contains(&&*name);
        let own = if is_parent { module.to_vec() } else { [module, &[name]].concat() };
        if path.is_dir() {
            found.extend(files(&path, &own));
        } else if path.extension().is_some_and(|it| it == "rs") {
            found.push((path, own));
        }
    }
    found
}

/// Every path in `text` that starts with `crate` or `super`, from the crate's root.
fn paths(text: &str, own: &[String]) -> Vec<Vec<String>> {
    // In a file's own tests, `super` is the file itself.
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    let mut spaced = String::new();
    for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
        for c in line.chars().chain([' ']) {
            if c.is_alphanumeric() || c == '_' {
                spaced.push(c)
            } else {
                spaced.extend([' ', c, ' '])
            }
        }
    }
    let spaced = spaced.replace(":  :", "::");
    let words: Vec<&str> = spaced.split_whitespace().collect();
    let (mut rest, mut found) = (&words[..], Vec::new());
    while !rest.is_empty() {
        rest = match rest {
            ["crate" | "super", "::", ..] => tree(rest, own.to_vec(), &mut found),
            _ => &rest[1..],
        };
    }
    found
}

/// Reads one path, which may branch in braces, and returns the words after it.
fn tree<'a>(
    words: &'a [&str],
    mut path: Vec<String>,
    found: &mut Vec<Vec<String>>,
) -> &'a [&'a str] {
    let [word, after @ ..] = words else { return words };
    match *word {
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        "{" => {
            let mut rest = after;
            loop {
                rest = match rest {
                    [] => return rest,
                    ["}", after @ ..] => return after,
                    [",", after @ ..] | ["as", _, after @ ..] => after,
                    _ => tree(rest, path.clone(), found),
                };
            }
        }
        name => path.push(name.into()),
    }
    if let ["::", rest @ ..] = after {
        return tree(rest, path, found);
    }
    found.push(path);
    after
}

fn circle(imports: &Imports) -> Option<String> {
    // Once every module that leads nowhere is removed, any walk runs into a circle.
    let mut left = imports.clone();
    let onward = |left: &Imports, from: &String| {
        left[from].iter().find(|to| left.contains_key(*to)).cloned()
    };
    while let Some(leaf) = left.keys().find(|name| onward(&left, name).is_none()).cloned() {
        left.remove(&leaf);
    }
    let mut walk = vec![left.keys().next()?.clone()];
    loop {
        let next = onward(&left, walk.last()?)?;
        let start = walk.iter().position(|name| *name == next);
        walk.push(next);
        if let Some(start) = start {
            return Some(walk[start..].join(" -> "));
        }
    }
}
